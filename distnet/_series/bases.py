"""The bases, by the names that stores and users know them by."""

from .learned import LearnedSeries
from .polynomial import PolynomialSeries
from .ridge import RidgeSeries
from .series import Series
from .walsh import WalshSeries

BASES: dict[str, type[Series]] = {
    kind.basis: kind for kind in (WalshSeries, PolynomialSeries, LearnedSeries, RidgeSeries)
}
