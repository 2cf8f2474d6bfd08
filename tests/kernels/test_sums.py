import numpy as np
import pytest
from numpy.polynomial.legendre import legval

from distnet._kernels.domain import first_outside
from distnet._kernels.polynomial import polynomial_sum
from distnet._kernels.terms import compress, offsets_of
from distnet._kernels.walsh import nets, walsh_cells
from distnet._kernels.walsh.fwht import spectrum
from distnet._kernels.walsh.walsh_sum import group_terms, walsh_sum
from distnet._problem.marginals import Bounds
from distnet._series.families import family_for
from tests.support import net_points, walsh


@pytest.mark.parametrize("terms", [1, 8, 33, 500])
def test_walsh_sum__equals_the_definition_whatever_the_batch(terms):
    random = np.random.default_rng(terms)
    indices, coefficients, points = (
        random.integers(0, 2**30, (terms, 3)),
        random.normal(size=terms),
        random.random((300, 3)),
    )
    groups, words = group_terms(compress(indices), coefficients), (points.T * 2.0**64).astype(np.uint64)
    many, few = np.zeros(300), np.zeros(5)
    walsh_sum(groups, np.ascontiguousarray(words), many)
    walsh_sum(groups, np.ascontiguousarray(words[:, :5]), few)
    np.testing.assert_allclose(many, coefficients @ walsh(indices, points), atol=1e-12)
    np.testing.assert_array_equal(few, many[:5])


@pytest.mark.parametrize(("real", "tolerance"), [(np.float64, 1e-9), (np.float32, 0.1)])
def test_polynomial_kernels__equal_the_dense_matrix(real, tolerance):
    random = np.random.default_rng(0)
    degrees = random.integers(0, 5, (90, 4)) * (random.random((90, 4)) < 0.5)
    points, coefficients, weights = random.uniform(-1, 1, (4, 128)), random.normal(size=90), random.normal(size=128)
    matrix = np.array(
        [
            np.prod([legval(t, np.eye(5)[n]) * np.sqrt(2 * n + 1) for t, n in zip(points, row, strict=True)], axis=0)
            for row in degrees
        ]
    )
    layout = polynomial_sum.lay_out(compress(degrees), np.arange(4), [family_for(Bounds(0, 1)).recurrence] * 4)
    np.testing.assert_allclose(polynomial_sum.basis_matrix(layout, points), matrix, atol=1e-12)
    points = points.astype(real)
    found = polynomial_sum.polynomial_sum(layout, coefficients, points)
    np.testing.assert_allclose(found, coefficients @ matrix, atol=tolerance / 100)
    for power in (1, 2):
        found = polynomial_sum.polynomial_moments(layout, weights.astype(real), points, power == 2)
        np.testing.assert_allclose(found, matrix**power @ weights, atol=tolerance / 100)


def test_walsh_cells__equal_sums_over_points_of_unequal_nets():
    random, sizes = np.random.default_rng(1), np.array([32] * 3 + [16] * 5)
    drawn = np.stack([nets.draw_net(3, (r,), 2, 9, 64) for r in range(8)])
    indices, coefficients = random.integers(0, 64, (20, 2)), random.normal(size=20)
    codes = nets.term_codes(compress(indices), nets.digit_codes(drawn))
    place = offsets_of(sizes)[:-1].astype(np.uint32), sizes.astype(np.uint32) - 1
    points = [net_points(net, size) for net, size in zip(drawn, sizes, strict=True)]
    values = [coefficients @ walsh(indices, each) for each in points]
    cells, gathered = np.zeros(sizes.sum()), np.empty(20)
    walsh_cells.scatter(codes, *place, coefficients, cells)
    np.testing.assert_allclose(cells, np.concatenate([spectrum(each) for each in values]), atol=1e-13)
    cells *= np.repeat(sizes, sizes)
    walsh_cells.gather(codes, *place, cells, gathered)
    np.testing.assert_allclose(gathered, walsh(indices, np.vstack(points)) @ np.concatenate(values), atol=1e-11)
    direct = walsh(indices[4] ^ indices[2:], np.vstack(points)) @ np.concatenate(values)
    pairs, sums = walsh_cells.screen_products(codes, codes, np.array([[4, 2, 20]]), *place, cells, 30.0)
    assert 0 < len(pairs) < 18
    assert pairs.tolist() == [[4, 2 + k] for k in np.flatnonzero(np.abs(direct) >= 30)]
    np.testing.assert_allclose(sums[:, 0], direct[np.abs(direct) >= 30])


@pytest.mark.parametrize("least", [0.0, 5e-324, 0.01, 1.0, 8.0, 300.0, np.inf])
@pytest.mark.parametrize("kind", ["normal", "heavy", "rounded down"])
def test_screen_products__loses_no_pair_to_rounding(kind, least):
    random = np.random.default_rng(5)
    cells = {
        "normal": random.normal(size=512),
        "heavy": random.standard_cauchy(512),
        "rounded down": random.choice([7.499, 8.499, 8.499], 512) / 64,  # sums close to 1, all off one way
    }[kind]
    left, right = (random.integers(0, 2 ** (32 - (kind == "rounded down")), (60, 8), np.uint32) for _ in range(2))
    starts, masks = 64 * np.arange(8, dtype=np.uint32), np.full(8, 63, np.uint32)
    codes = left[:, None] ^ right
    signed = np.where(codes >> 31, -1, 1) * cells[starts + (codes & masks)]
    kept = np.abs(signed.sum(axis=2)) >= least
    ranges = np.column_stack([np.arange(60), np.zeros(60, int), np.full(60, 60)])
    pairs, sums = walsh_cells.screen_products(left, right, ranges, starts, masks, cells, least)
    np.testing.assert_array_equal(pairs, np.argwhere(kept))
    expected = np.column_stack([signed[kept].sum(axis=1), signed[kept].std(axis=1, ddof=1) * 8**0.5])
    np.testing.assert_allclose(sums, expected, atol=1e-12)


@pytest.mark.parametrize(("value", "expected"), [(0.0, 12), (1.0, 12), (-1e-300, 7), (np.nan, 7), (np.inf, 7)])
def test_first_outside__finds_the_coordinate(value, expected):
    points = np.full((4, 3), 0.5)
    points[2, 1] = value
    assert first_outside(points, np.zeros(3), np.ones(3)) == expected
