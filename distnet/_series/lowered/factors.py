"""The first part of a straight-line program: it checks the inputs, and computes the factors of a series' terms.

A *factor* is a function of one input or direction, such as one of its polynomials. The program works on numbered
floats, its *slots*, each of which is written once. Slot ``j`` holds input ``j``. A *step* reads a slot and fills the
next free ones. Methods here add steps, and return the slot of the result. For an input that is uniform on [0, 10]::

    Require(0 <= x <= 10)  ->  Affine: t = x / 5 - 1  ->  Polynomials: p_1(t), p_2(t), ...

Programs have two uses, which set the two options of `Factors`:

- An **export** must stand alone. So a cdf without a formula becomes a table, which agrees with SciPy's to round-off.
- A **call at one point** (`_api/one_point.py`) is a shortcut for the code that evaluates a batch. With `refuse_far`,
  it stops at a point far out in the inputs' distribution, which is left to the batch code and its warning. For a
  value, though not for a gradient, it is also `exact`: it must give the same bits as a batch. So its caller computes
  each cdf with SciPy, and appends it to the point. If that is not enough, `InexactError` rules the shortcut out.

Two kinds of series need more than that. A `RidgeSeries` has *directions*, which are weighted sums of functions of many
inputs. A `ReframedSeries` comes from `Surrogate.given`, which may give inputs new distributions. It wraps the fitted
series, `inner`, whose factors still belong to the old distributions, its `frame`. Such an input is clipped to the range
in `reaches`, beyond which the series is held constant.
"""

import contextlib
import functools
from collections.abc import Iterator

import numpy as np

from ..._kernels.terms import Terms
from ..._problem.copula import scores_of
from ..._problem.inputs import FAR_SCORE, Inputs
from ..._problem.marginals import Bounds, Marginal
from ..directions import Directions
from ..families import Family, value_at, variable_at
from ..pieces import Pieces
from ..polynomial import PolynomialSeries
from ..reframed import ReframedSeries
from ..ridge import RidgeSeries
from ..series import Series
from . import input_maps
from .steps import (
    Affine,
    Bisection,
    Clip,
    Combination,
    Fraction,
    InexactError,
    Piecewise,
    Polynomials,
    Replace,
    Require,
    Signs,
    Steps,
)
from .tabulation import LARGEST, TabulationError, thresholds

# `FAR_SCORE` is the normal score from which a point counts as far. With `refuse_far`, a program stops this much short
# of it, so that it misses no far point through rounding.
_SCORE_MARGIN = 0.01
# A value counts as one of an input's levels if it is within this share of it.
_LEVEL_TOLERANCE = 1e-12


def _triples(pairs: np.ndarray) -> np.ndarray:
    """Convert a recurrence's rows ``(a_n, b_{n+1})`` to the rows ``(a_n, b_n, 1 / b_{n+1})`` of `Polynomials`."""
    previous_b = np.concatenate([0 * pairs[..., :1, 1], pairs[..., :-1, 1]], axis=-1)
    return np.stack([pairs[..., 0], previous_b, 1 / pairs[..., 1]], axis=-1)


class Factors:
    """The builder of a program's `steps`. It starts with the checks of the inputs, and adds factors on demand."""

    def __init__(self, inputs: Inputs, *, refuse_far: bool, exact: bool) -> None:
        self._inputs = inputs
        self.steps = Steps(inputs.dim)
        # By the slot of a variable, the first slot and the recurrence of its latest polynomials.
        self._polynomials: dict[int, tuple[int, np.ndarray]] = {}
        self._marginals: dict[str, Marginal] = {}  # by description
        self._sources = [self._without_blanks(j) for j in range(inputs.dim)]
        lows, highs = inputs.usual if refuse_far else inputs.domain  # `usual` cuts off the far tails
        for j in range(inputs.dim):
            self._check(j, float(lows[j]), float(highs[j]))
        if refuse_far:  # correlated inputs may each be usual, and yet be far from each other
            for j, slot in self._decoupled(inputs.score_reach).items():
                self.steps.add(Require(slot, _SCORE_MARGIN - FAR_SCORE, FAR_SCORE - _SCORE_MARGIN, j))
        # The checks above only decide whether to stop, so they may use tables. The steps from here on give values.
        self.steps.is_exact = exact

    def _check(self, j: int, low: float, high: float) -> None:
        """Require input `j` to be the index of a category, or a value that it can take from `low` to `high`."""
        inputs = self._inputs
        source = self._sources[j]
        if j in inputs.categorical:  # its `words` are the categories
            self.steps.add(Require(source, 0.0, len(inputs.categorical[j].words) - 1.0, j))
            fraction = self.steps.add(Fraction(source))
            self.steps.add(Require(fraction, low=0.0, high=0.0, input=j))
            return
        self.steps.add(Require(source, low, high, j))
        if not inputs.is_continuous(j):
            with self._naming(j):
                input_maps.require_value(self.steps, source, self._marginal(j), j)

    def _marginal(self, j: int, series: Series | None = None) -> Marginal:
        """Return the distribution of input `j` that the series was fitted with.

        Equal distributions give one object, so that a thousand such inputs share one table.
        """
        frame = series.frame if isinstance(series, ReframedSeries) else self._inputs
        marginal = frame.marginals[j]
        if "custom" in marginal.description:  # such a description has only a few quantiles, so it is no identity
            return marginal
        return self._marginals.setdefault(repr(marginal.description), marginal)

    @contextlib.contextmanager
    def _naming(self, j: int) -> Iterator[None]:
        """Silence NumPy's warnings, and name input `j` in any failure to tabulate its distribution."""
        try:
            with np.errstate(all="ignore"):
                yield
        except TabulationError as error:
            raise TabulationError(
                f"No format can hold the distribution of {self._inputs.names[j]!r}, since {error}. Fit the runs with a "
                "named distribution or a range for it."
            ) from None

    def _without_blanks(self, j: int) -> int:
        """Return the slot of input `j`, with a fixed value wherever that input does not apply.

        In a fitted table, a column such as a fin's height may have been blank in all rows where another, the
        *selector*, had certain levels, such as "no fin". The fit put one value, the *filler*, in those blanks, and so
        must the program.
        """
        inputs = self._inputs
        blank = inputs.forms.get(j, {}).get("blank")
        if not blank:
            return j
        selector = inputs.names.index(blank["kind"])
        levels = blank["levels"]
        if selector in inputs.categorical:
            levels = [inputs.categorical[selector].words.index(category) for category in levels]
        filler = blank["filler"]
        if j in inputs.categorical:
            filler = inputs.categorical[j].words.index(filler)
        # The table has 1 at each such level, and 0 just below and just above it.
        values = np.ravel([level + _LEVEL_TOLERANCE * (abs(level) or 1) * np.arange(-1, 2) for level in sorted(levels)])
        is_blank = input_maps.look_up(self.steps, selector, values, np.tile([0.0, 1.0, 0.0], len(levels)))
        return self.steps.add(Replace(j, is_blank, float(filler)))

    def _value(self, j: int, series: Series | None = None) -> int:
        """Return the slot of input `j`'s value as the series was fitted to it: a category's code, or a number."""
        source = self._sources[j]
        reframed = series if isinstance(series, ReframedSeries) else None
        levels = self._inputs.categorical.get(j)
        if levels:
            codes = reframed.framed(j, levels.nodes) if reframed else levels.nodes
            return input_maps.look_up(self.steps, source, np.arange(float(len(codes))), codes)
        if reframed and j in reframed.reaches:
            low, high = np.clip(reframed.reaches[j], -LARGEST, LARGEST).tolist()
            if not self.steps.is_exact or isinstance(reframed.frame.marginals[j], Bounds):
                return self.steps.add(Clip(source, low, high))
            # The caller takes a cdf of the input itself, so the program must stop where that would be clipped.
            self.steps.add(Require(source, low, high, j))
        return source

    def _decoupled(self, score_limits: np.ndarray) -> dict[int, int]:
        """Return, for each correlated input, the slot of its normal score without the correlation.

        Each input's own score is first clipped to its limit. The inverse Cholesky factor then decorrelates a block.
        """
        inputs = self._inputs
        if not inputs.copula:
            return {}
        largest_score = scores_of(np.ones(1))[0]
        slots = {}
        for block in inputs.copula.blocks:
            members = block.members.tolist()
            scores = []
            for j in members:
                with self._naming(j):
                    scores.append(input_maps.score(self.steps, self._value(j), self._marginal(j)))
            limits = np.minimum(score_limits[block.members], largest_score).tolist()
            # A `Combination` reads consecutive slots, so these get new ones even if equal steps exist.
            pairs = zip(scores, limits, strict=True)
            clipped = [self.steps.add(Clip(score, -limit, limit), afresh=True) for score, limit in pairs]
            for n, (j, row) in enumerate(zip(members, np.linalg.inv(block.factor), strict=True)):
                slots[j] = self.steps.add(Combination(clipped[0], row[: n + 1]))
        return slots

    @functools.cached_property
    def _scores(self) -> dict[int, int]:
        """The slots of the decorrelated scores that Walsh series take, which have no limit of their own."""
        return self._decoupled(np.full(self._inputs.dim, np.inf))

    def _functions(self, source: int, family: Family, marginal: Marginal, count: int) -> int:
        """Add the first `count` functions of an input's family, and return the first of their slots."""
        variable = input_maps.variable(self.steps, source, family, marginal)
        if family.pieces is None:
            return self._polynomials_of(variable, _triples(family.recurrence[:count]))
        pieces = family.pieces
        if not self.steps.is_exact:
            # The piece is chosen by the input itself, so that no rounding of the variable moves a jump.
            to_variable = functools.partial(variable_at, family, marginal)
            guesses = value_at(family, marginal, pieces.edges)
            choice = Bisection(source, thresholds(to_variable, pieces.edges, guesses, -LARGEST, LARGEST))
        else:
            choice = Bisection(variable, pieces.edges)
        return self._learned_functions(variable, self.steps.add(choice), pieces.first(count))

    def _polynomials_of(self, variable: int, recurrence: np.ndarray) -> int:
        """Return the first slot of a variable's polynomials. Those of another output are reused if they suffice."""
        slot, known = self._polynomials.get(variable, (0, recurrence[:0]))
        if not np.array_equal(known[: len(recurrence)], recurrence):
            slot = self.steps.add(Polynomials(variable, recurrence))
            self._polynomials[variable] = (slot, recurrence)
        return slot

    def _learned_functions(self, variable: int, piece: int, pieces: Pieces) -> int:
        """Add learned functions, given the slots of their variable and of the index of its piece."""
        by_piece = pieces.coefficients.swapaxes(0, 1)
        degree = max(1, np.flatnonzero(by_piece.any(axis=(0, 1))).max(initial=0))
        recurrences = _triples(pieces.recurrences[:, :degree])
        coefficients = by_piece[:, :, : degree + 1].copy()
        return self.steps.add(Piecewise(variable, piece, pieces.anchors, recurrences, coefficients))

    def first_slots(self, series: Series, terms: Terms) -> np.ndarray:
        """Add the functions that these terms of a series need, and return the first slot of each input's functions.

        The functions of a Walsh series are the signs of the binary digits of the input's probability. Directions come
        after the inputs, as they do in the terms of a `RidgeSeries`.
        """
        inner = series.inner if isinstance(series, ReframedSeries) else series
        dim = self._inputs.dim
        highest = np.zeros(int(terms.inputs.max(initial=0)) + 1, np.int64)
        np.maximum.at(highest, terms.inputs, terms.values)  # by input, the highest degree or Walsh index
        slots = np.zeros(len(highest), np.int64)

        used_directions = np.flatnonzero(highest[dim:])
        if len(used_directions):
            assert isinstance(inner, RidgeSeries)
            sources = self._directions(series, inner.directions.take(used_directions))
            for j, source in zip((dim + used_directions).tolist(), sources, strict=True):
                slots[j] = self._direction_functions(source, inner.families[j], int(highest[j]))

        for j in np.flatnonzero(highest[:dim]).tolist():
            source = self._value(j, series)
            marginal = self._marginal(j, series)
            count = int(highest[j])
            with self._naming(j):
                if isinstance(inner, PolynomialSeries | RidgeSeries):
                    slots[j] = self._functions(source, inner.families[j], marginal, count)
                else:
                    slots[j] = self._signs(j, source, marginal, count.bit_length(), decoupled=series.decoupled)
        return slots

    def _directions(self, series: Series, directions: Directions) -> list[int]:
        """Add these directions of a series, and return the slot of each."""
        if not directions.effects:  # `Surrogate.given` has fixed all of their inputs
            slot_of_one = self._inputs.dim
            return [
                self.steps.add_direction(Combination(slot_of_one, offset)) for offset in directions.offsets[:, None]
            ]

        polynomials = []
        for j, family, weights in directions.effects:
            with self._naming(j):
                marginal = self._marginal(j, series)
                variable = input_maps.effect_variable(self.steps, self._value(j, series), family, marginal)
            polynomials.append(Polynomials(variable, _triples(family.recurrence[: len(weights)])))
        # A `Combination` reads consecutive slots, so these get new ones even if equal steps exist.
        first, *_ = [self.steps.add(step, afresh=True) for step in polynomials]

        slots = []
        by_direction = np.vstack([effect.weights for effect in directions.effects]).T
        for weights, offset in zip(by_direction, directions.offsets.tolist(), strict=True):
            total = self.steps.add_direction(Combination(first, weights.copy()))
            slots.append(self.steps.add(Affine(total, -offset, 1.0)))
        return slots

    def _direction_functions(self, source: int, family: Family, count: int) -> int:
        """Add the first `count` functions of a direction's family, and return the first of their slots."""
        variable = input_maps.direction_variable(self.steps, source, family)
        if family.pieces is None:
            return self._polynomials_of(variable, _triples(family.recurrence[:count]))
        piece = self.steps.add(Bisection(variable, family.pieces.edges))
        return self._learned_functions(variable, piece, family.pieces.first(count))

    def _signs(self, j: int, source: int, marginal: Marginal, digits: int, *, decoupled: bool) -> int:
        """Add the signs of the first `digits` of input `j`'s probability, without its correlation if `decoupled`."""
        copula = self._inputs.copula
        by_score = decoupled and copula is not None and j in copula.changed  # decorrelating changes its score
        if by_score:
            if self.steps.is_exact:  # the caller supplies the cdfs of inputs, and not those of decorrelated scores
                raise InexactError
            source = self._scores[j]
        probability = input_maps.leading_digits(self.steps, source, marginal, digits, by_score=by_score)
        return self.steps.add(Signs(probability, digits))
