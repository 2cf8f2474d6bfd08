"""The steps from a surrogate's inputs to each function of one input."""

import contextlib
import functools
from collections.abc import Iterator

import numpy as np

from ..._kernels.terms import Terms
from ..._problem.copula import scores_of
from ..._problem.inputs import FAR_SCORE, Inputs
from ..._problem.marginals import Marginal
from ..families import Family, value_at, variable_at
from ..polynomial import PolynomialSeries
from ..reframed import ReframedSeries
from ..series import Series
from . import input_maps
from .steps import (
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


def _triples(pairs: np.ndarray) -> np.ndarray:
    """A family's recurrence, as `Polynomials` has it."""
    before = np.concatenate([0 * pairs[..., :1, 1], pairs[..., :-1, 1]], axis=-1)
    return np.stack([pairs[..., 0], before, 1 / pairs[..., 1]], axis=-1)


class Factors:
    """`lower` explains the arguments."""

    def __init__(self, inputs: Inputs, wary: bool, exact: bool) -> None:
        self._inputs, self.steps = inputs, Steps(inputs.dim)
        self._polynomials: dict[int, tuple[int, np.ndarray]] = {}
        self._sources = [self._without_blanks(j) for j in range(inputs.dim)]
        for j, (source, *ends) in enumerate(
            zip(self._sources, *(inputs.usual if wary else inputs.domain), strict=True)
        ):
            if j in inputs.worded:
                self.steps.add(Require(source, 0.0, len(inputs.worded[j].words) - 1.0, j))
                self.steps.add(Require(self.steps.add(Fraction(source)), 0.0, 0.0, j))
                continue
            self.steps.add(Require(source, float(ends[0]), float(ends[1]), j))
            if not inputs.is_continuous(j):
                with self._naming(j):
                    input_maps.require_value(self.steps, source, inputs.marginals[j], j)
        for j, slot in self._decoupled(inputs.score_reach).items() if wary else ():
            self.steps.add(Require(slot, 0.01 - FAR_SCORE, FAR_SCORE - 0.01, j))
        self.steps.given = [] if exact else None

    @contextlib.contextmanager
    def _naming(self, j: int) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        except TabulationError as error:
            raise TabulationError(
                f"No format can hold the distribution of {self._inputs.names[j]!r}, since {error}. Fit the runs with a "
                "named distribution or a range for it."
            ) from None

    def _without_blanks(self, j: int) -> int:
        inputs = self._inputs
        if not (blank := inputs.forms.get(j, {}).get("blank")):
            return j
        kind, filler = inputs.names.index(blank["kind"]), blank["filler"]
        idle = [inputs.worded[kind].words.index(each) if kind in inputs.worded else each for each in blank["levels"]]
        filler, idle = inputs.worded[j].words.index(filler) if j in inputs.worded else filler, sorted(idle)
        values = np.ravel([each + 1e-12 * (abs(each) or 1) * np.arange(-1, 2) for each in idle])
        flag = input_maps.look_up(self.steps, kind, values, np.tile([0.0, 1.0, 0.0], len(idle)))
        return self.steps.add(Replace(j, flag, float(filler)))

    def _value(self, j: int, series: Series | None = None) -> int:
        """In the terms of the inputs for which the series was fitted."""
        source, reframed = self._sources[j], series if isinstance(series, ReframedSeries) else None
        if levels := self._inputs.worded.get(j):
            codes = reframed.framed(j, levels.nodes) if reframed else levels.nodes
            return input_maps.look_up(self.steps, source, np.arange(float(len(codes))), codes)
        if reframed and j in reframed.reaches:
            return self.steps.add(Clip(source, *np.clip(reframed.reaches[j], -LARGEST, LARGEST).tolist()))
        return source

    def _decoupled(self, reach: np.ndarray) -> dict[int, int]:
        """By correlated input, its normal score without the correlation."""
        inputs, steps, found, most = self._inputs, self.steps, {}, scores_of(np.ones(1))[0]
        for members, factor, *_ in inputs.copula.blocks if inputs.copula else ():
            scores = {}
            for j in members.tolist():
                with self._naming(j):
                    scores[j] = input_maps.score(steps, self._value(j), inputs.marginals[j])
            limits = np.minimum(reach[members], most).tolist()
            clipped = [steps.add(Clip(s, -r, r), afresh=True) for s, r in zip(scores.values(), limits, strict=True)]
            for n, (j, row) in enumerate(zip(scores, np.linalg.inv(factor), strict=True)):
                found[j] = steps.add(Combination(clipped[0], row[: n + 1]))
        return found

    @functools.cached_property
    def _scores(self) -> dict[int, int]:
        return self._decoupled(np.full(self._inputs.dim, np.inf))

    def _functions(self, source: int, family: Family, marginal: Marginal, count: int) -> int:
        steps, variable = self.steps, input_maps.variable(self.steps, source, family, marginal)
        if (pieces := family.pieces) is None:
            recurrence = _triples(family.recurrence[:count])
            slot, known = self._polynomials.get(variable, (0, recurrence[:0]))
            if not np.array_equal(known[:count], recurrence):
                self._polynomials[variable] = (slot := steps.add(Polynomials(variable, recurrence))), recurrence
            return slot
        # The piece is chosen by the input itself, so that no rounding of the variable moves a jump.
        choice = Bisection(variable, pieces.edges)
        if steps.given is None:
            function, guesses = (
                functools.partial(variable_at, family, marginal),
                value_at(family, marginal, pieces.edges),
            )
            choice = Bisection(source, thresholds(function, pieces.edges, guesses, -LARGEST, LARGEST))
        piece = steps.add(choice)
        own = pieces.coefficients[:count].swapaxes(0, 1)
        degree = max(1, np.flatnonzero(own.any(axis=(0, 1))).max(initial=0))
        recurrences = _triples(pieces.recurrences[:, :degree])
        return steps.add(Piecewise(variable, piece, pieces.anchors, recurrences, own[:, :, : degree + 1].copy()))

    def firsts(self, series: Series, terms: Terms) -> np.ndarray:
        """By input, the slot of its first function, or of its first digit's sign."""
        inner, frame = (series.inner, series.frame) if isinstance(series, ReframedSeries) else (series, self._inputs)
        firsts, highest = np.zeros((2, self._inputs.dim), np.int64)
        np.maximum.at(highest, terms.inputs, terms.values)
        for j in np.flatnonzero(highest).tolist():
            source, marginal, count = self._value(j, series), frame.marginals[j], int(highest[j])
            with self._naming(j):
                if isinstance(inner, PolynomialSeries):
                    firsts[j] = self._functions(source, inner.families[j], marginal, count)
                else:
                    firsts[j] = self._signs(source, marginal, count.bit_length(), j if series.decoupled else None)
        return firsts

    def _signs(self, source: int, marginal: Marginal, digits: int, j: int | None) -> int:
        copula = self._inputs.copula
        if by_score := copula is not None and j in copula.changed:
            if self.steps.given is not None:
                raise InexactError
            source = self._scores[j or 0]
        return self.steps.add(Signs(input_maps.cell(self.steps, source, marginal, digits, by_score=by_score), digits))
