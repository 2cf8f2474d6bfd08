"""The errors of a search, level by level."""

_WILD_RATIO = 20  # of the error on new points to that on fitted ones; worth 10,000 times on Franke1 at 16,384 runs


class LearningCurve:
    def __init__(self) -> None:
        self.held_out: list[float] = []  # of each level's series, on the points that the next level adds
        self.fitted: list[float] = []  # of each level's series, estimated from its own residual

    @property
    def went_wild(self) -> bool:
        """The last series fits its own points far better than new ones."""
        return bool(self.held_out) and self.held_out[-1] > _WILD_RATIO * self.fitted[-1]

    def projected_error(self, levels: int, best_rate: float) -> float:
        """The error that the search has reached, if it has finished, or else the least it can hope for.

        The last level has no test: the one before is scaled by the progress that the residual shows.
        """
        if not self.held_out:
            return 0.0
        if len(self.fitted) == levels:
            return self.held_out[-1] * self.fitted[-1] / self.fitted[-2]
        return min(self.held_out[-1], self.fitted[-1]) * 2 ** (-best_rate * (levels - len(self.held_out)))
