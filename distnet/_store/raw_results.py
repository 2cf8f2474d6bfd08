"""Results as they came, where a row of values does not hold them: curves on their own axes, and odd results.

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

Address = tuple[int, int]  # the stream, and the number in it
RawResults = Mapping[Address, Result | None]  # None for a run that failed without one
_GROUP, _NEW, _COPY = "raw", "new_", "_copy"
_NUMBERS_A_GROUP = 1 << 22


def packed(results: RawResults) -> Stored:
    """Each run's numbers are its row, and then the steps of its curves."""
    layouts: dict[str, int] = {}
    runs, numbers = [], [np.empty(0)]
    for address, result in results.items():
        if result is None:
            runs.append([*address, -1, 0])
            continue
        outputs = result.outputs
        steps = {name: shape[0] for name, shape in outputs.arrays.items() if is_curve(shape)}
        bare = {**outputs.arrays, **{name: (axis._replace(labels=None),) for name, axis in steps.items()}}
        record = Outputs(outputs.names, bare, outputs.columns, outputs.curves).record()
        kinds = {name: np.asarray(axis.labels).dtype.name for name, axis in steps.items()}
        layout = layouts.setdefault(json.dumps({"names": outputs.names, **record, "steps": kinds}), len(layouts))
        numbers.append(np.concatenate([result.values, *(np.asarray(axis.labels) for axis in steps.values())]))
        runs.append([*address, layout, len(numbers[-1])])
    arrays = {"raw_runs": np.array(runs, np.int64).reshape(-1, 4), "raw_numbers": np.concatenate(numbers)}
    return Stored({"layouts": list(map(json.loads, layouts))}, arrays)


def unpacked(stored: Stored) -> Iterator[tuple[Address, Result | None]]:
    records, runs = stored.record["layouts"], stored.arrays["raw_runs"]
    layouts, parts = [Outputs.restore(each["names"], each) for each in records], np.cumsum(runs[:-1, 3])
    for (stream, number, n, _), numbers in zip(
        runs.tolist(), np.split(stored.arrays["raw_numbers"], parts), strict=False
    ):
        if n < 0:
            yield (stream, number), None
            continue
        layout = layouts[n]
        arrays, end = dict(layout.arrays), layout.width
        for name, kind in records[n]["steps"].items():
            [axis] = arrays[name]
            arrays[name] = (axis._replace(labels=numbers[end : end + axis.size].astype(kind, copy=False)),)
            end += axis.size
        outputs = Outputs(layout.names, arrays, layout.columns, layout.curves)
        yield (stream, number), Result(outputs, numbers[: layout.width])


def _write(location: Location, name: str, stored: Stored) -> None:
    write_group(location, f"{_GROUP}/{name}", stored)
    for key in location.keys(f"{_GROUP}/{name}") if location.folder and not location.temporary else ():
        location.flush(key)


def _read(location: Location, name: str) -> RawResults:
    """What is damaged, or was never written whole, is as good as not there."""
    for copy in (name, name + _COPY):
        with contextlib.suppress(DamagedError):
            return dict(unpacked(read_group(location, f"{_GROUP}/{copy}")))
    return {}


def _groups(location: Location) -> tuple[list[str], list[str]]:
    """The merged ones in their order, and the new ones."""
    names = {name.removesuffix(_COPY) for name in location.names(_GROUP)}
    return sorted(filter(str.isdigit, names), key=int), sorted(name for name in names if name.startswith(_NEW))


def add_raw(location: Location, results: RawResults) -> None:
    if results:
        _write(location, _NEW + secrets.token_hex(8), packed(results))


def _in_batches(results: RawResults) -> Iterator[RawResults]:
    batch, size = dict[Address, Result | None](), 0
    for address, result in sorted(results.items()):
        batch[address], size = result, size + (len(result.values) if result else 0)
        if size > _NUMBERS_A_GROUP:
            yield batch
            batch, size = {}, 0
    if batch:
        yield batch


def merge_raw(location: Location, later: RawResults | None = None) -> None:
    """For the driver only. The ``later`` results replace all others at their points."""
    merged, new = _groups(location)
    results = {address: each for name in new for address, each in _read(location, name).items()} | dict(later or {})
    for number, batch in enumerate(_in_batches(results), int(merged[-1]) + 1 if merged else 0):
        stored = packed(batch)
        for name in (f"{number}{_COPY}", str(number)):
            _write(location, name, stored)
    for name in new:
        location.delete_tree(f"{_GROUP}/{name}")


def read_raw(location: Location) -> RawResults:
    merged, new = _groups(location)
    return {address: each for name in merged + new for address, each in _read(location, name).items()}
