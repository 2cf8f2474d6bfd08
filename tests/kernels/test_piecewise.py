import numpy as np
from numpy.polynomial import legendre

from distnet._kernels.polynomial.piecewise import piecewise_values, polynomial_table, prefix_costs, recurrence_for
from distnet._series.families import _lanczos


def legendre_table(degree, t):
    return legendre.legvander(t, degree).T * np.sqrt(2 * np.arange(degree + 1) + 1)[:, None]


def test_recurrence__of_the_uniform_distribution_gives_legendre():
    nodes, weights = legendre.leggauss(40)
    t = np.linspace(-1, 1, 9)
    np.testing.assert_allclose(
        polynomial_table(recurrence_for(nodes, weights / 2, 12), t), legendre_table(12, t), atol=1e-12
    )


def test_piecewise_values__are_each_pieces_polynomial():
    random, (nodes, weights) = np.random.default_rng(0), legendre.leggauss(40)
    edges, anchors = np.array([-0.4, 0.5]), np.array([[-1.0, 1], [0, 0], [1, -1]])
    coefficients, t = random.normal(size=(3, 3, 6)), np.append(random.uniform(-1, 1, 700), [-1, -0.4, 0.5, 1])
    found = piecewise_values(edges, anchors, np.array([recurrence_for(nodes, weights / 2, 5)] * 3), coefficients, t)
    own = [coefficients[:, n] @ legendre_table(5, s) for n, s in enumerate([(1 + t) ** 0.25, t, (1 - t) ** 0.25])]
    np.testing.assert_allclose(found, np.where(t < -0.4, own[0], np.where(t < 0.5, own[1], own[2])), atol=1e-11)


def test_prefix_costs__are_those_of_separate_fits():
    rows = np.random.default_rng(1).normal(size=(30, 5))
    rows[:, -1] += 3 * rows[:, 1]

    def cost(count, width):
        design, target = rows[:count, :width], rows[:count, -1]
        return np.sum((target - design @ np.linalg.lstsq(design, target)[0]) ** 2) + 0.7 * width

    expected = [min(cost(count, width) for width in range(1, 5)) for count in range(1, 31)]
    np.testing.assert_allclose(prefix_costs(rows, 0.7), [0, *expected], atol=1e-10)


def test_recurrence_up_to_the_last_degree__needs_lanczos():
    """Against Gram's polynomials, which belong to evenly spaced points."""
    nodes, degrees = np.arange(61.0), np.arange(60.0)
    weights = np.full(61, 1 / 61)
    exact = (degrees + 1) / 2 * np.sqrt((61**2 - (degrees + 1) ** 2) / (4 * (degrees + 1) ** 2 - 1))
    np.testing.assert_allclose(_lanczos(nodes, weights, 60)[:, 1], exact, rtol=1e-12)
    assert np.abs(recurrence_for(nodes, weights, 60)[:, 1] / exact - 1).max() > 1e-4
