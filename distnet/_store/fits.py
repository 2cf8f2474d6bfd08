"""Groups that are written once, as JSON and named arrays: the outputs of fits, and listed runs."""

import contextlib
import itertools
import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._errors import DamagedError, StoreError
from .arrays import Array, ArrayLayout
from .location import Location
from .long_arrays import LongArray
from .root import read_root

CHUNK = 1 << 20  # numbers
_AXES = {
    "offsets": ["term_edge"],
    "inputs": ["entry"],
    "values": ["entry"],
    "coefficients": ["term"],
    "support_offsets": ["support_edge"],
    "support_inputs": ["support_entry"],
    "support_sizes": ["support"],
    "pairs": ["pair", "actual_predicted"],
    "families": ["family", "input_variable_degrees"],
    "recurrence": ["degree", "a_b"],
    "learned": ["learned_family", "input_pieces"],
    "pieces": ["piece", "anchor_edge_break"],
    "piece_recurrences": ["piece", "piece_step", "a_b"],
    "piece_coefficients": ["function_piece", "piece_degree"],
    "matrix": ["term", "component"],
    "loadings": ["component", "cell"],
    **{name: ["cell"] for name in ("offset", "errors", "tested_errors", "deviations", "spreads", "widths")},
    "examples": ["pair", "actual_predicted", "cell"],
    "scores": ["run"],
    "anchors": ["tested_run", "leading_input"],
    "process_points": ["process_run", "process_input"],
    "process_values": ["process_run", "process_component"],
    "process_parameters": ["process_parameter"],
    "local_points": ["local_run", "process_input"],
    "local_values": ["local_run", "local_component"],
    "local_parameters": ["local_parameter"],
    "focus_points": ["focus_run", "process_input"],
    **{f"{table}_rows": [f"{table}_run"] for table in ("process", "local", "focus")},
    "drawn": ["drawn_run", "drawn_input"],
    "noise": ["noisy_cell"],
    "noise_loadings": ["noise_score", "noisy_cell"],
    "noise_bounds": ["noise_end", "noisy_cell"],
    "extremes": ["extreme_run", "extreme_cell"],
    "run_points": ["listed_run", "listed_input"],
    "run_values": ["listed_run", "listed_cell"],
    "run_addresses": ["listed_run", "stream_number"],
    "run_seeds": ["listed_run"],
    "raw_runs": ["raw_run", "stream_number_layout_length"],
    "raw_numbers": ["raw_number"],
}


class Stored(NamedTuple):
    record: dict[str, Any]
    arrays: Mapping[str, Any]  # of NumPy, or a `LongArray`


def _checksum(array: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).reshape(-1).view(np.uint8).data)


def _write_chunk(location: Location, path: str, source: LongArray, chunk: slice) -> int:
    Array(location, path).write(chunk, values := source.read(chunk))
    return _checksum(values)


def _in_turn(tasks: Sequence[Callable[[], Any]]) -> list[Any]:
    return [task() for task in tasks]


def write_group(location: Location, path: str, stored: Stored, run: Callable[..., list[Any]] = _in_turn) -> None:
    """``run`` gets a task for each chunk of the long arrays, which have a checksum each."""
    for group in itertools.accumulate(path.split("/")[:-1], "{}/{}".format):
        if not location.names(group):
            location.put_attributes(group, {})
    checksums: dict[str, Any] = {}
    writes = []
    for name, data in stored.arrays.items():
        axes, rest = dict(zip(_AXES[name], data.shape, strict=True)), [max(1, size) for size in data.shape[1:]]
        is_long = isinstance(data, LongArray)
        chunks = (data.chunk if is_long else max(1, min(len(data), CHUNK // math.prod(rest))), *rest)
        array = Array.create(location, f"{path}/{name}", ArrayLayout(axes, chunks, data.dtype.name, 0, True))
        if is_long:
            writes += [(name, partial(_write_chunk, location, array.path, data, chunk)) for chunk in data.chunks]
        else:
            array.write(..., data)
        checksums[name] = [] if is_long else _checksum(data)
    for (name, _), checksum in zip(writes, run([task for _, task in writes]) if writes else [], strict=True):
        checksums[name].append(checksum)
    # Written last, the checksums are the evidence that the group is whole.
    location.put_attributes(path, {**stored.record, "checksums": checksums})


def _read_checked(location: Location, path: str, checksums: dict[int, int], chunk: slice) -> np.ndarray:
    """The ``checksums`` are by the chunks' starts."""
    with contextlib.suppress(DamagedError):
        if _checksum(values := Array(location, path).read(chunk)) == checksums.get(chunk.start):
            return values
    raise DamagedError(
        f"{location}/{path} is incomplete, damaged, or replaced by a later fit. Load the store again, or run the same "
        "job on it to rebuild that."
    )


def read_group(location: Location, path: str) -> Stored:
    """Long arrays are left where they are."""
    arrays: dict[str, Any] = {}
    if not (record := location.attributes(path)):
        raise DamagedError(f"{location}/{path} is missing. Run the same job on this store to rebuild it.")
    checksums = record.pop("checksums")
    if "checksum" in (record.get("error_map") or ()):  # format 2
        checksums["anchors"] = record["error_map"].pop("checksum")
    for name, checksum in checksums.items():
        array = Array(location, f"{path}/{name}")
        if isinstance(checksum, list):
            [length], [chunk] = array.zarr.shape, array.zarr.chunks
            read = partial(_read_checked, location, array.path, {n * chunk: own for n, own in enumerate(checksum)})
            arrays[name] = LongArray(length, array.zarr.dtype, chunk, read)
            is_whole = len(arrays[name].chunks) == len(checksum)
        else:
            arrays[name] = array.read()
            is_whole = _checksum(arrays[name]) == checksum
        if not is_whole:
            raise array.damaged()
    return Stored(record, arrays)


def keep_only(location: Location, group: str, key: str | None) -> None:
    for name in set(location.names(group)) - {key, "zarr.json"}:
        location.delete_tree(f"{group}/{name}")


def current_fit(location: Location, root: dict[str, Any]) -> dict[str, Any]:
    if not root.get("fit"):
        raise StoreError(f"The run in {location} has not finished. Run the same job again to finish it.")
    return dict(root["fit"])


def check_room_to_save(location: Location) -> dict[str, Any] | None:
    """The root of the saved surrogate that is there, if one is."""
    earlier = read_root(location)
    if earlier and earlier["kind"] != "surrogate":
        raise StoreError(f"{location} holds a run and its evaluations, and is left as it is. Save to another path.")
    return earlier
