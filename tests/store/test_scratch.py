import numpy as np
import pytest

from distnet._errors import DamagedError
from distnet._store.location import Location
from distnet._store.scratch import Scratch, Slots, clear_scratch

RECORD = [np.arange(6, dtype=np.int32).reshape(2, 3).T, np.empty((0, 4)), np.array(2.5), np.ones(3, bool)]


@pytest.mark.parametrize("remote", [False, True])
def test_record__comes_back_whole_and_writable(remote, store):
    scratch = Scratch(Location(f"memory://{store.parent.name}" if remote else store), "fit").prepare()
    scratch.put(3, 1, RECORD)
    for found, expected in zip(scratch.get(3, 1), RECORD, strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)
        assert found.flags.writeable
    with pytest.raises(DamagedError, match="missing or damaged"):
        scratch.get(3, 2)


@pytest.mark.parametrize("dtype", [np.int8, np.int32, np.int64])
@pytest.mark.parametrize("bits", [3, 8, 9, 16, 17, 32, 33, 63])
def test_integers__take_the_room_that_most_need_and_come_back_whole(dtype, bits, store):
    limits = np.iinfo(dtype)
    largest = min(2**bits - 1, limits.max)
    integers = np.random.default_rng(bits).integers(0, largest, (100, 200), dtype, endpoint=True)
    integers[7, :4] = [-1, limits.min, limits.max, largest]
    record = [integers.T, *RECORD, integers[:, ::2]]
    scratch = Scratch(Location(store), "fit").prepare()
    scratch.put(0, 0, record)
    for found, expected in zip(scratch.get(0, 0), record, strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)
    width = np.min_scalar_type(largest).itemsize
    assert (store / "scratch/fit/c.0.0").stat().st_size < 30_000 * width + 2000


@pytest.mark.parametrize(
    "spoil", [lambda data: b"", lambda data: data[:-9], lambda data: data[:-9] + b"\7" + data[-8:]]
)
def test_damaged_record__is_made_again(spoil, store):
    scratch = Scratch(Location(store), "fit").prepare()
    scratch.put(0, 0, RECORD)
    assert len(scratch.ensure(0, 0, list)) == len(RECORD)
    path = store / "scratch/fit/c.0.0"
    path.write_bytes(spoil(path.read_bytes()))
    assert scratch.ensure(0, 0, list) == scratch.get(0, 0) == []


def test_discard__removes_only_its_own_records(store):
    slots = Slots(Scratch(Location(store), "fit").prepare(), 1, range(4))
    for slot in slots.addresses:
        slot.put(RECORD)
    slots.part(1, None, 2).discard()
    assert sorted(path.name for path in store.glob("scratch/fit/c.*")) == ["c.1.0", "c.1.2"]


@pytest.mark.parametrize(("records", "tasks"), [(100, 0), (700, 10)])
def test_clearing__gives_many_records_to_tasks(records, tasks, tmp_path):
    location, done = Location(tmp_path), []
    for slot in Slots(Scratch(location, "fit").prepare(), 1, range(records)).addresses:
        slot.put([np.zeros(1)])

    def run(given):
        done.extend(task() for task in given)
        assert not location.keys("scratch")

    clear_scratch(location, run)
    assert (len(done), list(tmp_path.iterdir())) == (tasks, [])
