"""The sparse fitter: a search in each basis, judged on points that its fit has not seen.

A search fits a sparse series to *levels*, which are ever longer prefixes of the runs. In a *race*, the searches take
turns by level, so that one in an unsuitable basis costs little.

*Bounded* polynomials are those in ``z / sqrt(z^2 + c^2)`` of an input's normal score ``z``. Unlike Hermite
polynomials, they stay finite in the tails. A *trail* is the series of a search's first levels.
"""

from ..._series.families import scored_inputs
from ..candidate import Fitted
from .polynomial import PolynomialSpace
from .search import Search
from .space import Trail
from .training import Training
from .walsh import WalshSpace

# Bounded polynomials are tried only if Hermite ones err by this share of the standard deviation. Chosen by trial.
_WORTH_BOUNDING = 0.02
# They must get below this share of that error, since they cannot follow a tail that keeps growing. Chosen by trial.
_BOUNDED_MARGIN = 0.7


def _bounded_rival(training: Training, usual: Search, boundable: tuple[int, ...]) -> Search | None:
    """Return a search in bounded polynomials, if it clearly beats the `usual` one on the first level."""
    usual.advance()
    if usual.tested_error < _WORTH_BOUNDING * training.deviation:
        return None
    rival = Search(training, PolynomialSpace(training, boundable))
    rival.advance()
    return rival if rival.tested_error < _BOUNDED_MARGIN * usual.tested_error else None


def race(
    training: Training,
    basis: str,
    enough: float = 0.0,
    *,
    bounded: tuple[int, ...] = (),
    boundable: tuple[int, ...] = (),
    trail: Trail | None = None,
) -> tuple[Fitted, Search]:
    """Return the winner's fit, and the first search as far as it came.

    `basis` is "polynomial", "walsh", or "auto" for both where the points are nets. The first search is the
    polynomial one, unless only Walsh functions are wanted.

    Always advance the search with the least projected error: one that has clearly lost is never taken up again. It
    stops early at a series whose error on new points is below `enough`.

    The `bounded` inputs get polynomials in their bounded score. The `boundable` ones get them if that fits better.
    The search of a fold gets the `trail` of that of all runs, and keeps to its polynomials.
    """
    if trail:
        bounded = trail.bounded
    space = WalshSpace(training) if basis == "walsh" else PolynomialSpace(training, bounded)
    # With unbounded inputs, the search must not stop at `enough`. The error in a tail is later judged from the
    # series' shape at the outermost runs, and even its smallest terms affect that.
    has_tails = bool(scored_inputs(training.dataset.inputs))
    first = Search(training, space, 0.0 if has_tails else enough)
    if trail:
        first.retrace(trail)
    searches = [first]
    if boundable and basis != "walsh":
        searches = [_bounded_rival(training, first, boundable) or first]
    if basis == "auto" and training.dataset.nets is not None:
        searches.append(Search(training, WalshSpace(training)))
    while True:
        leader = min(searches, key=lambda search: search.projected_error)
        if leader.finished:
            break
        leader.advance()
        if leader.tested_error < enough:
            break
    return leader.fitted(), first
