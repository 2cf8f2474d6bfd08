"""The sparse fitter: a search in each basis, judged on points that its fit has not seen."""

from collections.abc import Callable

from ..candidate import Fitted
from .polynomial import PolynomialSpace
from .search import Search
from .space import Space
from .training import Training
from .walsh import WalshSpace

_SPACES: dict[str, Callable[[Training], Space]] = {"polynomial": PolynomialSpace, "walsh": WalshSpace}


def race(training: Training, basis: str, enough: float = 0.0) -> tuple[Fitted, Search]:
    """The winner's fit, and the first search as far as it came.

    Always advance the search with the least projected error: one that has clearly lost is never taken up again. It
    stops early at a series whose error on new points is below ``enough``.
    """
    names = [basis] if basis != "auto" else ["polynomial"] if training.dataset.nets is None else list(_SPACES)
    searches = [Search(training, _SPACES[name](training)) for name in names]
    while not (leader := min(searches, key=lambda search: search.projected_error)).finished:
        leader.advance()
        if leader.tested_error < enough:
            break
    return leader.fitted(), searches[0]
