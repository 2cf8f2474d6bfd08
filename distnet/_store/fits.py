"""Zarr groups that are written once, as JSON and named arrays, and the checks for finding or saving a fit.

A group holds one output of a fit, or a table of a model's runs. A `LongArray` in it is too large for memory, and is
written and read chunk by chunk.
"""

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

# The numbers in a chunk of a group's array, which makes 8 MiB of doubles.
CHUNK = 1 << 20
# The axes of every array that a group may hold. xarray needs axes of one name in one group to have one length.
# A compound name lists the columns along its axis: "a_b" has the columns a and b. An "edge" axis has one element more
# than what it bounds. docs/store-format.md describes the arrays.
_AXES = {
    # A series: its multi-indices in compressed sparse row form, and its coefficients.
    "offsets": ["term_edge"],
    "inputs": ["entry"],
    "values": ["entry"],
    "coefficients": ["term"],
    # The same series, condensed to one term for each set of inputs.
    "support_offsets": ["support_edge"],
    "support_inputs": ["support_entry"],
    "support_sizes": ["support"],
    # Actual and predicted values from validation.
    "pairs": ["pair", "actual_predicted"],
    # Each input's polynomials, by their three-term recurrence, and any learned piecewise polynomials.
    "families": ["family", "input_variable_degrees"],
    "recurrence": ["degree", "a_b"],
    "learned": ["learned_family", "input_pieces"],
    "pieces": ["piece", "anchor_edge_break"],
    "piece_recurrences": ["piece", "piece_step", "a_b"],
    "piece_coefficients": ["function_piece", "piece_degree"],
    "effects": ["effect", "input_variable_degrees"],
    "effect_recurrences": ["effect_degree", "a_b"],
    "effect_weights": ["effect_degree", "direction"],
    "direction_offsets": ["direction"],
    "direction_strengths": ["direction", "direction_input"],
    "moments": ["moment", "moment_component"],
    # A curve or field: the series of its principal components, and figures for each of its cells.
    "matrix": ["term", "component"],
    "loadings": ["component", "cell"],
    **{name: ["cell"] for name in ("offset", "errors", "tested_errors", "deviations", "spreads", "widths")},
    "examples": ["pair", "actual_predicted", "cell"],
    "scores": ["run"],
    # The validated runs on which the map of local errors rests.
    "anchors": ["tested_run", "leading_input"],
    # Gaussian processes with their runs. "Local" ones give the intervals, and "focus" runs lie near a goal's answer.
    "process_points": ["process_run", "process_input"],
    "process_values": ["process_run", "process_component"],
    "process_parameters": ["process_parameter"],
    "local_points": ["local_run", "process_input"],
    "local_values": ["local_run", "local_component"],
    "local_parameters": ["local_parameter"],
    "focus_points": ["focus_run", "process_input"],
    **{f"{table}_rows": [f"{table}_run"] for table in ("process", "local", "focus")},
    # A sample of the runs' points, as probabilities, which shows where runs are lacking.
    "drawn": ["drawn_run", "drawn_input"],
    # The noise of a random model.
    "noise": ["noisy_cell"],
    "noise_loadings": ["noise_score", "noisy_cell"],
    "noise_bounds": ["noise_end", "noisy_cell"],
    # Each cell's lowest and highest few values.
    "extremes": ["extreme_run", "extreme_cell"],
    # A table of runs, and their curves on axes of their own.
    "run_points": ["listed_run", "listed_input"],
    "run_values": ["listed_run", "listed_cell"],
    "run_addresses": ["listed_run", "stream_number"],
    "run_seeds": ["listed_run"],
    "raw_runs": ["raw_run", "stream_number_layout_length"],
    "raw_numbers": ["raw_number"],
}


class Stored(NamedTuple):
    """The content of a group: a JSON record, and arrays by name."""

    record: dict[str, Any]
    arrays: Mapping[str, Any]  # of NumPy, or a `LongArray`


def _checksum(array: np.ndarray) -> int:
    """Return the CRC-32 of an array's little-endian bytes in C order."""
    little_endian = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
    return zlib.crc32(little_endian.reshape(-1).view(np.uint8).data)


def _write_chunk(location: Location, path: str, source: LongArray, chunk: slice) -> int:
    """Copy one chunk of a long array into the store, and return its checksum."""
    values = source.read(chunk)
    Array(location, path).write(chunk, values)
    return _checksum(values)


def _layout(name: str, data: np.ndarray | LongArray) -> ArrayLayout:
    """Return the layout of a group's array, which is chunked along its first axis only."""
    axes = dict(zip(_AXES[name], data.shape, strict=True))
    row_shape = [max(1, size) for size in data.shape[1:]]
    rows = data.chunk if isinstance(data, LongArray) else max(1, min(len(data), CHUNK // math.prod(row_shape)))
    return ArrayLayout(axes, (rows, *row_shape), data.dtype.name, fill=0, compressed=True)


def _in_turn(tasks: Sequence[Callable[[], Any]]) -> list[Any]:
    return [task() for task in tasks]


def write_group(location: Location, path: str, stored: Stored, map_tasks: Callable[..., list[Any]] = _in_turn) -> None:
    """Write a group, with a checksum for each array, or for each chunk of a long array.

    `map_tasks` gets a list of tasks that each write one chunk of a long array, and returns their results in order.
    """
    for parent in itertools.accumulate(path.split("/")[:-1], "{}/{}".format):
        if not location.names(parent):
            location.put_attributes(parent, {})

    checksums: dict[str, Any] = {}
    tasks = []
    task_names = []
    for name, data in stored.arrays.items():
        array = Array.create(location, f"{path}/{name}", _layout(name, data))
        if isinstance(data, LongArray):
            checksums[name] = []
            for chunk in data.chunks:
                tasks.append(partial(_write_chunk, location, array.path, data, chunk))
                task_names.append(name)
        else:
            array.write(..., data)
            checksums[name] = _checksum(data)
    if tasks:
        for name, checksum in zip(task_names, map_tasks(tasks), strict=True):
            checksums[name].append(checksum)
    # Written last, the checksums are the evidence that the group is whole.
    location.put_attributes(path, {**stored.record, "checksums": checksums})


def _read_checked(location: Location, path: str, checksums: dict[int, int], chunk: slice) -> np.ndarray:
    """Read one chunk of a long array, and verify it. The keys of `checksums` are the chunks' starts."""
    with contextlib.suppress(DamagedError):
        values = Array(location, path).read(chunk)
        if _checksum(values) == checksums.get(chunk.start):
            return values
    raise DamagedError(
        f"{location}/{path} is incomplete, damaged, or replaced by a later fit. Load the store again, or run the same "
        "job on it to rebuild that."
    )


def _open_long(array: Array, checksums: list[int]) -> LongArray:
    """Return a stored array in a form that reads and verifies each chunk only when it is needed."""
    [length] = array.zarr.shape
    [chunk] = array.zarr.chunks
    by_start = {index * chunk: checksum for index, checksum in enumerate(checksums)}
    read = partial(_read_checked, array.location, array.path, by_start)
    return LongArray(length, array.zarr.dtype, chunk, read)


def read_group(location: Location, path: str) -> Stored:
    """Read a group, or raise `DamagedError` if it is not whole. Long arrays are left in the store."""
    record = location.attributes(path)
    if not record:
        raise DamagedError(f"{location}/{path} is missing. Run the same job on this store to rebuild it.")
    checksums = record.pop("checksums")
    if "checksum" in (record.get("error_map") or ()):  # format 2 kept this one apart
        checksums["anchors"] = record["error_map"].pop("checksum")

    arrays: dict[str, Any] = {}
    for name, checksum in checksums.items():
        array = Array(location, f"{path}/{name}")
        if isinstance(checksum, list):
            arrays[name] = _open_long(array, checksum)
            is_whole = len(arrays[name].chunks) == len(checksum)
        else:
            arrays[name] = array.read()
            is_whole = _checksum(arrays[name]) == checksum
        if not is_whole:
            raise array.damaged()
    return Stored(record, arrays)


def keep_only(location: Location, group: str, key: str | None) -> None:
    """Delete every subgroup of a group except the one named `key`."""
    for name in set(location.names(group)) - {key, "zarr.json"}:
        location.delete_tree(f"{group}/{name}")


def current_fit(location: Location, root: dict[str, Any]) -> dict[str, Any]:
    """Return the root's record of the current surrogate, or raise if the study has none yet."""
    if not root.get("fit"):
        raise StoreError(f"The run in {location} has not finished. Run the same job again to finish it.")
    return dict(root["fit"])


def check_room_to_save(location: Location) -> dict[str, Any] | None:
    """Raise unless a surrogate may be saved here. Return the root of the one that it would replace, if any."""
    earlier = read_root(location)
    if earlier and earlier["kind"] != "surrogate":
        raise StoreError(f"{location} holds a run and its evaluations, and is left as it is. Save to another path.")
    return earlier
