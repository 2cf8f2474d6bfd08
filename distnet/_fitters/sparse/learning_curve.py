"""The errors of a search level by level, from which its final error is projected.

A *level* is a prefix of the runs, twice as long as the one before. The sparse search fits each in turn, and the runs
that the next level adds then test that fit.
"""

# A series with so many times more error at new points than at fitted ones spikes between them. Chosen by trial.
_WILD_RATIO = 20


class LearningCurve:
    """Two lists of scaled root mean square errors, to which a search appends as it ends each level."""

    def __init__(self) -> None:
        self.held_out: list[float] = []  # of each level's series, on the points that the next level adds
        self.fitted: list[float] = []  # of each level's series, estimated from its own residual

    @property
    def went_wild(self) -> bool:
        """Whether the last series fits its own points far better than new ones."""
        return bool(self.held_out) and self.held_out[-1] > _WILD_RATIO * self.fitted[-1]

    def projected_error(self, levels: int, best_rate: float) -> float:
        """Return the error that a search of so many `levels` has reached, or else the least that it can hope for.

        Each level that is left may halve the error `best_rate` times.
        The last level has no test: the one before is scaled by the progress that the residual shows.
        """
        if not self.held_out:
            return 0.0
        if len(self.fitted) == levels:
            return self.held_out[-1] * self.fitted[-1] / self.fitted[-2]
        doublings_left = levels - len(self.held_out)
        return min(self.held_out[-1], self.fitted[-1]) * 2 ** (-best_rate * doublings_left)
