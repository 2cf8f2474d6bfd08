"""Expected improvement, with the chance that the limits hold."""

import numpy as np
from scipy.special import erfcx, log_ndtr

from .._answers.optimum.descent import violations


def log_improvement(gains: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """The logarithm of the expected improvement, which keeps its slope where that is next to 0 (Ament et al. 2023)."""
    z = np.clip(gains / deviations, -1e4, 1e8)
    low = np.minimum(z, 0)
    tail = -(low**2) / 2 + np.log(1 / np.sqrt(2 * np.pi) + low * erfcx(-low / np.sqrt(2)) / 2)
    high = np.maximum(z, 0)
    return np.log(deviations) + np.where(
        z < 0, tail, np.log(high * np.exp(log_ndtr(high)) + np.exp(-(high**2) / 2) / np.sqrt(2 * np.pi))
    )


def greedy_batch(
    means: np.ndarray,
    covariances: dict[int, np.ndarray],
    best: float,
    taken: int,
    count: int,
    logs: np.ndarray,
    noise: float = 0.0,
) -> list[int]:
    """By expected improvement, as if the first ``taken`` points and each choice gave just what is expected of them."""
    left, chosen = {n: own.copy() for n, own in covariances.items()}, list[int]()
    floors = {n: 1e-10 * np.abs(own.diagonal()).max() + 1e-300 for n, own in left.items()}
    for turn in range(min(taken + count, len(means))):
        place = turn
        if turn >= taken:
            deviations = {n: np.sqrt(np.maximum(own.diagonal(), floors[n])) for n, own in left.items()}
            worth = logs + sum(log_ndtr(-means[:, n] / own) for n, own in deviations.items() if n)
            worth += log_improvement(best - means[:, 0], deviations[0]) if np.isfinite(best) else 0
            worth[[*range(taken), *chosen]] = -np.inf
            chosen.append(place := int(np.argmax(worth)))
        best = min(best, means[place, 0]) if violations(means[place]) <= 0 else best
        for n, own in left.items():
            sizes = np.sqrt(np.maximum(own.diagonal(), 0) + floors[n] + noise * (n == 0))
            own -= np.outer(column := np.clip(own[place] / sizes[place], -sizes, sizes), column)
    return chosen
