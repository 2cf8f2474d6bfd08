"""The design with the least mean, whose limits hold at stated chances while the other inputs vary.

A chance is met where a quantile of the margin is 0. Near one design, that quantile moves like the margin at a few
points on its level set. So sampling takes turns with a plain search (after Du and Chen 2004).
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..._problem.copula import couple, unit_of
from ..._problem.subsets import restricted
from ..importance import mixture_for, normal_net
from .box import DesignBox
from .descent import Figures, ranked
from .question import DesignQuestion
from .solver import polish, search

Margins = Callable[[np.ndarray, list[int]], np.ndarray]  # from points, these of the cost and the bounds' margins
_SCOUTS, _LEVEL_POINTS, _ON_THE_LEVEL, _FOR_A_MEAN = 1024, 256, 8, 64
_SLACK = 1e-6
_SETTLED, _NEAR_SHARE, _FIRST_DESIGNS = 2e-4, 0.5, 4


class Tail(NamedTuple):
    """An importance sample of one output's margin, at one design."""

    points: np.ndarray
    weights: np.ndarray
    margins: np.ndarray
    quantile: float  # that the allowed chance lies above
    on_the_level: np.ndarray  # rows around that, which are equally likely


class RobustProblem:
    """The cost's ``mean`` is exact, if it is given. A ``barrier`` must be at most 0 on average. Both take points."""

    def __init__(
        self,
        question: DesignQuestion,
        box: DesignBox,
        margins: Margins,
        rng: np.random.Generator,
        mean: Callable[[np.ndarray], np.ndarray] | None = None,
        barrier: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        self._barrier = barrier
        self._question, self.box, self._margins, self._rng, self._mean = question, box, margins, rng, mean
        self._law, self._dim = restricted(box.inputs, question.varying), len(question.varying)
        half = normal_net(self._dim, max(_FOR_A_MEAN, 2 * self._dim) // 2, rng)
        scores = np.vstack([half, -half])  # mirrored and whitened, they are exact up to the third degree
        self.usual = self._values(np.linalg.solve(np.linalg.cholesky(scores.T @ scores / len(scores)), scores.T).T)
        self.owners = {
            name: [n for n, each in enumerate(question.bounds, 1) if each.name == name]
            for name in sorted(question.ranges)
        }

    def _values(self, scores: np.ndarray) -> np.ndarray:
        return self._law.from_unit(unit_of(couple(self._law.copula.blocks if self._law.copula else [], scores)))

    def samples(self, count: int, size: int) -> list[np.ndarray]:
        """Of the varying inputs, each spread evenly and independent of the others."""
        return [self._values(normal_net(self._dim, size, self._rng)) for _ in range(count)]

    def joined(self, unit: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Each design with each row of values of the varying inputs."""
        points = np.repeat(self.box.points(unit), len(values), axis=0)
        points[:, self._question.varying] = np.tile(values, (len(unit), 1))
        return points

    def _margin(self, unit: np.ndarray, name: str, scores: np.ndarray, level: float = 0.0) -> np.ndarray:
        return np.asarray(
            self._margins(self.joined(unit[None], self._values(scores)), self.owners[name]).max(axis=1) - level
        )

    def tail(self, unit: np.ndarray, name: str, count: int, chance: float) -> Tail:
        margin = partial(self._margin, unit, name)
        width = math.sqrt(1 + ndtri(chance) ** 2 / self._dim)
        scores = width * normal_net(self._dim, _SCOUTS, self._rng)
        logs = np.sum(scores**2, axis=1) * (width**-2 - 1) / 2
        weights = np.exp(logs - logs.max())
        level = _quantile(margin(scores), weights / weights.sum(), chance)[0]
        for _ in range(3):
            mixture = mixture_for([partial(margin, level=level)], self._dim, _LEVEL_POINTS, self._rng)
            scores, weights = mixture.sample(count, self._rng)
            aimed, (level, rows) = level, _quantile(found := margin(scores), weights, chance)
            if chance / 8 < weights @ (found > aimed) < 8 * chance or level == aimed:
                break
        return Tail(self.joined(unit[None], self._values(scores)), weights, found, level, rows)

    def means(self, unit: np.ndarray, numbers: list[int]) -> np.ndarray:
        return np.asarray(
            self._margins(self.joined(unit, self.usual), numbers).reshape(len(unit), -1, len(numbers)).mean(axis=1)
        )

    def figures(self, tails: list[dict[str, Tail]]) -> Figures:
        """As the ``tails`` have it, which may be of several designs."""
        chances, varying, shifted = self._question.chances, self._question.varying, []
        for name in chances:
            values = np.vstack([own[name].points[own[name].on_the_level][:, varying] for own in tails])
            gaps = [own[name].quantile - own[name].margins[own[name].on_the_level].mean() for own in tails]
            shifted.append((self.owners[name], values, np.array(gaps)))
        plain = [n for name, own in self.owners.items() if name not in chances for n in own]

        def function(unit: np.ndarray) -> np.ndarray:
            columns = [self._mean(self.box.points(unit))[:, None] if self._mean else self.means(unit, [0])]
            columns += [self.means(unit, plain)] if plain else []
            for numbers, values, gaps in shifted:
                own = self._margins(self.joined(unit, values), numbers).reshape(len(unit), len(gaps), -1, len(numbers))
                columns.append((own.max(axis=3).mean(axis=2) + gaps).max(axis=1, keepdims=True))
            if self._barrier:
                columns.append(
                    self._barrier(self.joined(unit, self.usual)).reshape(len(unit), -1).mean(axis=1, keepdims=True)
                )
            return np.hstack(columns)

        return function

    def tails(self, unit: np.ndarray, count: int) -> dict[str, Tail]:
        return {name: self.tail(unit, name, count, chance) for name, chance in self._question.chances.items()}

    def leaving(self, unit: np.ndarray, name: str, count: int) -> tuple[np.ndarray, np.ndarray]:
        """An importance sample of the points at which this output leaves its range, and its weights."""
        mixture = mixture_for([partial(self._margin, unit, name)], self._dim, 4 * _LEVEL_POINTS, self._rng)
        scores, weights = mixture.sample(count, self._rng)
        return self.joined(unit[None], self._values(scores)), weights

    def passed(self, unit: np.ndarray, tails: dict[str, Tail]) -> list[str]:
        """The outputs whose limits this design does not meet."""
        names = [*(name for name, own in self.owners.items() if name not in tails for _ in own), *tails]
        margins = self.figures([tails])(unit[None])[0, 1:]
        return [*dict.fromkeys(name for name, own in zip(names, margins, strict=False) if own > _SLACK)]

    def rough_solution(self, tails: list[dict[str, Tail]], effort: int) -> np.ndarray:
        return search(self.figures(tails), self.box, self._rng, effort)

    def solve(self, effort: int, rounds: int, count: int) -> tuple[np.ndarray, dict[str, Tail]]:
        """Also the tails, as of the last round's start."""
        box, rng = self.box, self._rng
        firsts = box.snapped(rng.random((min(effort // 2, _FIRST_DESIGNS), box.dim)))
        start = self.rough_solution([self.tails(each, _SCOUTS) for each in firsts], effort)
        unit, tails, reach, last_step = start, dict[str, Tail](), 1.0, np.zeros(box.dim)
        for turn in range(rounds if self._question.chances else 1):
            tails = self.tails(unit, count if turn >= rounds // 3 else _SCOUTS)
            function = self.figures([tails])
            new = polish(
                function, box, unit, (np.maximum(unit - reach, 0), np.minimum(unit + reach, 1)), effort, 10 * effort
            )
            if not turn and effort > 2:
                new = (both := np.array([new, search(function, box, rng, effort // 2)]))[ranked(function(both))[0]]
            # Where two ways to fail trade off, the steps go to and fro.
            reach = np.abs(new - unit).max() / 2 if (new - unit) @ last_step < 0 else reach
            unit, last_step = new, new - unit
            if np.abs(last_step).max() < _SETTLED and turn >= rounds // 3:
                break
        return unit, tails


def _quantile(margins: np.ndarray, weights: np.ndarray, chance: float) -> tuple[float, np.ndarray]:
    order = np.argsort(-margins, kind="stable")
    above = np.cumsum(weights[order]) - weights[order] / 2
    shares = chance * (1 + _NEAR_SHARE * np.linspace(-1, 1, _ON_THE_LEVEL))
    return float(np.interp(chance, above, margins[order])), order[
        np.minimum(np.searchsorted(above, shares), len(order) - 1)
    ]
