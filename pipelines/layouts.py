"""Ways in which the runs of a real table lie. Each gives about ``rows`` points of the unit cube."""

import numpy as np


def spread(rng, dim, rows):
    return rng.random((rows, dim))


def twins(rng, dim, rows):
    """Every run is listed a second time, with other rounding."""
    once = rng.random((rows // 2, dim))
    return np.concatenate([once, (once + rng.normal(0, 1e-4, once.shape)).clip(0, 1)])


def differences(rng, dim, rows):
    """A few gradients, by forward steps."""
    bases = rng.uniform(0, 0.98, (max(16, 6 * rows // 5 // (dim + 1)), dim))
    return np.array([base + step for base in bases for step in np.eye(dim + 1, dim) / 100])


def cluster(rng, dim, rows):
    """A search that explored for a while and then converged."""
    explored, optimum = rng.random((3 * rows // 10, dim)), rng.uniform(0.3, 0.7, dim)
    return np.concatenate([explored, rng.normal(optimum, 0.03, (rows - len(explored), dim)).clip(0, 1)])


def sweep(rng, dim, rows, loads=5):
    """The first input is a load, through which every design is taken."""
    designs = rng.random((rows // loads, dim - 1))
    return np.array([[load, *design] for design in designs for load in np.linspace(0, 1, loads)])


def half_range(rng, dim, rows):
    """The first two ranges were narrower when the runs were made."""
    return rng.random((rows, dim)) * np.where(np.arange(dim) < 2, 0.6, 1)


def filtered(rng, dim, rows):
    """Only points that meet a constraint were run."""
    drawn = rng.random((4 * rows, dim))
    return drawn[drawn[:, :2].sum(axis=1) < 1][:rows]


def long_sweep(rng, dim, rows):
    return sweep(rng, dim, rows, rows // 10)[:, ::-1]


def saltelli(rng, dim, rows):
    """Pairs of points, and the first with one input of the second."""
    pairs = rng.random((max(12, rows // (dim + 2)), 2, dim))
    taken = np.vstack([np.zeros(dim), np.eye(dim), np.ones(dim)]) > 0
    return np.concatenate([np.where(taken, second, first) for first, second in pairs])


def paths(rng, dim, rows):
    """States that were logged along a few straight ways."""
    starts, ends = rng.random((2, 10, 1, dim))
    return (starts + (ends - starts) * np.linspace(0, 1, rows // 10)[:, None]).reshape(-1, dim)


def bell(rng, dim, rows):
    """Most runs are near the nominal point."""
    return rng.normal(0.5, 0.15, (rows, dim)).clip(0.001, 0.999)


def levels(rng, dim, rows):
    """Part of a factorial design."""
    return rng.choice(np.linspace(0.05, 0.95, 4), (rows, dim)) if dim > 2 else sweep(rng, dim, 25)


def sphere(rng, dim, rows):
    """The first three inputs are a direction."""
    points = rng.random((rows, dim))
    directions = rng.normal(size=(rows, min(dim, 3)))
    points[:, :3] = 0.5 + directions / np.linalg.norm(directions, axis=1, keepdims=True) / 2
    return points


def derived(rng, dim, rows):
    """The last input was computed from the first and the one before it."""
    points = rng.random((rows, dim))
    points[:, -1] = points[:, 0] * points[:, -2]
    return points


def shares(rng, dim, rows):
    """The first three inputs add up to 1."""
    points = rng.random((rows, dim))
    points[:, :3] = rng.dirichlet(np.ones(min(dim, 3)), rows)
    return points


def two_levels(rng, dim, rows, count=2):
    """Up to four inputs were only set to their bounds."""
    points = rng.random((rows, dim))
    coarse = min(dim - 1, 4)
    points[:, :coarse] = rng.choice(np.linspace(0, 1, count), (rows, coarse))
    return points


def three_levels(rng, dim, rows):
    return two_levels(rng, dim, rows, 3)


UNEVEN = twins, differences, cluster, sweep, half_range, filtered
FURTHER = long_sweep, saltelli, paths, bell, levels
ON_SURFACES = sphere, derived, shares, two_levels, three_levels
