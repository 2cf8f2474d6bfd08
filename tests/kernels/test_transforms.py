import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import hadamard

from distnet._kernels.terms import compress
from distnet._kernels.walsh import nets
from distnet._kernels.walsh.fwht import fwht, spectrum
from tests.support import net_points, walsh


@pytest.mark.parametrize("m", range(12))
def test_fwht__is_the_hadamard_matrix(m):
    values = np.random.default_rng(m).normal(size=2**m)
    expected = hadamard(2**m) @ values
    fwht(values)
    np.testing.assert_allclose(values, expected, atol=1e-11)


@pytest.mark.parametrize("m", [12, 13, 14, 15, 16, 17, 19])
def test_fwht__equals_plain_butterflies_bit_for_bit(m):
    values = np.random.default_rng(m).normal(size=2**m)
    expected = values.copy()
    for stage in range(m):
        low, high = expected.reshape(-1, 2, 2**stage).transpose(1, 0, 2)
        expected = np.stack([low + high, low - high], axis=1).ravel()
    fwht(values)
    np.testing.assert_array_equal(values, expected)


@given(st.sampled_from([1, 3, 16, 300]), st.integers(0, 8191), st.integers(0, 8192))
def test_points_between__any_range_matches_the_definition(dim, start, length):
    net, stop = nets.draw_net(1, (0,), dim, 13, 60), min(8192, start + length)
    np.testing.assert_array_equal(nets.points_between(net, start, stop), net_points(net, stop)[start:])


def test_points__stay_strictly_inside_the_cube():
    net = np.array([[0], [2**64 - 1]], np.uint64)
    assert nets.points_between(net, 0, 2).ravel().tolist() == [2.0**-53, 1 - 2.0**-53]


def test_draw_net__longer_net_begins_with_the_shorter_and_has_only_its_digits():
    short, long = (nets.draw_net(5, (0, 2), 7, columns, 20) for columns in (8, 9))
    np.testing.assert_array_equal(long[:-1], short)
    assert np.bitwise_or.reduce(long, axis=None) == 2**64 - 2**44


@given(st.integers(0, 2**32))
def test_look_up__equals_the_direct_sum(seed):
    random = np.random.default_rng(seed)
    net, values = nets.draw_net(seed, (0,), 3, 6, 60), random.normal(size=64)
    indices, found = random.integers(0, 2**20, (40, 3)), np.empty(40)
    nets.look_up(spectrum(values), nets.codes_by_net(compress(indices), nets.digit_codes(net[None]), 1)[0], found)
    np.testing.assert_allclose(found, walsh(indices, net_points(net, 64)) @ values / 64, atol=1e-14)
