"""Users' measurements, as one list of values with the place, the experiment and the noise of each."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._errors import DistnetError, listing, suggestion
from ..._problem.inputs import DomainError, Inputs
from ..._problem.names import position_of
from ..._problem.outputs import Outputs
from ..._problem.row_numbers import names_written_index
from .given_data import GivenData, as_values, check_noise, columns_of, is_curve_data
from .index_steps import is_pandas_series, steps_in_index
from .places import Places, cells_at, on_axis

MOST_EXPERIMENTS = 1000


class MeasuredOutput(NamedTuple):
    """What was measured of one output. All but the first two are by value."""

    name: str
    given: np.ndarray  # which entries of the user's array hold a value
    values: np.ndarray
    rows: np.ndarray  # of the table
    places: Places


@dataclass(frozen=True, eq=False)
class Measurements:
    series: list[MeasuredOutput]
    set_inputs: np.ndarray
    settings: np.ndarray  # (experiments, set inputs), each once
    experiments: np.ndarray  # by value
    found: np.ndarray  # the inputs in question
    noise: np.ndarray  # deviations, NaN where unknown; or a covariance matrix
    discrepancy: bool

    @property
    def values(self) -> np.ndarray:
        return np.concatenate([each.values for each in self.series])

    @property
    def spans(self) -> list[slice]:
        """Of each series, among all values."""
        ends = np.cumsum([len(each.values) for each in self.series]).tolist()
        return [slice(end - len(each.values), end) for each, end in zip(self.series, ends, strict=True)]

    @property
    def deviations(self) -> np.ndarray:
        return self.noise if self.noise.ndim == 1 else np.sqrt(self.noise.diagonal())

    @property
    def intervals(self) -> np.ndarray:
        """By value, between which two steps of its curve it lies."""
        return np.concatenate([series.places.bends.intervals for series in self.series])

    @property
    def constant_settings(self) -> dict[int, float]:
        """By number, the inputs that the data set to one value in all experiments."""
        columns = zip(self.set_inputs.tolist(), self.settings.T, strict=True)
        return {j: float(column[0]) for j, column in columns if not np.ptp(column)}

    def key(self) -> str:
        """The same for any form of the same data."""
        arrays = [self.values, self.set_inputs, self.settings[self.experiments], self.found, self.noise]
        arrays += [each.places.positions for each in self.series]
        text = repr(([each.name for each in self.series], self.discrepancy)).encode()
        return "calibration " + hashlib.sha256(text + b"".join(each.tobytes() for each in arrays)).hexdigest()[:16]


def inputs_to_find(inputs: Inputs, over: Any, set_inputs: Sequence[int]) -> np.ndarray:
    free = np.setdiff1d(np.arange(inputs.dim), [*set_inputs, *inputs.fixed])
    if over is None and len(free):
        return free
    names = [over] if isinstance(over, str) else list(over if over is not None else ())
    found = np.array([*dict.fromkeys(position_of("input", each, inputs.names) for each in names)], int)
    if len(taken := np.setdiff1d(found, free)):
        raise DistnetError(f"{inputs.names[taken[0]]!r} is fixed, or set by the data. Leave it out of over.")
    if not len(found):
        raise DistnetError("There is no input to find. Name some in over, and leave them out of the data.")
    return found


def settings_of(inputs: Inputs, columns: GivenData) -> tuple[np.ndarray, np.ndarray]:
    """The inputs that the data set, and their values by row."""
    chosen = [j for j, name in enumerate(inputs.names) if name in columns]
    if not chosen:
        return np.empty(0, int), np.empty((1, 0))
    own = Inputs([inputs.names[j] for j in chosen], [inputs.marginals[j] for j in chosen])
    try:
        points = own.as_points({name: columns[name] for name in own.names})
    except DomainError as error:
        raise DistnetError(
            f"Experiment {error.row + 1} of the data lies outside the inputs: {error.reason} Leave it out, or widen "
            "that input in a new study, with these runs as existing."
        ) from None
    if len(np.unique(points, axis=0)) > MOST_EXPERIMENTS:
        raise DistnetError(
            f"The data may have {MOST_EXPERIMENTS:,} different settings. Thin them out, or average some."
        )
    return np.array(chosen), points


def _by_output(columns: GivenData, layout: Outputs, taken: Sequence[str]) -> dict[str, Any]:
    """The columns of a plain array may be named one by one, and a bare array has the outputs along its last axis."""
    names, known = layout.names, layout.known_names
    ends = {end for span in layout.curves.values() for end in span[1:]}  # outputs that the model does not return
    if None in columns and len(own_names := [each for each in names if each not in ends]) == 1:
        return {own_names[0]: columns[None]}
    if None in columns:
        is_curve = is_curve_data(columns[None])
        values = as_values("The data", columns[None].values if is_curve else columns[None])
        if is_curve or layout.arrays or values.shape[-1:] != (len(names),):
            raise DistnetError(f"The outputs are {layout.in_words()}. Give the data as a dict by these names.")
        return dict(zip(names, np.moveaxis(values, -1, 0), strict=True))
    own = {key: each for key, each in columns.items() if key not in taken}
    if layout.columns and own and own.keys() <= set(known):
        cells = np.broadcast_arrays(*(as_values(name, own.get(name, np.nan)) for name in known))
        return {"y": np.stack(cells, axis=-1)}
    if unknown := [key for key in own if key not in names]:
        raise DistnetError(
            f"The data have {unknown[0]!r}, which is no output, input or axis. "
            f"{suggestion(unknown[0], [*known, *taken])}"
        )
    return {name: own[name] for name in names if name in own}


def _axes_in_xarray(name: str, given: Any, layout: Outputs) -> dict[str, Any] | None:
    """Return the labels that a DataArray gives for the axes of the output `name`, which are its last dimensions."""
    axis_names = layout.axis_names(name)
    labelled = [dim for dim in given.dims[-len(axis_names) :] if dim in given.coords]
    if len(axis_names) == 1 and labelled:
        steps = steps_in_index(given.coords[labelled[0]].to_index(), layout, name)
        return None if steps is None else {axis_names[0]: steps}
    if labelled == axis_names:
        grids = np.meshgrid(*(given.coords[dim].values for dim in labelled), indexing="ij")
        return dict(zip(labelled, grids, strict=True))
    return None


def _values_and_axes(name: str, given: Any, layout: Outputs, axes: Mapping[str, Any]) -> tuple[Any, Mapping[str, Any]]:
    """Part one output's data from the labels of its axes, which they bring along or which are among the `axes`."""
    axis_names = layout.axis_names(name)
    if name in layout.curves and layout.curves[name].axis in axes:
        axes = {axis_names[0]: axes[layout.curves[name].axis]}
    if is_curve_data(given):
        return given.values, {next(iter(axis_names), ""): given.axis}
    if axis_names and hasattr(given, "dims"):
        given = given.transpose(..., *(axis for axis in axis_names if axis in given.dims))
        is_placed = axes.keys() >= set(axis_names) and given.dims[-1:] != tuple(axis_names[-1:])
        return given, axes if is_placed else _axes_in_xarray(name, given, layout) or axes
    if is_pandas_series(given) and len(axis_names) == 1:
        # Beside a column of steps, only an index that is named like the axis has a say.
        if axis_names[0] in axes and given.index.name != axis_names[0]:
            return given, axes
        steps = steps_in_index(given.index, layout, name)
        return given, axes if steps is None else {axis_names[0]: steps}
    if is_pandas_series(given) and given.index.name and not names_written_index(str(given.index.name)):
        return given, {"": given.index.to_numpy()}  # steps of what is no curve, which `on_axis` refuses
    return given, axes


def _series(name: str, given: Any, layout: Outputs, axes: Mapping[str, Any], rows: int) -> MeasuredOutput:
    """``rows`` is 0 unless the data set inputs row by row."""
    sizes = layout.sizes(name)
    axis_names = layout.axis_names(name)
    given, axes = _values_and_axes(name, given, layout, axes)
    values = as_values(f"The data of {name!r}", given)
    if "" in axes or (sizes and axes.keys() >= set(axis_names)):
        places, shape = on_axis(layout, name, axes, values.shape)
    else:
        places, shape = cells_at(layout, name), sizes
    leading = values.shape[: values.ndim - len(shape)]
    if values.shape[len(leading) :] != shape or len(leading) > 1:
        way = " On other steps than the model's, give distnet.Curve(axis, values)." * (len(sizes) == 1)
        raise DistnetError(
            f"The data of {name!r} have the shape {values.shape}, and one prediction has {shape}. Give that shape, "
            f"with NaN where nothing was measured.{way}"
        )
    if rows and values.shape[:1] != (rows,):
        raise DistnetError(f"The data set the inputs in {rows:,} rows, but {name!r} has the shape {values.shape}.")
    given = ~np.isnan(values)
    numbers = np.flatnonzero(given)
    by_row = numbers // (values.size // rows) if rows else 0 * numbers
    return MeasuredOutput(name, given, values[given], by_row, places.take(numbers % int(np.prod(shape))))


def _once(name: str, given: Any, settings: np.ndarray) -> Any:
    """A table with a row for each step of a curve repeats its numbers, which were measured only once."""
    if np.ndim(given) != 1 or len(settings) not in (1, len(given)):
        return given
    values = as_values(f"The data of {name!r}", given)
    rows = np.column_stack([np.broadcast_to(settings, (len(values), settings.shape[1])), values])
    return np.where(np.isin(np.arange(len(values)), np.unique(rows, axis=0, return_index=True)[1]), values, np.nan)


def _deviations(series: MeasuredOutput, noise: Any) -> np.ndarray:
    own = as_values("noise", np.nan if noise is None else noise.values if is_curve_data(noise) else noise)
    try:
        found = np.broadcast_to(own, series.given.shape)[series.given]
    except ValueError:
        raise DistnetError(
            f"The noise of {series.name!r} has the shape {own.shape}, and its data have {series.given.shape}. Give a "
            "number, an array like the data, or the covariance matrix of all values."
        ) from None
    if noise is not None and not np.all(found > 0):
        raise DistnetError(f"The noise of {series.name!r} must be above 0 wherever there is a value.")
    return found


def _covariance(series: list[MeasuredOutput], matrix: np.ndarray) -> np.ndarray | None:
    """Of all entries, of those with a value, or of each row's alone."""
    given = np.concatenate([each.given.ravel() for each in series])
    if len(matrix) in (len(given), given.sum()):
        own = matrix[np.ix_(given, given)] if len(matrix) == len(given) else matrix
    else:
        rows = len(np.atleast_1d(series[0].given))
        if any(each.given.shape[:1] != (rows,) for each in series) or rows * len(matrix) != len(given):
            return None
        numbers = np.hstack([each.given.reshape(rows, -1) for each in series]) * 0 + np.arange(len(given)).reshape(
            rows, -1
        )
        ends = np.cumsum([each.given.size // rows for each in series])[:-1]
        row, place = np.divmod(np.concatenate([each.ravel() for each in np.hsplit(numbers, ends)])[given], len(matrix))
        own = matrix[np.ix_(place, place)] * (row[:, None] == row)
    sizes = np.sqrt(np.abs(own.diagonal())) + 1e-300
    ratios = own / sizes / sizes[:, None]
    if not (np.allclose(ratios, ratios.T, atol=1e-6) and np.linalg.eigvalsh(ratios)[0] > 1e-13):
        raise DistnetError(
            "As a covariance matrix, noise must be symmetric and positive definite. Add to its diagonal."
        )
    return own


def _noise(series: list[MeasuredOutput], noise: Any, layout: Outputs, is_bare: bool) -> np.ndarray:
    if hasattr(noise, "keys") and not hasattr(noise, "columns") and not is_curve_data(noise):
        own = _by_output(columns_of(noise), layout, ())
        return np.concatenate([_deviations(each, own.get(each.name)) for each in series])
    shape, stacked = np.shape(noise), (*series[0].given.shape, len(layout.names))
    likes = [each.given.shape for each in series] + [stacked] * is_bare
    is_square = len(shape) == 2 and shape[0] == shape[1] and shape not in likes
    if is_square and (matrix := _covariance(series, as_values("noise", noise))) is not None:
        return matrix
    if len(series) > 1 and not layout.arrays and shape[-1:] == (len(series),) and not is_curve_data(noise):
        return np.concatenate([*map(_deviations, series, np.moveaxis(as_values("noise", noise), -1, 0))])
    return np.concatenate([_deviations(each, noise) for each in series])


def measurements_of(
    inputs: Inputs, layout: Outputs, data: Any, noise: Any, over: Any, discrepancy: bool
) -> Measurements:
    """Plain columns count as one output, whether the fit took them as a curve or not."""
    columns, layout = columns_of(data), layout.as_curve()
    check_noise(noise)
    set_inputs, settings = settings_of(inputs, {key: own for key, own in columns.items() if key not in layout.names})
    axis_names = [each for name in layout.arrays for each in layout.axis_names(name) if each not in layout.names]
    axis_names += [own.axis for own in layout.curves.values()]
    axes, rows = {key: columns[key] for key in axis_names if key in columns}, len(settings) * (len(settings) > 1)
    by_output = _by_output(columns, layout, [*(inputs.names[j] for j in set_inputs), *axis_names])
    for name in (each for each in by_output if axes and each not in layout.arrays):
        by_output[name] = _once(name, by_output[name], settings)
    series = [_series(name, given, layout, axes, rows) for name, given in by_output.items()]
    if not any(len(each.values) for each in series):
        raise DistnetError(f"The data have no value of any output. The outputs are {listing(layout.known_names)}.")
    deviations = _noise(series, noise, layout, None in columns and len(series) > 1)
    series = [each for each in series if len(each.values)]
    settings, experiments = np.unique(
        settings[np.concatenate([each.rows for each in series])], axis=0, return_inverse=True
    )
    found = inputs_to_find(inputs, over, set_inputs.tolist())
    return Measurements(series, set_inputs, settings, experiments.ravel(), found, deviations, discrepancy)
