"""A fit as JSON and arrays. Stores and pickles hold this form, which names none of the code."""

import math
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np

from .._data.tasks import Tasks
from .._fitters.candidate import Processes, ProcessRecord
from .._kernels.terms import Terms
from .._problem.inputs import Inputs
from .._problem.outputs import Outputs
from .._series.bases import BASES
from .._series.bundle import Bundle
from .._series.deferred import DeferredSeries
from .._series.series import Series
from .._series.walsh import WalshSeries
from .._store.fits import Stored, read_group, write_group
from .._store.location import Location
from .accuracy import ErrorFigures, Extrapolation
from .anova import stand_in
from .arrays import ArrayOutput, Evidence
from .coverage import Coverage
from .error_map import ErrorFeatures, ErrorMap, ErrorSizes
from .fit import Fit, Output
from .noise import Noise
from .process_error import ErrorScales, ProcessError
from .selection import Selection

Arrays = dict[str, np.ndarray]
_OF_SOME_ARRAYS = "tested_errors", "widths"
_BESIDE_THE_SERIES = "anchors", "process_", "local_", "drawn", "noise", "extremes", *_OF_SOME_ARRAYS


def _plain(owner: Any, *but: str) -> dict[str, Any]:
    return {own.name: np.asarray(getattr(owner, own.name)).tolist() for own in fields(owner) if own.name not in but}


def _stored_map(error_map: ErrorSizes) -> Stored:
    """The runs of its processes are kept apart from those of the fit's, of which they may be a part."""
    assert isinstance(error_map, ErrorMap)  # conditions are stored apart, beside the fit that they change
    settings, arrays = _stored_processes(tuple(each.processes for each in error_map.processes), "local")
    pairs = zip(error_map.processes, settings, strict=True)
    local = [{"component": each.component, **each.calibration._asdict(), "processes": own} for each, own in pairs]
    record = _plain(error_map, "features", "processes") | {"terrain": _plain(error_map.features, "anchors")}
    return Stored(record | {"local": local}, arrays | {"anchors": error_map.features.anchors})


def _error_map(record: dict[str, Any], arrays: Arrays, inputs: Inputs, components: list[Series]) -> ErrorMap:
    def with_arrays(plain: dict[str, Any]) -> dict[str, Any]:
        return {name: np.array(value) if isinstance(value, list) else value for name, value in plain.items()}

    local, own = record.get("local", []), with_arrays({name: record[name] for name in record.keys() - {"local"}})
    processes = tuple(
        ProcessError(
            inputs, components[k := each["component"]], found, ErrorScales(*map(each.get, ErrorScales._fields)), k
        )
        for each, found in zip(local, _processes([each["processes"] for each in local], arrays, "local"), strict=True)
        if found
    )
    features = ErrorFeatures(**with_arrays(own.pop("terrain")), anchors=arrays["anchors"])
    return ErrorMap(features, **own, processes=processes)


def _stored_processes(processes: tuple[Processes | None, ...], prefix: str) -> tuple[list[Any], Arrays]:
    """The components of an array share their points."""
    records = [each.records if each else () for each in processes]
    settings = [[{**one.settings, "parameters": len(one.parameters)} for one in own] for own in records]
    if not (kept := [each for each in processes if each]):
        return settings, {}
    return settings, {
        f"{prefix}_points": kept[0].points,
        f"{prefix}_values": np.column_stack([each.values for each in kept]),
        f"{prefix}_parameters": np.concatenate([one.parameters for own in records for one in own]),
    }


def _processes(settings: list[Any], arrays: Arrays, prefix: str) -> tuple[Processes | None, ...]:
    if not any(settings):
        return (None,) * len(settings)
    points, values = arrays[f"{prefix}_points"], iter(arrays[f"{prefix}_values"].T)
    ends = np.cumsum([one["parameters"] for own in settings for one in own])
    parameters = iter(np.split(arrays[f"{prefix}_parameters"], ends[:-1]))
    return tuple(
        Processes(points, next(values), tuple(ProcessRecord(one, next(parameters)) for one in own)) if own else None
        for own in settings
    )


def stored_output(output: Output | ArrayOutput) -> Stored:
    if isinstance(output, ArrayOutput):
        bundle, figures = output.series, dict(zip(("low_factor", "high_factor"), output.factors, strict=True))
        arrays = {"matrix": bundle.matrix, "loadings": bundle.loadings, "offset": bundle.offset}
        arrays, series = arrays | output.evidence._asdict(), bundle.shared
        arrays |= {name: own for name in _OF_SOME_ARRAYS if (own := getattr(output, name)) is not None}
    else:
        figures, series = _plain(output.accuracy, "pairs", "extrapolation"), output.series
        arrays = {"pairs": output.accuracy.pairs}
    processes, of_processes = _stored_processes(output.processes, "process")
    error_map, coverage, noise = output.error_map and _stored_map(output.error_map), output.coverage, output.noise
    optional = {"drawn": coverage and coverage.drawn, "noise": noise and noise.deviations, "extremes": output.extremes}
    arrays |= {name: own for name, own in optional.items() if isinstance(own, np.ndarray)}
    record = {
        "name": output.name,
        "basis": series.basis,
        "accuracy": {name: float(value) if math.isfinite(value) else str(value) for name, value in figures.items()},
        "extrapolation": output.accuracy.extrapolation._asdict(),
        "error_map": error_map and error_map.record,
        "coverage": coverage and coverage.record(),
        "noise": noise and noise.record(),
        "history": output.history,
        "selections": [each._asdict() for each in output.selections],
        "processes": processes,
    }
    if isinstance(series, DeferredSeries):
        (offsets, inputs, _), sizes = series.condensed.terms, series.condensed.coefficients
        arrays |= {**series.arrays, "support_offsets": offsets, "support_inputs": inputs, "support_sizes": sizes}
    else:
        arrays |= series.terms._asdict() | ({"coefficients": series.coefficients} if isinstance(output, Output) else {})
    arrays |= series.extra_arrays() | of_processes
    return Stored(record, arrays | dict(error_map.arrays if error_map else {}))


def _deferred(arrays: Arrays) -> DeferredSeries:
    offsets, inputs, sizes = (arrays.pop(f"support_{name}") for name in ("offsets", "inputs", "sizes"))
    return DeferredSeries(arrays, WalshSeries(Terms(offsets, inputs, np.ones(len(inputs), np.int64)), sizes))


def restore_output(stored: Stored, inputs: Inputs) -> Output | ArrayOutput:
    record, arrays = stored.record, dict(stored.arrays)
    beside = {name: arrays.pop(name) for name in list(arrays) if name.startswith(_BESIDE_THE_SERIES)}
    shared: dict[str, Any] = {
        "history": tuple(map(tuple, record.get("history", ()))),
        "selections": tuple(Selection(**each) for each in record.get("selections", ())),
        "processes": _processes(record.get("processes", []), beside, "process"),
        "coverage": Coverage.restore(own, beside["drawn"]) if (own := record.get("coverage")) else None,
        "noise": Noise.restore(own, beside["noise"]) if (own := record.get("noise")) else None,
        "extremes": beside.get("extremes"),
    }
    figures = {name: float(value) for name, value in record["accuracy"].items()}
    extrapolation = Extrapolation(**record.get("extrapolation", {}))
    terms, basis = Terms(*(arrays.pop(name) for name in Terms._fields)), BASES[record["basis"]]

    def error_map(components: list[Series]) -> ErrorMap | None:
        return _error_map(record["error_map"], beside, inputs, components) if record.get("error_map") else None

    if "loadings" not in arrays:
        accuracy = ErrorFigures(**figures, pairs=arrays.pop("pairs"), extrapolation=extrapolation)
        series = _deferred(terms._asdict() | arrays) if "support_sizes" in arrays else basis(terms, **arrays)
        return Output(
            record["name"], series, accuracy, error_map([series]), stand_in=stand_in(series, inputs), **shared
        )
    evidence = Evidence(*map(arrays.pop, Evidence._fields))
    parts = [arrays.pop(name) for name in ("matrix", "loadings", "offset")]
    bundle = Bundle(basis(terms, np.zeros(terms.size), **arrays), *parts)
    factors = figures["low_factor"], figures["high_factor"]
    shared |= {
        "stand_in": stand_in(bundle, inputs),
        "extrapolation": extrapolation,
        **{name: beside.get(name) for name in _OF_SOME_ARRAYS},
    }
    return ArrayOutput(record["name"], bundle, evidence, factors, error_map(bundle.components), **shared)


def write_output(location: Location, key: str, number: int, output: Output | ArrayOutput, tasks: Tasks) -> None:
    write_group(location, f"fits/{key}/{number}", stored_output(output), partial(tasks.map, "store"))


def read_output(location: Location, key: str, number: int, inputs: Inputs) -> Output | ArrayOutput:
    return restore_output(read_group(location, f"fits/{key}/{number}"), inputs)


def check_deferred(output: Output | ArrayOutput, tasks: Tasks) -> None:
    """Raises a `DamagedError` now, where reading the terms would later."""
    if isinstance(output.series, DeferredSeries):
        tasks.map("verify", [partial(own.check, each) for own in output.series.arrays.values() for each in own.chunks])


def fit_record(fit: Fit) -> dict[str, Any]:
    """All but the outputs."""
    shapes = {"shapes": {"names": fit.shapes.names, **fit.shapes.record()}} if fit.shapes else {}
    return {"evaluations": fit.evaluations, "failures": fit.failures, "settings": fit.settings, **shapes}


def restore_fit(record: dict[str, Any], outputs: list[Output | ArrayOutput]) -> Fit:
    shapes = Outputs.restore(own["names"], own) if (own := record.get("shapes")) else None
    return Fit(outputs, record["evaluations"], record["failures"], record["settings"], shapes)
