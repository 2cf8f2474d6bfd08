import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distnet._kernels.screening.ballots import cast_ballot
from distnet._kernels.screening.medians import column_medians
from distnet._kernels.screening.strips import SparseRows, addresses_of, list_strips
from distnet._kernels.screening.vote import count_votes, room_for_words
from distnet._kernels.term_order import sort_order
from distnet._kernels.term_table import Neighbours, first_occurrences
from distnet._kernels.terms import combine, compress


@pytest.mark.parametrize("rows", [1, 3, 5, 9, 25, 37, 65, 129])
def test_column_medians__equal_numpy(rows):
    table = np.round(np.random.default_rng(rows).normal(size=(rows, 101)), 1)
    np.testing.assert_array_equal(column_medians(table, absolute=False), np.median(table, axis=0))
    np.testing.assert_array_equal(column_medians(table, absolute=True), np.median(np.abs(table), axis=0))


@pytest.mark.parametrize(
    ("m", "voters", "count", "room"),
    [(1, 3, 5, 2), (3, 1, 5, 3), (5, 7, 5, 2), (9, 37, 5, 2), (8, 1023, 5, 2), (7, 5, 137, 70)],
)
def test_count_votes__equals_comparing_medians(m, voters, count, room):
    random = np.random.default_rng(m)
    spectra, cells = random.normal(size=(voters, 2**m)), random.integers(0, 2**m, (voters, 2, 64))
    lane_cells = random.integers(0, 2**m, (voters, 4))
    cast = [cast_ballot(*each, 0.67) for each in zip(spectra, cells, lane_cells.tolist(), strict=True)]
    addresses = np.zeros((2, 64, -(-voters // 8) * 8), np.uint32)
    addresses[:, :, :voters] = np.stack([each[1] for each in cast], axis=-1)
    ballots, starts = np.concatenate([own for own, _ in cast]), np.cumsum([0] + [len(own) for own, _ in cast[:-1]])
    stems, tips = (
        SparseRows(random.integers(0, 2, size, np.int32), random.integers(0, 256, size), None)
        for size in ((9, 2), (40, 1))
    )
    strips, both = (
        random.integers(0, (9, 25), (count, 2), np.int32),
        [addresses_of(own, addresses) for own in (stems, tips)],
    )
    votes = count_votes(ballots, starts, *both, strips, room_for_words(1, voters)[:, : 16 * room].copy())
    for (strip, n), word in np.ndenumerate(votes):
        stem, tip = strips[strip, 0], strips[strip, 1] + n
        entries = zip((*stems.inputs[stem], *tips.inputs[tip]), (*stems.values[stem], *tips.values[tip]), strict=True)
        own = [cells[:, j, d] for j, value in entries for d in range(8) if value >> d & 1]
        for lane in range(16):
            cell = np.bitwise_xor.reduce([*own, *(lane_cells[:, b] for b in range(4) if lane >> b & 1)])
            assert word >> lane & 1 == (np.median(np.abs(spectra[np.arange(voters), cell])) >= 0.67)


def test_list_strips__skips_a_stems_own_inputs_and_goes_on_where_it_stopped():
    runs = np.repeat([[0, 20], [1, 25], [2, 60]], [20, 5, 35], axis=0)
    stems, ranges, room = (
        np.array([[0], [1], [2]], np.int32),
        np.array([[3, 60], [4, 4], [0, 60]]),
        np.empty((4, 2), np.int32),
    )
    assert list_strips(stems, ranges, runs, 0, room) == (2, 4)
    assert room.tolist() == [[0, 20], [0, 36], [0, 52], [2, 0]]
    assert list_strips(stems, ranges, runs, 2, room) == (3, 1)
    assert room[0].tolist() == [2, 16]


@given(st.integers(0, 2**32))
def test_sparse_terms__behave_as_dense_rows(seed):
    random = np.random.default_rng(seed)
    first, second = random.integers(0, 3, (2, 60, 4))
    keys, rows = random.integers(0, 3, 60).astype(float), first.tolist()
    np.testing.assert_array_equal(combine(compress(first), compress(second), xor=True).dense(4), first ^ second)
    np.testing.assert_array_equal(combine(compress(first), compress(second), xor=False).dense(4), first + second)
    pairs = random.integers(0, 60, (20_000, 2))
    many = combine(compress(first), compress(second), pairs, xor=True).take(np.arange(20_000)[::-1])
    np.testing.assert_array_equal(
        many.stretch(5, 19_000).dense(4), (first[pairs[:, 0]] ^ second[pairs[:, 1]])[::-1][5:19_000]
    )
    assert first[sort_order(compress(first), keys)].tolist() == [row for _, row in sorted(zip(keys, rows, strict=True))]
    assert first_occurrences(compress(first)).tolist() == [rows.index(row) for row in rows]


def test_neighbour_sizes__mean_and_least_of_each_kind():
    known, terms = compress(np.array([[1, 3], [2, 2], [2, 0]])), compress(np.array([[2, 3]]))
    found = Neighbours(known, np.array([4.0, 6.0, 8.0])).sizes(terms, (terms.values - 1)[None])
    assert found.ravel().tolist() == [5, 4, 4, 0]


@pytest.mark.parametrize("digits", [1, 7, 20, 62])
def test_sort_order__is_lexicographic_past_the_packed_prefix(digits):
    random = np.random.default_rng(digits)
    choices = np.append(0, random.integers(1, 2**digits, 3))
    rows = choices[random.integers(0, 4, (500, 9)) * (random.random((500, 9)) < 0.9)]
    rows[:250, :6] = rows[0, :6]
    assert rows[sort_order(compress(rows))].tolist() == sorted(rows.tolist())
