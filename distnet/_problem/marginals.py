"""The distribution of one input, and its maps to and from the unit interval.

A marginal is `Bounds`, a `Distribution` or `choice.Levels`. All have these members, whose methods map a flat array
to one of the same length:

- `low` and `high` are the ends of the support, and `discrete` tells whether it consists of separate values.
- `quantile` is the inverse of the cdf.
- `probability` is the cdf. For a discrete input, it is the middle of the step at the value.
- `density` is the pdf, and `mass` the probability of exactly that value.
- `description` is the JSON from which `restore_marginal` rebuilds it.
"""

import math
import warnings
from typing import Any

import numpy as np

from .._errors import ArgumentTypeError, DistnetError, listing
from . import derived, foreign, scipy_names
from .choice import Choice, Levels, choice_as_spelled
from .spelling import composed

# The probabilities at which a distribution is checked and recognised. The inner ones are not round, so that they miss
# the steps of discrete distributions. Stores hold quantiles at them, so they must not change.
_PROBES = np.array([1e-9, 0.001, 0.0731, 0.2617, 0.4987, 0.7411, 0.9319, 0.999, 1 - 1e-9])
# The keys of an input's stored entry that are not about its marginal.
_OTHER_KEYS = ("name", "group", "correlation", "in_table")


class Bounds:
    """The uniform distribution between two finite bounds."""

    discrete = False

    def __init__(self, low: float, high: float) -> None:
        self.low = low
        self.high = high
        self.description: dict[str, Any] = {"bounds": [low, high]}

    def quantile(self, unit: np.ndarray) -> np.ndarray:
        return self.low + (self.high - self.low) * unit

    def probability(self, values: np.ndarray) -> np.ndarray:
        return (values - self.low) / (self.high - self.low)

    def density(self, values: np.ndarray) -> np.ndarray:
        return np.full(len(values), 1 / (self.high - self.low))

    def mass(self, values: np.ndarray) -> np.ndarray:
        return np.zeros(len(values))

    def __str__(self) -> str:
        return f"uniform on [{self.low:.10g}, {self.high:.10g}]"


def _description_of(source: Any, quantiles: np.ndarray) -> dict[str, Any]:
    """Describe a distribution by name if possible, or else as "custom" with its `quantiles` at the probes."""
    if isinstance(source, derived.KernelDensity | derived.SmoothedSample | derived.Truncated):
        return source.description
    by_name = scipy_names.describe(source, _PROBES, quantiles)
    if by_name:
        return by_name
    kind = source.kind if isinstance(source, foreign.Adapted) else type(source).__name__
    return {"custom": kind, "quantiles": quantiles[1:-1].tolist()}


class Distribution:
    """The marginal of any `source` object that has ``cdf``, and ``ppf`` or ``icdf``, as SciPy's distributions do."""

    def __init__(self, source: Any) -> None:
        self.source = source
        self._inverse = getattr(source, "ppf", None) or source.icdf
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            quantiles = self._probe()
            ends = source.support() if callable(getattr(source, "support", None)) else (-math.inf, math.inf)
            # Only a jump of the cdf lifts it above the probability asked for.
            self.discrete = bool(np.all(np.asarray(source.cdf(quantiles[2:-2])) > _PROBES[2:-2] + 1e-7))
            self.description = _description_of(source, quantiles)
        self.low = float(ends[0])
        self.high = float(ends[1])

    def _probe(self) -> np.ndarray:
        """Return the quantiles at the probes, after checking that the source behaves like a distribution there."""
        try:
            quantiles = np.asarray(self._inverse(_PROBES), float)
            back = np.asarray(self.source.cdf(quantiles), float)
        except Exception as error:
            raise DistnetError(
                f"its ppf or cdf fails on an array ({error}). Give one distribution with all its parameters."
            ) from error
        if quantiles.shape != _PROBES.shape or not np.all(np.isfinite(quantiles)):
            raise DistnetError("its quantiles are not finite numbers. Check the distribution's parameters.")
        if np.any(np.diff(quantiles) < 0) or not np.all(back > _PROBES - 1e-3):
            raise DistnetError("its ppf must increase, and be the inverse of its cdf.")
        if quantiles[0] == quantiles[-1]:
            raise DistnetError("it takes one value only. To fix it, give distnet.Choice([value]).")
        return quantiles

    def quantile(self, unit: np.ndarray) -> np.ndarray:
        """Return the quantiles. Where one overflows in a far tail, that of the outermost probe stands in."""
        with np.errstate(over="ignore"):
            values = np.array(self._inverse(unit), float)
        lost = ~np.isfinite(values)
        if lost.any():
            values[lost] = self._inverse(np.clip(unit[lost], _PROBES[0], _PROBES[-1]))
            if not np.all(np.isfinite(values)):
                raise DistnetError(f"The ppf of {self} is not finite everywhere inside (0, 1); mend it.")
        return values

    def mass(self, values: np.ndarray) -> np.ndarray:
        """Return the source's pmf, or else the jump of its cdf at each value."""
        if hasattr(self.source, "pmf"):
            return np.asarray(self.source.pmf(values), float)
        below = values - 1e-9 * np.maximum(1, np.abs(values))
        return np.asarray(self.source.cdf(values), float) - self.source.cdf(below)

    def probability(self, values: np.ndarray) -> np.ndarray:
        """Return the cdf or, for a discrete input, the middle of its step at each value."""
        unit = np.asarray(self.source.cdf(values), float)
        return unit - self.mass(values) / 2 if self.discrete else unit

    def upper_tail(self, values: np.ndarray) -> np.ndarray:
        """Return the survival function, from the source's own if it has one, which keeps its digits in the tail."""
        tail = getattr(self.source, "sf", None) or getattr(self.source, "ccdf", None)
        return np.asarray(tail(values), float) if tail else 1 - self.probability(values)

    def density(self, values: np.ndarray) -> np.ndarray:
        """Return the source's pdf, or else a central difference of its cdf over a millionth of the quartile range."""
        if hasattr(self.source, "pdf"):
            return np.asarray(self.source.pdf(values), float)
        step = 1e-6 * float(np.diff(self.quantile(np.array([0.25, 0.75])))[0])
        return (self.probability(values + step) - self.probability(values - step)) / (2 * step)

    def __str__(self) -> str:
        if "custom" in self.description:
            return f"a {self.description['custom']} with median near {self.description['quantiles'][3]:.10g}"
        return derived.in_words(self.description)


Marginal = Bounds | Distribution | Levels


def _is_numeral(word: str) -> bool:
    """Tell whether text is a finite number, with a decimal point or comma."""
    try:
        return math.isfinite(float(word.replace(",", ".")))
    except ValueError:
        return False


def _ways_to_write(items: list[Any], numbers: list[float]) -> str:
    """Suggest what a list of numbers that is no pair may have meant. `items` are the `numbers` as they were given."""
    ways = f"For these values and no others, write distnet.Choice([{listing(items)}])."
    if numbers and min(numbers) < max(numbers):
        ways += f" For a range, write ({min(items)}, {max(items)})."
    if len(numbers) == 3:
        low, peak, high = numbers
        width = high - low
        if low <= peak <= high and width:
            share = (peak - low) / width
            ways += f" For low, usual and high, write scipy.stats.triang({share:.9g}, {items[0]}, {width:.9g})."
    return ways


def _from_list(items: list[Any]) -> Marginal:
    """Read a list as booleans, as categories or as a pair of bounds. A mixture raises a bare `TypeError`."""
    if items and all(isinstance(item, bool | np.bool_) for item in items):
        return Levels(Choice(items))
    if items and all(isinstance(item, str) for item in items) and not all(map(_is_numeral, items)):
        return Levels(Choice(items))
    if any(isinstance(item, str | bool) for item in items):
        raise TypeError
    numbers = [float(item) for item in items]
    if len(numbers) != 2:
        raise DistnetError(f"a list of {len(numbers)} numbers is no (low, high). {_ways_to_write(items, numbers)}")
    low, high = numbers
    if not math.isfinite(high - low):
        raise DistnetError(f"its bounds ({low}, {high}) must be finite. For an unbounded input, give a distribution.")
    if low > high:
        raise DistnetError(f"its lower bound {low} must be below its upper bound {high}.")
    return Bounds(low, high) if low < high else Levels(Choice([low]))


def as_marginal(given: Any) -> Marginal:
    """Convert one input as the user gives it. An error's text is meant to follow the input's name."""
    if foreign.is_foreign(given):
        given = foreign.adapt(given)
    elif hasattr(given, "dataset") and hasattr(given, "covariance"):  # SciPy's gaussian_kde
        given = derived.KernelDensity.of(given)
    if isinstance(given, Choice):
        return Levels(given)
    if hasattr(given, "cdf") and (hasattr(given, "ppf") or hasattr(given, "icdf")):
        return Distribution(given)
    try:
        unordered = isinstance(given, set) and not all(isinstance(item, str) for item in given)
        if unordered or isinstance(given, str | bytes | dict):
            raise TypeError
        return _from_list(list(given))
    except DistnetError:
        raise
    except (TypeError, ValueError):
        raise ArgumentTypeError(
            f"give (low, high), a distnet.Choice, or a distribution with ppf and cdf; got {given!r}."
        ) from None


def restore_marginal(description: dict[str, Any]) -> Marginal:
    """Rebuild a marginal from its stored description."""
    if "custom" in description:
        raise DistnetError(
            f"Input {description['name']!r} has a distribution that cannot be stored by name "
            f"({description['custom']}). Pass the run's inputs again: load(store, inputs=...)."
        )
    if "choice" in description:
        return Levels(choice_as_spelled(description["choice"], description["weights"]))
    if "bounds" in description:
        return Bounds(*description["bounds"])
    return Distribution(derived.rebuild(description))


def _is_same_choice(first: dict[str, Any], second: dict[str, Any]) -> bool:
    """Whether two descriptions list the same values in the same order, which decides a category's code."""

    def values_of(description: dict[str, Any]) -> list[Any]:
        return [composed(value) if isinstance(value, str) else value for value in description["choice"]]

    if values_of(first) != values_of(second):
        return False
    # Sums of weights round differently in another order.
    return np.allclose(first["weights"], second["weights"], rtol=1e-12, atol=0)


def is_described(marginal: Marginal, stored: dict[str, Any]) -> bool:
    """Tell whether an input's stored entry describes this marginal. A custom one is known by its quantiles."""
    if "custom" in stored:
        quantiles = marginal.quantile(_PROBES[1:-1])
        spread = np.ptp(stored["quantiles"])
        return bool(np.allclose(quantiles, stored["quantiles"], rtol=1e-12, atol=1e-9 * spread))
    if "choice" in stored and "choice" in marginal.description:
        return _is_same_choice(stored, marginal.description)
    return marginal.description == {key: value for key, value in stored.items() if key not in _OTHER_KEYS}
