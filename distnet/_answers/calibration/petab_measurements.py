"""PEtab's measurement table, in versions 1 and 2, which has a row for each observable, condition and time.

The model stands for PEtab's model and observables together, so each observable must be one of its outputs.

The table is *widened* to a column for each observable, which is NaN in the rows of the others::

    observableId  time  measurement            time  a    b
    a             1     0.3              ->    1     0.3  NaN
    b             1     7.0                    1     NaN  7.0

A table is a dict of columns (`GivenData`). The `layout` describes the model's outputs: its `arrays` are those that are
not scalars, and its `curves` are the arrays whose axis differs from run to run. `known_names` are the names that users
see, which are y1, y2 and so on for unnamed columns.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ..._errors import DistnetError, listing, suggestion
from ..._problem.inputs import Inputs
from ..._problem.outputs import Outputs
from .given_data import GivenData
from .written_values import as_cells, is_gap

_CONDITIONS = ("simulationConditionId", "preequilibrationConditionId", "experimentId", "modelId")
_FOR_PLOTS = ("datasetId", "replicateId")
PETAB_COLUMNS = (
    "observableId",
    "measurement",
    "time",
    "observableParameters",
    "noiseParameters",
    *_CONDITIONS,
    *_FOR_PLOTS,
)


class WideTable(NamedTuple):
    """The same rows, with a column for each observable. Each column is NaN in the rows of other observables."""

    columns: GivenData
    noise: GivenData  # by output
    notes: list[str]


def is_petab_table(headings: Collection[object]) -> bool:
    """Tell whether these are the headings of a PEtab measurement table."""
    return "observableId" in headings and "measurement" in headings


def _texts(columns: GivenData, heading: str) -> np.ndarray:
    """Return a column as text, which is empty for a gap, and in all rows if the table lacks the column."""
    cells = np.broadcast_to(as_cells(columns.get(heading, "")), np.shape(columns["measurement"]))
    return np.array(["" if is_gap(str(cell)) else str(cell).strip() for cell in cells], str)


def _check_conditions(columns: GivenData, inputs: Inputs) -> None:
    """Refuse conditions that no column of an input tells apart. They would count as repeats of one experiment."""
    conditions = zip(*(_texts(columns, heading).tolist() for heading in _CONDITIONS), strict=True)
    input_columns = [_texts(columns, name) for name in inputs.names if name in columns and name != "time"]
    first_with_inputs: dict[tuple[str, ...], tuple[str, ...]] = {}
    for row, condition in enumerate(conditions):
        first = first_with_inputs.setdefault(tuple(column[row] for column in input_columns), condition)
        if first != condition:
            names = " and ".join(repr("/".join(filter(None, ids))) for ids in (first, condition))
            raise DistnetError(
                f"The PEtab measurements have the conditions {names}, but not the inputs in which those differ. Join "
                "the condition table to them, so that each input that it sets has a column."
            )


def _axis_of_times(name: str, times: np.ndarray, layout: Outputs) -> str | None:
    """Return the name of the axis that the `times` of an observable lie on, or None if the output is a scalar."""
    if name not in layout.arrays:
        if len(set(times)) > 1:
            raise DistnetError(
                f"The PEtab measurements have {name!r} at several times, but the model gives one number for it. Let "
                "the model return a curve, or keep the rows of one time."
            )
        return None
    if any(time.casefold() == "inf" for time in times):
        raise DistnetError(
            f"The PEtab measurements have {name!r} in the steady state, at the time inf, which its curve does not "
            "reach. Give a time at which the curve has settled, or return the steady state as an output of its own."
        )
    return layout.curves[name].axis if name in layout.curves else layout.axis_names(name)[0]


def _is_number(text: str) -> bool:
    """Tell a number from the name of a parameter, by its first character."""
    return text[:1].isdigit() or text.startswith((".", "-", "+"))


def _has_stated_noise(name: str, parameters: np.ndarray) -> bool:
    """Tell whether an observable's ``noiseParameters`` are standard deviations, and not names of ones to estimate."""
    if all(_is_number(cell) and ";" not in cell for cell in parameters):
        return True
    distinct = sorted(set(parameters.tolist()))
    if len(distinct) > 1 or any(_is_number(term.strip()) for term in distinct[0].split(";")):
        raise DistnetError(
            f"The noiseParameters of {name!r} are {listing(map(repr, distinct), 3)}. Each row must have one standard "
            "deviation, or all the same name, since PEtab's noiseFormula is not read. Drop the column, and give noise "
            "as a number or as in '0.5 + 10%', or have it estimated."
        )
    return False


def widen_petab_table(columns: GivenData, inputs: Inputs, layout: Outputs) -> WideTable:
    """Turn a PEtab measurement table into one with a column for each output. Other columns stay as they are."""
    override = next(filter(None, _texts(columns, "observableParameters").tolist()), None)
    if override:
        raise DistnetError(
            f"The PEtab measurements have observableParameters, such as {override!r}, but PEtab's "
            "observableFormula is not read. Apply them in the model, and drop the column."
        )
    _check_conditions(columns, inputs)

    observables = _texts(columns, "observableId")
    times = _texts(columns, "time")
    noise_parameters = _texts(columns, "noiseParameters")
    measurements = as_cells(columns["measurement"])
    wide = {key: column for key, column in columns.items() if key not in PETAB_COLUMNS or key in inputs.names}
    is_time_an_axis = "time" in columns and "time" not in inputs.names
    noise = {}
    for name in dict.fromkeys(observables.tolist()):
        if name not in layout.known_names:
            raise DistnetError(
                f"The PEtab measurements have the observable {name!r}, which is no output. Let the model return it "
                f"under that name, or drop its rows. {suggestion(name, layout.known_names)}"
            )
        rows = observables == name
        wide[name] = np.where(rows, measurements, np.nan)
        axis = _axis_of_times(name, times[rows], layout) if is_time_an_axis else None
        if axis:
            wide[axis] = columns["time"]
        if _has_stated_noise(name, noise_parameters[rows]):
            noise[name] = np.where(rows, noise_parameters, "")

    notes = []
    if noise:
        notes.append(
            "The noiseParameters are taken as standard deviations of normal noise. PEtab's observable table, which "
            "may give them another meaning, is not read."
        )
    return WideTable(wide, noise, notes)
