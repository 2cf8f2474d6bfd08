"""Probabilities and quantiles of the runs of a yes-or-no output. A run is 0 or 1, so both follow from the mean."""

import numpy as np

from ..._emulators.emulator import Interval


def outcome_probability(share_of_yes: Interval, above: np.ndarray, below: np.ndarray) -> Interval:
    """Return the probability that a run lies strictly between these limits."""
    counts_yes = (above < 1) & (below > 1)
    counts_no = (above < 0) & (below > 0)

    def probability(share: np.ndarray) -> np.ndarray:
        """Return the probability of the outcomes that count, if this share of the runs is a yes."""
        return np.where(counts_no, 1 - share * ~counts_yes, share * counts_yes)

    value, *ends = map(probability, share_of_yes)
    return Interval(value, np.minimum(*ends), np.maximum(*ends))


def outcome_quantile(share_of_yes: Interval, level: float) -> Interval:
    """Return a quantile of the runs, which is 1 if fewer than this share of them are a no."""
    return Interval(*((1 - share < level).astype(float) for share in share_of_yes))


def limits_on_probability(above: np.ndarray, below: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Turn limits on a run into limits on the probability of a yes, which its likelier answer meets alike."""
    excludes_no = (above >= 0) & (above < 1)
    excludes_yes = (below > 0) & (below <= 1)
    return np.where(excludes_no, 0.5, above), np.where(excludes_yes, 0.5, below)
