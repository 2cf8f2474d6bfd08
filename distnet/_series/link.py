"""The map from the series of a yes-or-no output to the probability of a yes.

It is called a *link*, as in a generalised linear model, though strictly it is the inverse of one.
"""

from typing import Literal, NamedTuple

import numpy as np

# An export limits the log-odds to this size, so that their exponential cannot overflow.
LARGEST_LOG_ODDS = 700.0


class Link(NamedTuple):
    """The map from a series' value to the probability of a yes. Its fields are stored as JSON.

    Under ``"logistic"``, the series is the log-odds. Under ``"clip"``, it follows the zeros and ones themselves, as it
    can at a step along one input, and only its overshoot is cut off.
    """

    kind: Literal["logistic", "clip"]
    is_random: bool  # whether runs at one point are known to differ

    def probability(self, values: np.ndarray) -> np.ndarray:
        """Return the probabilities for these values of the series."""
        if self.kind == "clip":
            return np.clip(values, 0.0, 1.0)
        from scipy.special import expit  # slow to load

        return np.asarray(expit(values))

    def slope(self, values: np.ndarray) -> np.ndarray:
        """Return the derivative of `probability`."""
        if self.kind == "clip":
            return ((values >= 0) & (values <= 1)).astype(float)
        return self.probability(values) * self.probability(-values)
