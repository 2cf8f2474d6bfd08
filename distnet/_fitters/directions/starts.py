"""First guesses of a further direction, from the residual of the present ones.

Where the model slopes along the new direction, the residual is correlated with its features, perhaps times a function
of the present directions. Where the model is symmetric along it, only second moments show it: the guess is then a
principal Hessian direction (Li 1992), the leading eigenvector of ``mean(residual * z z')`` for the features ``z``.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .groups import Group, Kind, PatternRange, octaves
from .model import RidgeModel

# Residuals are clipped at so many standard deviations, or a few runs would decide the eigenvector.
_LARGEST_RESIDUAL = 3.0
# An eigenvalue counts from this share of the largest that noise alone would give.
_NOISE_SHARE = 0.9
# The log evidence that an eigenvector must bring, since several subspaces are tried.
_EIGENVECTOR_COST = 3.0
# The fewest waves or leading inputs among which an eigenvector is sought.
_SMALLEST_SUBSPACE = 4


class Start(NamedTuple):
    gain: float  # roughly the log evidence for it
    groups: list[Group]


def _from_correlations(model: RidgeModel, slopes: np.ndarray) -> Iterator[Start]:
    """Guess the direction along which the profile would have these ``(n,)`` slopes, up to a factor."""
    offers = model.offers(model.count, slopes)
    if not offers:
        return
    best = offers[0].span
    offers = [offer for offer in offers if offer.span.bank == best.bank and offer.span.order == best.order]
    groups = []
    for offer in offers:
        group = offer.as_group(model.count, model.runs.tables[best.bank].shape[1])
        columns = model.runs.columns(group)
        precisions = slopes**2 @ columns**2 + model.noise_variance / group.variance
        groups.append(replace(group, weights=(slopes * model.residuals) @ columns / precisions))
    yield Start(sum(offer.gain for offer in offers), groups)


def _from_second_moments(model: RidgeModel) -> Iterator[Start]:
    """Yield the principal Hessian direction among all inputs, the first ones, and the longest waves along them.

    In a subspace of ``m`` patterns, noise gives eigenvalues up to about ``2 sqrt(c) + b c``, for ``c = m / n``. The
    factor ``b`` rises from 1.5 to the largest residual as the runs get few. So a smooth direction shows among the long
    waves with far fewer runs.
    """
    table = model.runs.tables[0]
    run_count, width = table.shape
    residuals = np.clip(model.residuals / (model.residuals.std() + 1e-300), -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
    residuals = (residuals - residuals.mean()) / (residuals.std() + 1e-300)
    moments = (table.T * residuals) @ table / run_count

    subspaces: list[tuple[Kind, int]] = [("all", width)]
    for _, stop in octaves(width)[:-1]:
        if stop >= _SMALLEST_SUBSPACE:
            subspaces += [("waves", stop), ("stretch", stop)]
    for kind, size in subspaces:
        patterns = PatternRange(0, kind, 0, size).patterns(width)
        eigenvalues, eigenvectors = linalg.eigh(patterns.T @ moments @ patterns, check_finite=False)
        largest = int(np.argmax(np.abs(eigenvalues)))
        ratio = size / run_count
        slope = _LARGEST_RESIDUAL * (0.5 + ratio) / (1 + ratio)
        noise = _NOISE_SHARE * (2 * math.sqrt(ratio) + slope * ratio)
        gain = run_count / 8 * (eigenvalues[largest] ** 2 - noise**2) - _EIGENVECTOR_COST
        if gain <= 0:
            continue
        groups = []
        for start, stop in [(0, size)] if kind == "all" else octaves(size):
            weights = eigenvectors[start:stop, largest]
            variance = float(np.mean(weights**2)) + 1e-12
            groups.append(
                Group(model.count, PatternRange(0, kind, start, stop), patterns[:, start:stop], variance, weights)
            )
        yield Start(gain, groups)


def starts(model: RidgeModel) -> list[Start]:
    """Return the guesses of a further direction, the most promising first."""
    slope_guesses = [np.ones(model.runs.count)]
    for sums, slopes in zip(model.sums, model.slopes, strict=True):
        slope_guesses += [sums, sums**2 - 1, slopes / (math.sqrt(np.mean(slopes**2)) + 1e-300)]
    guesses = [start for slopes in slope_guesses for start in _from_correlations(model, slopes)]
    guesses += _from_second_moments(model)
    return sorted(guesses, key=lambda start: -start.gain)
