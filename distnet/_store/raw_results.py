"""Results as they came, where a row of values does not hold them: curves on their own axes, and odd results.

A curve has its *own axis* if the positions at which it is sampled (its *steps*) differ between runs. A result is *odd*
if its *layout*, the names and shapes of its outputs, is not the store's.

A task writes a new group for the results in its hands. The driver merges these into numbered groups, each with a
copy. Of two results at one point, the later one counts.
"""

import contextlib
import json
import secrets
from collections.abc import Iterator, Mapping

import numpy as np

from .._errors import DamagedError
from .._problem.outputs import Outputs
from .._problem.results import Result, is_curve
from .fits import Stored, read_group, write_group
from .location import Location

Address = tuple[int, int]  # a run's stream (a net or a list of points), and its index there
RawResults = Mapping[Address, Result | None]  # None for a run that failed without one
_GROUP = "raw"
_NEW = "new_"  # begins the name of a group that a task has written
_COPY = "_copy"  # ends the name of a merged group's second copy
# Stands in place of a layout's index for a run that has no result.
_NO_LAYOUT = -1
# The values after which a merged group is full, which makes 32 MiB.
_NUMBERS_A_GROUP = 1 << 22


def _layout_and_numbers(result: Result) -> tuple[str, np.ndarray]:
    """Split a result into JSON that many runs can share, and its numbers: its row, and then its curves' steps."""
    outputs = result.outputs
    curve_axes = {name: shape[0] for name, shape in outputs.arrays.items() if is_curve(shape)}
    steps = {name: np.asarray(axis.labels) for name, axis in curve_axes.items()}
    without_steps = {name: (axis._replace(labels=None),) for name, axis in curve_axes.items()}
    record = Outputs(outputs.names, {**outputs.arrays, **without_steps}, outputs.columns, outputs.curves).record()
    step_types = {name: labels.dtype.name for name, labels in steps.items()}
    layout = json.dumps({"names": outputs.names, **record, "steps": step_types})
    return layout, np.concatenate([result.values, *steps.values()])


def packed(results: RawResults) -> Stored:
    """Put results into the form in which a group stores them.

    ``raw_numbers`` has all their numbers end to end. A row of ``raw_runs`` has a run's stream, its number, the index
    of its layout in the record, and the count of its numbers.
    """
    layout_indices: dict[str, int] = {}
    runs = []
    all_numbers = [np.empty(0)]
    for address, result in results.items():
        if result is None:
            runs.append([*address, _NO_LAYOUT, 0])
            continue
        layout, numbers = _layout_and_numbers(result)
        layout_index = layout_indices.setdefault(layout, len(layout_indices))
        runs.append([*address, layout_index, len(numbers)])
        all_numbers.append(numbers)
    arrays = {"raw_runs": np.array(runs, np.int64).reshape(-1, 4), "raw_numbers": np.concatenate(all_numbers)}
    return Stored({"layouts": list(map(json.loads, layout_indices))}, arrays)


def _restored(layout: Outputs, step_types: Mapping[str, str], numbers: np.ndarray) -> Result:
    """Make a result from its numbers, and give each of its curves its steps back."""
    arrays = dict(layout.arrays)
    start = layout.width
    for name, step_type in step_types.items():
        [axis] = arrays[name]
        steps = numbers[start : start + axis.size].astype(step_type, copy=False)
        arrays[name] = (axis._replace(labels=steps),)
        start += axis.size
    return Result(Outputs(layout.names, arrays, layout.columns, layout.curves), numbers[: layout.width])


def unpacked(stored: Stored) -> Iterator[tuple[Address, Result | None]]:
    """Yield the address and the result of each run that `packed` was given."""
    records = stored.record["layouts"]
    layouts = [Outputs.restore(record["names"], record) for record in records]
    all_numbers = stored.arrays["raw_numbers"]
    start = 0
    for stream, number, layout_index, length in stored.arrays["raw_runs"].tolist():
        result = None
        if layout_index != _NO_LAYOUT:
            numbers = all_numbers[start : start + length]
            result = _restored(layouts[layout_index], records[layout_index]["steps"], numbers)
        start += length
        yield (stream, number), result


def _write(location: Location, name: str, stored: Stored) -> None:
    """Write one group, such that it outlasts a power cut."""
    write_group(location, f"{_GROUP}/{name}", stored)
    if location.folder and not location.temporary:
        for key in location.keys(f"{_GROUP}/{name}"):
            location.flush(key)


def _read(location: Location, name: str) -> RawResults:
    """Read one group or its copy. What is damaged, or was never written whole, counts as empty."""
    for copy in (name, name + _COPY):
        with contextlib.suppress(DamagedError):
            return dict(unpacked(read_group(location, f"{_GROUP}/{copy}")))
    return {}


def _read_all(location: Location, names: list[str]) -> dict[Address, Result | None]:
    """Read several groups. Where two have a result at one address, the later group's counts."""
    results: dict[Address, Result | None] = {}
    for name in names:
        results.update(_read(location, name))
    return results


def _groups(location: Location) -> tuple[list[str], list[str]]:
    """Return the names of the merged groups in their order, and those of the new groups."""
    names = {name.removesuffix(_COPY) for name in location.names(_GROUP)}
    merged = sorted(filter(str.isdigit, names), key=int)
    new = sorted(name for name in names if name.startswith(_NEW))
    return merged, new


def add_raw(location: Location, results: RawResults) -> None:
    """Store results in a new group. Any task may do this."""
    if results:
        _write(location, _NEW + secrets.token_hex(8), packed(results))


def _in_batches(results: RawResults) -> Iterator[RawResults]:
    """Split results, in the order of their addresses, into the contents of merged groups."""
    batch: dict[Address, Result | None] = {}
    size = 0
    for address, result in sorted(results.items()):
        batch[address] = result
        if result is not None:
            size += len(result.values)
        if size > _NUMBERS_A_GROUP:
            yield batch
            batch = {}
            size = 0
    if batch:
        yield batch


def merge_raw(location: Location, later: RawResults | None = None) -> None:
    """Merge the new groups into numbered ones. `later` results replace any at their points. For the driver only."""
    merged, new = _groups(location)
    results = _read_all(location, new)
    results.update(later or {})
    next_number = int(merged[-1]) + 1 if merged else 0
    for number, batch in enumerate(_in_batches(results), next_number):
        stored = packed(batch)
        for name in (f"{number}{_COPY}", str(number)):
            _write(location, name, stored)
    for name in new:
        location.delete_tree(f"{_GROUP}/{name}")


def read_raw(location: Location) -> RawResults:
    """Return the latest raw result at every address that has one."""
    merged, new = _groups(location)
    return _read_all(location, merged + new)
