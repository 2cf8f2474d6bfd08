import json

import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from zarr.codecs import Crc32cCodec, ZstdCodec

from distnet._errors import DamagedError
from distnet._store.arrays import Array, ArrayLayout
from distnet._store.chunk_files import ChunkFiles
from distnet._store.location import Location

AXES = {"a": 5, "b": 11}


def along(length):
    return st.integers(0, length - 1) | st.builds(slice, st.integers(0, length + 2), st.integers(0, length + 2))


SELECTIONS = st.just(...) | along(5) | st.tuples(along(5), along(11))


@given(st.lists(st.tuples(SELECTIONS, st.booleans()), max_size=4), SELECTIONS, st.booleans())
def test_chunk_files__and_zarr_read_each_others_writes(tmp_path_factory, writes, selection, compressed):
    array = Array.create(Location(tmp_path_factory.mktemp("s")), "x", ArrayLayout(AXES, (2, 4), compressed=compressed))
    assert isinstance(array._chunks, ChunkFiles)
    expected, generator = np.full((5, 11), np.nan), np.random.default_rng(0)
    for place, by_zarr in writes:
        expected[place] = values = generator.random(np.shape(expected[place]))
        if not by_zarr:
            array.write(place, values)
        elif values.size:
            array.zarr[place] = values
    np.testing.assert_array_equal(array.zarr[...], expected)
    np.testing.assert_array_equal(array.read(selection), expected[selection], strict=True)


@pytest.mark.parametrize("spoil", [lambda data: b"", lambda data: data[:-9], lambda data: b"\1" + data[1:]])
def test_damaged_chunk__is_noticed_and_can_be_replaced(spoil, store):
    array = Array.create(Location(store), "x", ArrayLayout(AXES, (2, 4)))
    array.write(..., np.ones((5, 11)))
    (store / "x/c.2.2").write_bytes(spoil((store / "x/c.2.2").read_bytes()))
    with pytest.raises(DamagedError):
        array.read()
    array.write((4, slice(8, 11)), np.ones(3))
    assert array.read().sum() == 55


def test_array_encoded_by_another_tool__is_read_through_zarr(store):
    zarr.create_array(store, name="x", data=np.arange(7.0), chunks=(3,))
    np.testing.assert_array_equal(Array(Location(store), "x").read(), np.arange(7.0))


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize(("dtype", "fill"), [("float64", np.nan), ("float32", 0), ("uint8", 0), ("int64", -1)])
def test_metadata__is_what_zarr_would_write(dtype, fill, compressed, store):
    zarr.create_array(
        store,
        name="theirs",
        shape=(5, 11),
        chunks=(2, 4),
        dtype=dtype,
        fill_value=fill,
        compressors=[ZstdCodec(level=1)] * compressed + [Crc32cCodec()],
        dimension_names=list(AXES),
        chunk_key_encoding={"name": "default", "separator": "."},
    )
    Array.create(Location(store), "ours", ArrayLayout(AXES, (2, 4), dtype, fill, compressed))
    ours, theirs = (json.loads((store / name / "zarr.json").read_text()) for name in ("ours", "theirs"))
    assert ours == theirs


@pytest.mark.parametrize("text", ["", "[]", "3", "null", "{}", '{"zarr_format": 3, "node_type": "group"}', "\xff"])
def test_damaged_metadata__is_noticed_and_replaced(text, store):
    Array.create(Location(store), "x", ArrayLayout(AXES, (2, 4))).write(..., np.ones((5, 11)))
    (store / "x/zarr.json").write_text(text, encoding="latin-1")
    with pytest.raises(DamagedError):
        Array(Location(store), "x")
    assert Array.ensure(Location(store), "x", ArrayLayout(AXES, (2, 4))).read().sum() == 55


def test_large_compressed_array__is_written_whole(store):
    data = np.arange(3_000_000)
    Array.create(Location(store), "x", ArrayLayout({"a": len(data)}, (1 << 18,), "int64", 0, True)).write(..., data)
    np.testing.assert_array_equal(zarr.open_array(store / "x")[:], data)
