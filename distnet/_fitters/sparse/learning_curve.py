"""The errors of a search, level by level."""

from .space import Measured

_WILD_RATIO = 20  # of the error on new points to that on fitted ones


class LearningCurve:
    def __init__(self) -> None:
        self.held_out: list[float] = []  # of each level's series, on the points that the next level adds
        self.fitted: list[float] = []  # of each level's series, estimated from its own residual

    def record_test(self, before: Measured, after: Measured) -> None:
        """One series, measured on a level and then on the next."""
        self.held_out.append(after.error_since(before))

    def record_fit(self, error: float, distance: float) -> None:
        """A level's series, at this distance from that of the level before."""
        self.fitted.append(error)
        if self.held_out:
            # Held-out points miss a series that goes wild in the tails; its distance from a better one does not.
            self.held_out[-1] = max(self.held_out[-1], distance / 2)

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
