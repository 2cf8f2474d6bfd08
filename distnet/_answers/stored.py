"""A fit as JSON and arrays. Stores and pickles hold this form, which names none of the code.

A `Bundle` holds an output's series as a few components, from which its elements, the *cells*, follow:
``cells = offset + components @ loadings``. A *stand-in* is a second series, of no use for predictions, whose
coefficients give the moments that the first one's do not. An output's `coverage` lists the regions without a run.
"""

import math
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np

from .._data.tasks import Tasks
from .._emulators.noise.noise import Noise
from .._emulators.series.accuracy import ErrorFigures, Extrapolation
from .._emulators.series.anova import stand_in, stand_in_series
from .._emulators.series.coverage import Coverage
from .._emulators.series.error_map import ErrorFeatures, ErrorMap, ErrorSizes
from .._emulators.series.focused_errors import FocusedErrors, Match
from .._emulators.series.output import Assessment, Evidence, Output
from .._emulators.series.process_error import ErrorScales, ProcessError
from .._emulators.series.ridge_anova import SampledMoments
from .._emulators.series.selection import Selection
from .._emulators.series.yes_or_no import ClassifierErrors, classified, clipped, linked_moments
from .._fitters.candidate import Processes, ProcessRecord
from .._kernels.terms import Terms
from .._problem.inputs import Inputs
from .._problem.outputs import Outputs
from .._series.bases import BASES
from .._series.bundle import Bundle, OneCell
from .._series.deferred import DeferredSeries
from .._series.link import Link
from .._series.linked_cell import LinkedCell
from .._series.series import Series
from .._series.walsh import WalshSeries
from .._store.fits import Stored, read_group, write_group
from .._store.location import Location
from .fit import Fit
from .shared_runs import RunSharing

Arrays = dict[str, np.ndarray]
# The JSON of each Gaussian process of one component.
ProcessSettings = list[dict[str, Any]]
# How the names of the arrays begin that are no part of the series itself.
_BESIDE_THE_SERIES = "anchors", "process_", "local_", "focus_", "drawn", "noise", "extremes", "moments"


def _plain(dataclass: Any, *omitted: str) -> dict[str, Any]:
    """Return a dataclass's fields as JSON, with lists for its arrays."""
    names = [field.name for field in fields(dataclass) if field.name not in omitted]
    return {name: np.asarray(getattr(dataclass, name)).tolist() for name in names}


def _with_arrays(record: dict[str, Any], *omitted: str) -> dict[str, Any]:
    """Undo `_plain`: return the record's entries, with arrays for its lists."""
    kept = {name: value for name, value in record.items() if name not in omitted}
    return {name: np.array(value) if isinstance(value, list) else value for name, value in kept.items()}


def _stored_map(error_map: ErrorSizes) -> Stored:
    """Return the stored form of an error map. Its processes may know other runs than those of the fit."""
    assert isinstance(error_map, ErrorMap)  # conditions are stored apart, beside the fit that they change
    all_settings, arrays = _stored_processes(tuple(error.processes for error in error_map.processes), "local")
    record = _plain(error_map, "features", "processes")
    record["terrain"] = _plain(error_map.features, "anchors")
    record["local"] = [
        {"component": error.component, **error.calibration._asdict(), "processes": settings}
        for error, settings in zip(error_map.processes, all_settings, strict=True)
    ]
    return Stored(record, arrays | {"anchors": error_map.features.anchors})


def _error_map(record: dict[str, Any], arrays: Arrays, inputs: Inputs, components: list[Series]) -> ErrorMap:
    entries = record.get("local", [])
    all_processes = _processes([entry["processes"] for entry in entries], arrays, "local")
    process_errors = []
    for entry, processes in zip(entries, all_processes, strict=True):
        if processes:
            component = entry["component"]
            scales = ErrorScales(*map(entry.get, ErrorScales._fields))
            process_errors.append(ProcessError(inputs, components[component], processes, scales, component))
    features = ErrorFeatures(**_with_arrays(record["terrain"]), anchors=arrays["anchors"])
    return ErrorMap(features, **_with_arrays(record, "local", "terrain"), processes=tuple(process_errors))


def _stored_processes(by_component: tuple[Processes | None, ...], prefix: str) -> tuple[list[ProcessSettings], Arrays]:
    """Return each component's settings, and three arrays for all of them. The components share their points.

    All hyperparameters lie end to end in one array, and a process's settings say how many are its own.
    """
    all_settings = []
    for processes in by_component:
        records = processes.records if processes else ()
        all_settings.append([{**record.settings, "parameters": len(record.parameters)} for record in records])
    present = [processes for processes in by_component if processes]
    if not present:
        return all_settings, {}
    parameters = [record.parameters for processes in present for record in processes.records]
    return all_settings, {
        f"{prefix}_points": present[0].points,
        f"{prefix}_values": np.column_stack([processes.values for processes in present]),
        f"{prefix}_parameters": np.concatenate(parameters),
    }


def _processes(all_settings: list[ProcessSettings], arrays: Arrays, prefix: str) -> tuple[Processes | None, ...]:
    """Undo `_stored_processes`."""
    if not any(all_settings):
        return (None,) * len(all_settings)
    columns = iter(arrays[f"{prefix}_values"].T)
    ends = np.cumsum([process["parameters"] for settings in all_settings for process in settings])
    parameters = iter(np.split(arrays[f"{prefix}_parameters"], ends[:-1]))
    by_component = []
    for settings in all_settings:
        records = tuple(ProcessRecord(process, next(parameters)) for process in settings)
        by_component.append(Processes(arrays[f"{prefix}_points"], next(columns), records) if records else None)
    return tuple(by_component)


def _series_arrays(series: Series) -> Arrays:
    """Return the arrays of a scalar's terms and coefficients. Those of a deferred series are not read."""
    if not isinstance(series, DeferredSeries):
        return series.terms._asdict() | {"coefficients": series.coefficients}
    supports = series.condensed
    return {
        **series.arrays,
        "support_offsets": supports.terms.offsets,
        "support_inputs": supports.terms.inputs,
        "support_sizes": supports.coefficients,
    }


def _stored_moments(output: Output) -> Stored:
    """Return the moments of a series in directions, which are slow to sample. Any others are worked out anew."""
    moments = output.moments
    if output.series.link or not isinstance(moments.shared, SampledMoments) or not len(output.series.used):
        return Stored({}, {})
    matrix = moments.shared.coefficients[:, None] if isinstance(moments, OneCell) else moments.matrix
    return Stored({"mean_margin": moments.shared.mean_margin}, {"moments": matrix})


def _sampled_moments(record: dict[str, Any], matrix: np.ndarray, series: Series, inputs: Inputs) -> SampledMoments:
    """Return the series that the stand-in with these stored moments is made of."""
    shared = SampledMoments(series.used, len(matrix) - 1, inputs)
    shared.mean_margin = record["mean_margin"]
    return shared


def stored_output(output: Output) -> Stored:
    """Return the stored form. A scalar keeps its error figures, and an array the evidence from which they follow."""
    bundle = output.series
    figures = _plain(output.accuracy, "pairs", "extrapolation")
    if isinstance(bundle, OneCell):
        arrays = _series_arrays(bundle.shared) | {"pairs": output.accuracy.pairs}
    else:
        del figures["error"], figures["error_over_std"]
        arrays = {"matrix": bundle.matrix, "loadings": bundle.loadings, "offset": bundle.offset}
        arrays |= bundle.terms._asdict() | output.evidence._asdict()
    processes, process_arrays = _stored_processes(output.processes, "process")
    record: dict[str, Any] = {
        "name": output.name,
        "basis": bundle.basis,
        "accuracy": {name: float(value) if math.isfinite(value) else str(value) for name, value in figures.items()},
        "extrapolation": output.accuracy.extrapolation._asdict(),
        "error_map": None,
        "coverage": None,
        "noise": None,
        "history": output.history,
        "selections": [selection._asdict() for selection in output.selections],
        "processes": processes,
    }
    if output.is_capped:
        record["capped"] = True
    error_map = output.error_map
    if bundle.link:
        record["link"] = bundle.link._asdict()
    if isinstance(error_map, ClassifierErrors):
        record["classifier_errors"] = error_map.record()
        error_map = None
    if isinstance(error_map, FocusedErrors):
        match = error_map.match._asdict()
        arrays["focus_points"] = match.pop("points")
        record["focus"] = match
        error_map = error_map.unmatched
    if error_map:
        record["error_map"], map_arrays = _stored_map(error_map)
        arrays |= map_arrays
    if output.coverage:
        record["coverage"] = output.coverage.record()
        arrays["drawn"] = output.coverage.drawn
    if output.noise:
        record["noise"], noise_arrays = output.noise.stored()
        arrays |= noise_arrays
    moments = _stored_moments(output)
    record |= moments.record
    optional = (
        arrays | dict(moments.arrays) | bundle.shared.extra_arrays() | process_arrays | {"extremes": output.extremes}
    )
    return Stored(record, {name: array for name, array in optional.items() if array is not None})


def _deferred(arrays: Arrays) -> DeferredSeries:
    offsets, inputs, sizes = (arrays.pop(f"support_{name}") for name in ("offsets", "inputs", "sizes"))
    return DeferredSeries(arrays, WalshSeries(Terms(offsets, inputs, np.ones(len(inputs), np.int64)), sizes))


def _number(
    record: dict[str, Any], series: Series, accuracy: ErrorFigures, inputs: Inputs, moments: np.ndarray | None
) -> Output:
    """Return the output of a scalar, with the link that its record names if it is a yes-or-no output."""
    if moments is not None:
        sampled = _sampled_moments(record, moments, series, inputs).with_coefficients(moments[:, 0])
        return Output.of_number(record["name"], series, accuracy, sampled)
    link = Link(**record["link"]) if "link" in record else None
    if link and link.kind == "logistic":
        cell = LinkedCell(series, link)
        return classified(record["name"], cell, linked_moments(cell, inputs), accuracy)
    output = Output.of_number(record["name"], series, accuracy, stand_in_series(series, inputs))
    return clipped(output, link, inputs) if link else output


def restore_output(stored: Stored, inputs: Inputs) -> Output:
    """Return the output that has this stored form, from any release."""
    record = stored.record
    arrays = dict(stored.arrays)
    beside = {name: arrays.pop(name) for name in list(arrays) if name.startswith(_BESIDE_THE_SERIES)}
    figures = {name: float(value) for name, value in record["accuracy"].items()}
    extrapolation = Extrapolation(**record.get("extrapolation", {}))
    terms = Terms(*map(arrays.pop, Terms._fields))
    basis = BASES[record["basis"]]

    # What remains in `arrays` after these steps are the arguments of the basis.
    if "pairs" in arrays:
        accuracy = ErrorFigures(**figures, pairs=arrays.pop("pairs"), extrapolation=extrapolation)
        series = _deferred(terms._asdict() | arrays) if "support_sizes" in arrays else basis(terms, **arrays)
        output = _number(record, series, accuracy, inputs, beside.get("moments"))
        components = [series]
    else:
        evidence = Evidence(**{name: arrays.pop(name) for name in Evidence._fields if name in arrays})
        parts = [arrays.pop(name) for name in ("matrix", "loadings", "offset")]
        bundle = Bundle(basis(terms, np.zeros(terms.size), **arrays), *parts)
        moments: Bundle | None
        if "moments" in beside:
            shared = _sampled_moments(record, beside["moments"], bundle.shared, inputs)
            moments = Bundle(shared, beside["moments"], bundle.loadings, bundle.offset)
        else:
            moments = stand_in(bundle, inputs)
        factors = figures["low_factor"], figures["high_factor"]
        assessment = Assessment.of_evidence(evidence, moments or bundle, factors, extrapolation)
        output = Output(record["name"], bundle, assessment, moments)
        components = bundle.components
    error_map: ErrorSizes | None = None
    if record.get("error_map"):
        error_map = _error_map(record["error_map"], beside, inputs, components)
    if isinstance(output.series, LinkedCell) and "classifier_errors" in record:
        error_map = ClassifierErrors(output.series, **record["classifier_errors"])
    if error_map and "focus" in record:
        match = Match(beside["focus_points"], **record["focus"])
        error_map = FocusedErrors(error_map, inputs, output.series.shared, match)
    return replace(
        output,
        error_map=error_map,
        history=tuple(map(tuple, record.get("history", ()))),
        selections=tuple(Selection(**selection) for selection in record.get("selections", ())),
        processes=_processes(record.get("processes", []), beside, "process"),
        coverage=Coverage.restore(record["coverage"], beside["drawn"]) if record.get("coverage") else None,
        noise=Noise.restore(record["noise"], beside) if record.get("noise") else None,
        extremes=beside.get("extremes"),
        is_capped=record.get("capped", False),
    )


class StoredOutputs:
    """The outputs of one fit in a store. They share their runs, so they must be written or read in order."""

    def __init__(self, location: Location, key: str, saved_runs: Callable[[], Stored] | None = None) -> None:
        """`saved_runs` gives the runs that are saved beside the fit, to which the outputs may then refer."""
        self._location = location
        self._key = key
        self._shared_runs = RunSharing(saved_runs)

    def write(self, number: int, output: Output, tasks: Tasks) -> None:
        stored = self._shared_runs.thinned(stored_output(output))
        write_group(self._location, f"fits/{self._key}/{number}", stored, partial(tasks.map, "store"))

    def read(self, number: int, inputs: Inputs) -> Output:
        stored = read_group(self._location, f"fits/{self._key}/{number}")
        return restore_output(self._shared_runs.completed(stored), inputs)


def check_deferred(output: Output, tasks: Tasks) -> None:
    """Raise a `DamagedError` now, where reading the terms would raise one later."""
    series = output.series.shared
    if isinstance(series, DeferredSeries):
        tasks.map("verify", [partial(array.check, chunk) for array in series.arrays.values() for chunk in array.chunks])


def fit_record(fit: Fit) -> dict[str, Any]:
    """Return the JSON of all that a fit has besides its outputs."""
    shapes = {"shapes": {"names": fit.shapes.names, **fit.shapes.record()}} if fit.shapes else {}
    return {"evaluations": fit.evaluations, "failures": fit.failures, "settings": fit.settings, **shapes}


def restore_fit(record: dict[str, Any], outputs: list[Output]) -> Fit:
    layout = record.get("shapes")
    shapes = Outputs.restore(layout["names"], layout) if layout else None
    return Fit(outputs, record["evaluations"], record["failures"], record["settings"], shapes)
