"""A fit as JSON and arrays. Stores and pickles hold this form, which names none of the code."""

import math
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from .._fitters.candidate import Processes, ProcessRecord
from .._kernels.terms import Terms
from .._problem.inputs import Inputs
from .._problem.outputs import Outputs
from .._series.bases import BASES
from .._series.bundle import Bundle
from .._store.fits import Stored, read_group, write_group
from .._store.location import Location
from .accuracy import Accuracy
from .anova import stand_in
from .arrays import ArrayOutput, Evidence
from .error_map import ErrorFeatures, ErrorMap
from .fit import Fit, Output
from .selection import Selection

Arrays = dict[str, np.ndarray]


def _plain(owner: Any, but: str) -> dict[str, Any]:
    return {own.name: np.asarray(getattr(owner, own.name)).tolist() for own in fields(owner) if own.name != but}


def _error_map(record: dict[str, Any], anchors: np.ndarray) -> ErrorMap:
    def with_arrays(plain: dict[str, Any]) -> dict[str, Any]:
        return {name: np.array(value) if isinstance(value, list) else value for name, value in plain.items()}

    own = with_arrays(record)
    return ErrorMap(ErrorFeatures(**with_arrays(own.pop("terrain")), anchors=anchors), **own)


def _stored_processes(processes: tuple[Processes | None, ...]) -> tuple[list[Any], Arrays]:
    """The components of an array share their points."""
    records = [each.records if each else () for each in processes]
    settings = [[{**one.settings, "parameters": len(one.parameters)} for one in own] for own in records]
    if not (kept := [each for each in processes if each]):
        return settings, {}
    return settings, {
        "process_points": kept[0].points,
        "process_values": np.column_stack([each.values for each in kept]),
        "process_parameters": np.concatenate([one.parameters for own in records for one in own]),
    }


def _processes(settings: list[Any], arrays: Arrays) -> tuple[Processes | None, ...]:
    if not any(settings):
        return (None,) * len(settings)
    points, values = arrays.pop("process_points"), iter(arrays.pop("process_values").T)
    ends = np.cumsum([one["parameters"] for own in settings for one in own])
    parameters = iter(np.split(arrays.pop("process_parameters"), ends[:-1]))
    return tuple(
        Processes(points, next(values), tuple(ProcessRecord(one, next(parameters)) for one in own)) if own else None
        for own in settings
    )


def stored_output(output: Output | ArrayOutput) -> Stored:
    if isinstance(output, ArrayOutput):
        bundle, figures = output.series, dict(zip(("low_factor", "high_factor"), output.factors, strict=True))
        arrays = {"matrix": bundle.matrix, "loadings": bundle.loadings, "offset": bundle.offset}
        arrays, series = arrays | output.evidence._asdict(), bundle.shared
    else:
        figures, series = asdict(output.accuracy), output.series
        arrays = {"coefficients": series.coefficients, "pairs": figures.pop("pairs")}  # type: ignore[dict-item]
    error_map, (processes, of_processes) = output.error_map, _stored_processes(output.processes)
    if error_map:
        arrays["anchors"] = error_map.features.anchors
    record = {
        "name": output.name,
        "basis": series.basis,
        "accuracy": {name: float(value) if math.isfinite(value) else str(value) for name, value in figures.items()},
        "error_map": error_map and _plain(error_map, "features") | {"terrain": _plain(error_map.features, "anchors")},
        "history": output.history,
        "selections": [each._asdict() for each in output.selections],
        "processes": processes,
    }
    return Stored(record, arrays | series.terms._asdict() | series.extra_arrays() | of_processes)


def restore_output(stored: Stored, inputs: Inputs) -> Output | ArrayOutput:
    record, arrays = stored.record, dict(stored.arrays)
    shared = {
        "error_map": _error_map(record["error_map"], arrays.pop("anchors")) if record.get("error_map") else None,
        "history": tuple(map(tuple, record.get("history", ()))),
        "selections": tuple(Selection(**each) for each in record.get("selections", ())),
        "processes": _processes(record.get("processes", []), arrays),
    }
    figures = {name: float(value) for name, value in record["accuracy"].items()}
    terms, basis = Terms(*(arrays.pop(name) for name in Terms._fields)), BASES[record["basis"]]
    if "loadings" not in arrays:
        accuracy = Accuracy(**figures, pairs=arrays.pop("pairs"))
        series = basis(terms, **arrays)
        return Output(record["name"], series, accuracy, stand_in=stand_in(series, inputs), **shared)  # type: ignore[arg-type]
    evidence = Evidence(*map(arrays.pop, Evidence._fields))
    parts = [arrays.pop(name) for name in ("matrix", "loadings", "offset")]
    bundle = Bundle(basis(terms, np.zeros(terms.size), **arrays), *parts)
    factors = figures["low_factor"], figures["high_factor"]
    return ArrayOutput(record["name"], bundle, evidence, factors, stand_in=stand_in(bundle, inputs), **shared)  # type: ignore[arg-type]


def write_output(location: Location, key: str, number: int, output: Output | ArrayOutput) -> None:
    write_group(location, f"fits/{key}/{number}", stored_output(output))


def read_output(location: Location, key: str, number: int, inputs: Inputs) -> Output | ArrayOutput:
    return restore_output(read_group(location, f"fits/{key}/{number}"), inputs)


def fit_record(fit: Fit) -> dict[str, Any]:
    """All but the outputs."""
    shapes = {"shapes": {"names": fit.shapes.names, **fit.shapes.record()}} if fit.shapes else {}
    return {"evaluations": fit.evaluations, "failures": fit.failures, "settings": fit.settings, **shapes}


def restore_fit(record: dict[str, Any], outputs: list[Output | ArrayOutput]) -> Fit:
    shapes = Outputs.restore(own["names"], own) if (own := record.get("shapes")) else None
    return Fit(outputs, record["evaluations"], record["failures"], record["settings"], shapes)
