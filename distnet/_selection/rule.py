"""Searches whose functions cannot join a mix of polynomials, and that must beat it instead."""

import math

import numpy as np

from .cross_validation import Entry, root_mean_square

RIVALS = ("learned", "walsh")
_WALSH_MARGIN = 0.9  # the mix is flattered a little by the choice of its shares
_CLEAR_MARGIN = 0.7


def _beats(own: np.ndarray, other: np.ndarray, weights: np.ndarray) -> bool:
    """Of two sets of residuals: clearly; or, as under noise, by little but at many points."""
    gains = weights * (other**2 - own**2)
    clear = root_mean_square(own, weights) < _CLEAR_MARGIN * root_mean_square(other, weights)
    return clear or bool(gains.mean() * math.sqrt(len(gains)) > 3 * gains.std())


def winning_rival(rivals: list[Entry], floor: float, mixed: np.ndarray | None, weights: np.ndarray) -> Entry | None:
    """``mixed`` has the mix's residuals, if it has members left. ``floor`` is added to the learned search's."""
    learned, walsh = (next((each for each in rivals if each.member == name), None) for name in RIVALS)
    if learned:
        own = np.hypot(learned.residuals, floor)
        if (mixed is None or _beats(own, mixed, weights)) and not (walsh and _beats(walsh.residuals, own, weights)):
            return learned
    bar = math.inf if mixed is None else _WALSH_MARGIN * root_mean_square(mixed, weights)
    return walsh if walsh and root_mean_square(walsh.residuals, weights) < bar else None
