"""Finished surrogates, inside a run's store or saved alone."""

import math
import secrets
import zlib
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from .._answers.accuracy import Accuracy
from .._answers.anova import stand_in
from .._answers.arrays import ArrayOutput, Evidence
from .._answers.error_map import ErrorFeatures, ErrorMap
from .._answers.fit import Fit, Output
from .._errors import DamagedError, StoreError
from .._kernels.terms import Terms
from .._problem.given import restore_inputs
from .._problem.inputs import Inputs
from .._problem.outputs import Outputs
from .._series.bases import BASES
from .._series.bundle import Bundle
from .arrays import Array, ArrayLayout
from .location import Location
from .root import read_root, require_root, write_root

_AXES = {
    "offsets": ["term_edge"],
    "inputs": ["entry"],
    "values": ["entry"],
    "coefficients": ["term"],
    "pairs": ["pair", "actual_predicted"],
    "families": ["family", "input_variable_degrees"],
    "recurrence": ["degree", "a_b"],
    "learned": ["learned_family", "input_pieces"],
    "pieces": ["piece", "anchor_edge_break"],
    "piece_recurrences": ["piece", "piece_step", "a_b"],
    "piece_coefficients": ["function_piece", "piece_degree"],
    "matrix": ["term", "component"],
    "loadings": ["component", "cell"],
    **{name: ["cell"] for name in ("offset", "errors", "deviations", "spreads")},
    "examples": ["pair", "actual_predicted", "cell"],
    "scores": ["run"],
    "anchors": ["tested_run", "leading_input"],
}


def _checksum(array: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).reshape(-1).view(np.uint8).data)


def _contents(output: Output | ArrayOutput) -> tuple[dict[str, float], dict[str, np.ndarray]]:
    if isinstance(output, ArrayOutput):
        bundle, figures = output.series, dict(zip(("low_factor", "high_factor"), output.factors, strict=True))
        arrays = {"matrix": bundle.matrix, "loadings": bundle.loadings, "offset": bundle.offset}
        arrays, series = arrays | output.evidence._asdict(), bundle.shared
    else:
        figures, series = asdict(output.accuracy), output.series
        arrays = {"coefficients": series.coefficients, "pairs": figures.pop("pairs")}  # type: ignore[dict-item]
    return figures, arrays | series.terms._asdict() | series.extra_arrays()


def write_output(location: Location, key: str, number: int, output: Output | ArrayOutput) -> None:
    path, series, (figures, arrays) = f"fits/{key}/{number}", output.series, _contents(output)
    for group in ("fits", f"fits/{key}"):
        if not location.names(group):
            location.put_attributes(group, {})
    anchors = {"anchors": output.error_map.features.anchors} if output.error_map else {}
    for name, data in (arrays | anchors).items():
        axes, rest = dict(zip(_AXES[name], data.shape, strict=True)), [max(1, size) for size in data.shape[1:]]
        chunks = (max(1, min(len(data), (1 << 20) // math.prod(rest))), *rest)
        Array.create(location, f"{path}/{name}", ArrayLayout(axes, chunks, data.dtype.name, 0, True)).write(..., data)
    # Written last, the checksums are the evidence that the output is whole.
    record = {
        "name": output.name,
        "basis": series.basis,
        "accuracy": {name: value if math.isfinite(value) else str(value) for name, value in figures.items()},
        "checksums": {name: _checksum(data) for name, data in arrays.items()},
        "error_map": output.error_map and _map_record(output.error_map),
        "history": output.history,
    }
    location.put_attributes(path, record)


def _checked(location: Location, path: str, checksum: int) -> np.ndarray:
    array = Array(location, path)
    if _checksum(data := array.read()) != checksum:
        raise array.damaged()
    return data


def _map_record(error_map: ErrorMap) -> dict[str, Any]:
    def plain(owner: Any, but: str) -> dict[str, Any]:
        return {own.name: np.asarray(getattr(owner, own.name)).tolist() for own in fields(owner) if own.name != but}

    features = error_map.features  # which stores know as "terrain"
    return plain(error_map, "features") | {
        "terrain": plain(features, "anchors"),
        "checksum": _checksum(features.anchors),
    }


def _read_map(location: Location, path: str, record: dict[str, Any]) -> ErrorMap:
    def with_arrays(plain: dict[str, Any]) -> dict[str, Any]:
        return {name: np.array(value) if isinstance(value, list) else value for name, value in plain.items()}

    own = with_arrays(record)
    anchors = _checked(location, f"{path}/anchors", own.pop("checksum"))
    return ErrorMap(ErrorFeatures(**with_arrays(own.pop("terrain")), anchors=anchors), **own)


def read_output(location: Location, key: str, number: int, inputs: Inputs) -> Output | ArrayOutput:
    path = f"fits/{key}/{number}"
    record = location.attributes(path)
    if not record:
        raise DamagedError(f"{location}/{path} is missing. Run the same job on this store to rebuild it.")
    arrays = {name: _checked(location, f"{path}/{name}", checksum) for name, checksum in record["checksums"].items()}
    error_map = _read_map(location, path, record["error_map"]) if record.get("error_map") else None
    history = tuple(map(tuple, record.get("history", ())))
    figures = {name: float(value) for name, value in record["accuracy"].items()}
    terms, basis = Terms(*(arrays.pop(name) for name in Terms._fields)), BASES[record["basis"]]
    if "loadings" not in arrays:
        accuracy = Accuracy(**figures, pairs=arrays.pop("pairs"))
        series = basis(terms, **arrays)
        return Output(record["name"], series, accuracy, error_map, history, stand_in(series, inputs))
    evidence = Evidence(*map(arrays.pop, Evidence._fields))
    parts = [arrays.pop(name) for name in ("matrix", "loadings", "offset")]
    bundle = Bundle(basis(terms, np.zeros(terms.size), **arrays), *parts)
    factors = figures["low_factor"], figures["high_factor"]
    return ArrayOutput(record["name"], bundle, evidence, factors, error_map, history, stand_in(bundle, inputs))


def fit_record(key: str, fit: Fit) -> dict[str, Any]:
    """The root's pointer to its current fit."""
    shapes = {"shapes": {"names": fit.shapes.names, **fit.shapes.record()}} if fit.shapes else {}
    return {"key": key, "evaluations": fit.evaluations, "failures": fit.failures, "settings": fit.settings, **shapes}


def current_fit(location: Location, root: dict[str, Any]) -> dict[str, Any]:
    if not root.get("fit"):
        raise StoreError(f"The run in {location} has not finished. Run the same job again to finish it.")
    return dict(root["fit"])


def load_fit(location: Location, given_inputs: Any = None) -> tuple[Inputs, Fit]:
    root = require_root(location)
    record = current_fit(location, root)
    key = record.pop("key")
    inputs = restore_inputs(root["inputs"], given_inputs)
    shapes = Outputs.restore(own["names"], own) if (own := record.pop("shapes", None)) else None
    count = len(shapes.names if shapes else root["outputs"])
    outputs = [read_output(location, key, number, inputs) for number in range(count)]
    return inputs, Fit(outputs, **record, shapes=shapes)


def check_room_to_save(location: Location) -> dict[str, Any] | None:
    """The root of the saved surrogate that is there, if one is."""
    earlier = read_root(location)
    if earlier and earlier["kind"] != "surrogate":
        raise StoreError(f"{location} holds a run and its evaluations, and is left as it is. Save to another path.")
    return earlier


def save_fit(location: Location, inputs: Inputs, fit: Fit) -> None:
    """An earlier saved surrogate is replaced, once the new one is whole."""
    earlier = check_room_to_save(location)
    root = {"kind": "surrogate", "inputs": inputs.describe(), "outputs": [output.name for output in fit.outputs]}
    if earlier is None:
        write_root(location, root)
    key = secrets.token_hex(6)
    for number, output in enumerate(fit.outputs):
        write_output(location, key, number, output)
    write_root(location, {**root, "fit": fit_record(key, fit)})
    if earlier and earlier.get("fit"):
        location.delete_tree(f"fits/{earlier['fit']['key']}")
