"""Importance sampling of a rare event from a mixture of normal distributions, in independent normal scores.

Subset simulation finds the event's parts. Normal distributions around them then give a sample whose error falls much
faster than that of the chains, since it can be a scrambled Sobol' net.

The event is where a function of the scores, its *height*, is above 0. With the standard normal density ``p``, and
``n_k`` points from the component with the density ``q_k``, a point has the weight ``p(z) / sum_k n_k q_k(z)``.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ..._problem.copula import normal_net
from .subset_simulation import CHAIN_LENGTH, Height, last_level

# These constants were chosen by trial, unless a comment derives them.

# The most normal distributions around one event.
_MOST_CENTRES = 12
# The points within the event that each of them needs.
_POINTS_PER_CENTRE = 16
# The rounds of k-means. Rough clusters will do, since the weights are right for any centres.
_K_MEANS_ROUNDS = 5
# With more inputs than this, centres keep to the directions in which the height changes.
_FEW_INPUTS = 12
# Those directions come from the slopes at so many points.
_SLOPE_POINTS = 12
# The step of the finite differences, in standard deviations.
_SLOPE_STEP = 0.5
# A direction counts if its singular value is at least this share of the largest.
_LEAST_SLOPE_SHARE = 0.2
# Where all of many inputs matter, slopes are dear. They are taken at so many points in a round.
_DENSE_SLOPE_POINTS = 3
# The most of those rounds.
_DENSE_ROUNDS = 6
# The share of a sample that follows the inputs' own distribution, which bounds the weights.
_PLAIN_SHARE = 0.125


def _slopes(height: Height, points: np.ndarray) -> np.ndarray:
    """Return the height's ``(points, inputs)`` slopes, up to a common factor."""
    dim = points.shape[1]
    steps = _SLOPE_STEP * np.eye(dim + 1, dim)  # one along each input, and a last one that stays at the point
    heights = np.array([height(point + steps) for point in points])
    return np.asarray(np.nan_to_num(heights[:, :-1] - heights[:, -1:], posinf=0, neginf=0))


def _some_of(points: np.ndarray, count: int) -> np.ndarray:
    return points[:: math.ceil(len(points) / count)]


def _without_radial_part(slopes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Take out of slopes what a multiple of the squared distance from the origin would give them."""
    offsets = points - points.mean(axis=0)
    curvature = np.sum(slopes * offsets) / (np.sum(offsets**2) + 1e-300)
    return np.asarray(slopes - curvature * (points + _SLOPE_STEP / 2))  # each difference is centred half a step on


def _active_directions(slopes: np.ndarray) -> np.ndarray:
    """Return orthonormal rows that span some slopes of a height: its active subspace."""
    slopes = slopes / (np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300)
    _, singular_values, directions = np.linalg.svd(slopes, full_matrices=False)
    return np.asarray(directions[singular_values >= _LEAST_SLOPE_SHARE * singular_values[0]])


def _dense_directions(height: Height, points: np.ndarray) -> np.ndarray:
    """Return the active subspace from as few slopes as will do.

    A part of the event that it lacks lies near the origin within it. So each round adds the slopes at the points that
    are nearest there, until those bring no new direction.
    """
    probed = _some_of(points, _DENSE_SLOPE_POINTS)
    slopes = _slopes(height, probed)
    directions = _active_directions(_without_radial_part(slopes, probed))
    for _ in range(_DENSE_ROUNDS - 1):
        nearest_first = np.argsort(np.sum((points @ directions.T) ** 2, axis=1), kind="stable")
        further = _some_of(points[nearest_first[: len(points) // _POINTS_PER_CENTRE + 1]], _DENSE_SLOPE_POINTS)
        probed = np.vstack([probed, further])
        slopes = np.vstack([slopes, _slopes(height, further)])
        earlier_count = len(directions)
        directions = _active_directions(_without_radial_part(slopes, probed))
        if len(directions) <= earlier_count:
            break
    return directions


def _clusters(points: np.ndarray) -> np.ndarray:
    """Return ``(clusters, points)`` memberships by k-means.

    It starts from the points that are farthest apart, so that a small part of the event gets a cluster too.
    """
    first = [0]
    gaps = np.full(len(points), np.inf)
    while len(first) < min(_MOST_CENTRES, len(points) // _POINTS_PER_CENTRE):
        gaps = np.minimum(gaps, np.sum((points - points[first[-1]]) ** 2, axis=1))
        first.append(int(np.argmax(gaps)))
    centres = points[first]
    for _ in range(_K_MEANS_ROUNDS):
        nearest = np.argmin(np.sum(centres**2, axis=1) - 2 * points @ centres.T, axis=1)
        members = nearest == np.unique(nearest)[:, None]
        centres = members @ points / members.sum(axis=1, keepdims=True)
    return np.asarray(members)


class Mixture(NamedTuple):
    """A mixture of normal distributions, each with the same variance in all directions."""

    centres: np.ndarray  # (components, inputs)
    shares: np.ndarray  # (components,), which add up to 1
    deviation: float = 1.0  # of all components but the first

    @classmethod
    def around(cls, points: np.ndarray, height: Height) -> "Mixture":
        """Cover these points within an event.

        Among many inputs, the scatter of a centre would ruin the weights. So it keeps to the active directions, and
        beside those to the coordinates that stand out from that scatter.
        """
        dim = points.shape[1]
        directions = np.eye(dim)
        if dim > _FEW_INPUTS:
            directions = _active_directions(_slopes(height, _some_of(points, _SLOPE_POINTS)))
        members = _clusters(points @ directions.T)
        counts = members.sum(axis=1)
        means = members @ points / counts[:, None]
        centres = means @ directions.T @ directions
        # A mean of n chains has a variance of about 1 / n, and the largest of its squared errors is 2 log(dim) / n.
        # A coordinate stands out from twice that on.
        scatter = 4 * math.log(dim) / np.maximum(counts / CHAIN_LENGTH, 1)
        centres = np.where((means - centres) ** 2 > scatter[:, None], means, centres)
        # Half of the sample is shared by the clusters' sizes and half equally, so that a small one is sampled too.
        shares = (counts / len(points) + 1 / len(counts)) / 2
        return cls(centres, shares)

    @classmethod
    def around_dense(cls, points: np.ndarray, height: Height) -> "Mixture":
        """Cover these points within an event that depends on all of many inputs.

        Beside a few directions, such points may share their distance from the origin, as in an event on a sum of
        squares. That distance sets the components' variance.
        """
        dim = points.shape[1]
        directions = _dense_directions(height, points)
        along = points @ directions.T
        members = _clusters(along)
        counts = members.sum(axis=1)
        centres = members @ along / counts[:, None] @ directions
        variance = np.sum((points - along @ directions) ** 2) / len(points) / (dim - len(directions))
        return cls(centres, (counts / len(points) + 1 / len(counts)) / 2, math.sqrt(variance))

    @classmethod
    def mixed(cls, parts: list["Mixture"]) -> "Mixture":
        """Join these in equal shares, beside the inputs' own distribution. All take the first one's variance."""
        centres = np.vstack([np.zeros_like(parts[0].centres[:1]), *(part.centres for part in parts)])
        shares = np.concatenate([part.shares for part in parts]) * (1 - _PLAIN_SHARE) / len(parts)
        return cls(centres, np.append(_PLAIN_SHARE, shares), parts[0].deviation)

    @classmethod
    def covering(
        cls, height: Height, dim: int, level_points: int, rng: np.random.Generator, is_dense: bool = False
    ) -> "Mixture":
        """Search for an event with levels of this size, and cover it. If it `is_dense`, all of many inputs matter."""
        level = last_level(height, normal_net(dim, level_points, rng), rng)
        around = cls.around_dense if is_dense else cls.around
        return cls.mixed([around(level.highest, height)])

    def sample(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return scores, and weights whose sum within any event is its probability.

        Each centre gets a stretch of one net. The weights follow the balance heuristic (Veach and Guibas 1995).
        """
        stretch_ends = np.round(np.cumsum(self.shares) * count)
        counts = np.diff(stretch_ends, prepend=0).astype(int)
        dim = self.centres.shape[1]
        scores = normal_net(dim, count, rng)
        scores[counts[0] :] *= self.deviation
        scores += np.repeat(self.centres, counts, axis=0)
        # The density of a component with the centre c, over that of the standard normal, is exp(z.c - c.c / 2).
        log_ratios = scores @ self.centres.T - np.sum(self.centres**2, axis=1) / 2
        if self.deviation != 1:
            precision = self.deviation**-2
            by_radius = (1 - precision) * np.sum(scores**2, axis=1) / 2 - dim * math.log(self.deviation)
            log_ratios[:, 1:] = precision * log_ratios[:, 1:] + by_radius[:, None]
        return scores, np.exp(-logsumexp(log_ratios, axis=1, b=counts))
