"""Choosing a basis on points that its fit has not seen."""

from .search import Search


def _outlook(search: Search) -> float:
    """The error that a search has reached, if it has finished, or else the least it can hope for.

    Each level's series is tested on the points that the next level adds, so the held-out points of the
    reported error play no part. The last level has no such test: the one before is scaled by the
    progress that the residual shows.
    """
    if search.on_cheap_level or not search.held_out_errors:
        return 0.0
    if search.finished:
        return search.held_out_errors[-1] * search.fitted_errors[-1] / search.fitted_errors[-2]
    doublings = len(search.training.levels) - len(search.held_out_errors)
    return min(search.held_out_errors[-1], search.fitted_errors[-1]) * 2 ** (-search.best_rate * doublings)


def race(searches: list[Search]) -> Search:
    """Always advance the search with the best outlook: one that has clearly lost is never taken up again."""
    while not (leader := min(searches, key=_outlook)).finished:
        leader.advance()
    return leader
