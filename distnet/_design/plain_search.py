"""Runs for a minimum where no input varies: local steps take turns with expected improvement."""

import functools
from collections.abc import Iterator

import numpy as np
from scipy.special import erfcx, log_ndtr

from .._answers.optimum.box import DesignBox
from .._answers.optimum.solver import even_cloud, evolve, ranked, violations
from .local_search import K, Neighbourhood, RunTable, coordinates
from .observations import Observations
from .whole_emulators import WholeEmulators

_CLOUD, _LINES, _GENERATIONS, _NEAR_POINTS = 1024, 12, 6, 96
_POLISHED, _ROUGHLY, _WORTH_A_TRY = 1e-9, 1e-4, 0.02
_MOST_BASINS = 3
_TWIN, _CLOSE, _STEEPER = 1e-6, 1e-4, 100
_FAILING = 0.4


def log_improvement(gains: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """The logarithm of the expected improvement, which keeps its slope where that is next to 0 (Ament et al. 2023)."""
    z = np.clip(gains / deviations, -1e4, 1e8)
    low = np.minimum(z, 0)
    tail = -(low**2) / 2 + np.log(1 / np.sqrt(2 * np.pi) + low * erfcx(-low / np.sqrt(2)) / 2)
    high = np.maximum(z, 0)
    return np.log(deviations) + np.where(z < 0, tail, np.log(high * np.exp(log_ndtr(high)) + np.exp(-(high**2) / 2) / np.sqrt(2 * np.pi)))


def greedy_batch(
    means: np.ndarray, covariances: dict[int, np.ndarray], best: float, taken: int, count: int, logs: np.ndarray, noise: float = 0.0
) -> list[int]:
    """By expected improvement, as if the first ``taken`` points and each choice gave just what is expected of them."""
    left, chosen = {n: own.copy() for n, own in covariances.items()}, list[int]()
    floors = {n: 1e-10 * np.abs(own.diagonal()).max() + 1e-300 for n, own in left.items()}
    for turn in range(min(taken + count, len(means))):
        place = turn
        if turn >= taken:
            deviations = {n: np.sqrt(np.maximum(own.diagonal(), floors[n])) for n, own in left.items()}
            worth = logs + sum(log_ndtr(-means[:, n] / own) for n, own in deviations.items() if n)
            worth += log_improvement(best - means[:, 0], deviations[0]) if np.isfinite(best) else 0
            worth[[*range(taken), *chosen]] = -np.inf
            chosen.append(place := int(np.argmax(worth)))
        best = min(best, means[place, 0]) if violations(means[place]) <= 0 else best
        for n, own in left.items():
            sizes = np.sqrt(np.maximum(own.diagonal(), 0) + floors[n] + noise * (n == 0))
            own -= np.outer(column := np.clip(own[place] / sizes[place], -sizes, sizes), column)
    return chosen


class PlainSearch:
    def __init__(self, box: DesignBox, observed: Observations, rng: np.random.Generator) -> None:
        self._box, self._observed, self._rng, self.whole = box, observed, rng, WholeEmulators(observed, False)
        unit = box.unit(observed.points)
        self.runs = RunTable(unit, observed.variables, self.whole.figures)
        order, is_inside = ranked(self.whole.figures), ~box.inputs.outside(observed.points).any(axis=1)
        self.order = order[is_inside[order]]
        self._places = coordinates(box, unit)

    @functools.cached_property
    def _close_pairs(self) -> np.ndarray:
        """For each of the best runs that has a near twin, whether they differ by more than any slope explains."""
        rows = self.order[:64]
        gaps = np.linalg.norm(self._places[rows, None] - self._places, axis=2)
        changes = np.abs(self.runs.figures[rows, None, 0] - self.runs.figures[:, 0])
        steepest = np.max(changes / np.maximum(gaps, 1e-100), where=gaps > 0.05, initial=0)
        gaps[np.arange(len(rows)), rows] = np.inf
        gap, change = gaps.min(axis=1), changes[np.arange(len(rows)), gaps.argmin(axis=1)]
        return np.asarray(change > _STEEPER * steepest * gap + 1e-7)[gap < _CLOSE]

    @property
    def is_noisy(self) -> bool:
        return bool(len(self._close_pairs) and self._close_pairs.mean() > 0.5)

    def twin(self) -> np.ndarray:
        """Once, a point right beside the best, which tells noise from a rough model."""
        box, out = self._box, self._box.unit(self._observed.out_points)
        if len(self._close_pairs) or not box.is_continuous.any() or self.whole.noise(0) < 1e-7 or not len(self.order):
            return np.empty((0, box.dim))
        if len(out) and np.abs(out[:, None] - self.runs.unit).max(axis=2).min() < _CLOSE:
            return np.empty((0, box.dim))
        best = self.runs.unit[self.order[:1]]
        return np.asarray(best + _TWIN * box.is_continuous * np.where(best < 0.5, 1, -1))

    def failing(self, unit: np.ndarray) -> np.ndarray:
        observed = self._observed
        if not observed.failed.any():
            return np.empty((len(unit), 0))
        return observed.failing(observed.space.at_points(self._box.points(unit)))[:, None] - _FAILING

    def _log_feasibility(self, unit: np.ndarray) -> np.ndarray:
        return np.log(self._observed.feasibility(self._observed.space.at_points(self._box.points(unit))))

    def _basins(self) -> Iterator[int]:
        """The best run, and then each from which a ridge parts all better ones nearby."""
        order, figures = self.order[: max(8, len(self.order) * 3 // 4)], self.runs.figures
        yield from order[:1].tolist()
        for rank, run in enumerate(order[1:].tolist(), 1):
            gaps = np.linalg.norm(self._places[order[:rank]] - self._places[run], axis=1)
            if gaps.min() > 0.15 and violations(figures[run]) <= 0:
                ends = self.runs.unit[order[np.argsort(gaps, kind="stable")[:3]], None]
                shares = np.array([[0.2], [0.4], [0.6]])
                between = self._box.snapped((self.runs.unit[run] * (1 - shares) + ends * shares).reshape(-1, self._box.dim))
                own = self.whole.means(self._box.points(between), [*range(figures.shape[1])])
                if ((own[:, 0] > figures[run, 0]) | (violations(own) > 0.01)).reshape(len(ends), -1).any(axis=1).all():
                    yield run

    def _step(self, centre: int) -> tuple[Neighbourhood, np.ndarray, float]:
        near = Neighbourhood(self._box, self.runs, centre, self.whole, np.ones(self._places.shape[1]))
        observed, reach = self._observed, K["reach"]
        point, gain = near.step(reach, self.failing)
        if observed.failed.any():  # toward an edge of where runs fail, steps halve
            gaps = np.abs(self._box.unit(observed.failed_points) - point).max(axis=1)
            if gaps.min() < 0.7 * (length := np.abs(point - near.centre).max()):
                point, gain = near.step(0.3 * length / near.radius, self.failing)
        return near, point, gain

    def _around(self, near: Neighbourhood, point: np.ndarray, taken: np.ndarray, count: int) -> np.ndarray:
        """The step's own point, and then others around it that may be better still."""
        box, rng = self._box, self._rng
        is_new = not len(taken) or np.abs(taken - point).max(axis=1).min() > 0.1 * np.abs(point - near.centre).max()
        first = point[None][: int(is_new and self._observed.unseen(box.points(point[None]))[0])]
        if count <= len(first):
            return first
        size, length = max(_NEAR_POINTS, 4 * count), max(np.abs(point - near.centre).max(), 0.02 * near.radius)
        shaped = rng.standard_normal((size, len(near.spread))) @ near.spread
        moves = np.where(rng.random((size, 1)) < 0.5, shaped, rng.standard_normal((size, box.dim)))
        moves *= length * 10 ** rng.uniform(-1, 0.3, (size, 1)) / (np.abs(moves).max(axis=1, keepdims=True) + 1e-300)
        unit = np.vstack([taken, first, box.snapped(point + moves)])
        means, known = near.means(unit), len(taken) + len(first)
        covariances = {n: near.covariance(unit, n) for n in np.flatnonzero(means.max(axis=0) > -0.05).tolist() + [0]}
        best = near.figures[0] if violations(near.figures) <= 0 else np.inf
        return np.vstack([first, unit[greedy_batch(means, covariances, best, known, count - len(first), self._log_feasibility(unit))]])

    def _by_improvement(self, taken: np.ndarray, count: int, avoided: list[np.ndarray]) -> np.ndarray:
        box, whole, space, numbers = self._box, self.whole, self._observed.space, range(self.runs.figures.shape[1])
        figures = whole.means(self._observed.points, [*numbers]) if self.is_noisy else self.runs.figures
        best = float(whole.warped(0, np.min(figures[self.order, 0], where=violations(figures[self.order]) <= 0, initial=np.inf)))

        def logs(unit: np.ndarray) -> np.ndarray:
            is_near = np.any([np.zeros(len(unit)), *(np.abs(unit - each).max(axis=1) < K.get("avoid", 0.1) for each in avoided)], axis=0)
            return np.asarray(self._log_feasibility(unit) * 3 - 1e6 * is_near)

        def merit(unit: np.ndarray) -> np.ndarray:
            variables = space.at_points(box.points(unit))
            (mean, deviation), *others = (whole.moments(variables, n) for n in numbers)
            worth = logs(unit) + sum(log_ndtr(-own / spread) for own, spread in others)
            return np.asarray(-worth - (log_improvement(best - mean, deviation) if np.isfinite(best) else 0))

        starts = self.runs.unit[self._rng.choice(self.order[:16], _CLOUD // 4)] if len(self.order) else taken[:0]
        starts = box.snapped(starts + self._rng.standard_normal(starts.shape) * self._rng.uniform(0.01, 0.2, (len(starts), 1)))
        cloud = np.vstack([even_cloud(box, _CLOUD, self._rng), starts])
        lines = evolve(merit, box, cloud, max(_LINES, count), _GENERATIONS, self._rng)
        near = box.snapped(np.repeat(lines[:4], 8, axis=0) + 0.04 * self._rng.standard_normal((8 * len(lines[:4]), box.dim)))
        unit = np.vstack([lines, near, cloud[np.argsort(merit(cloud), kind="stable")[: 4 * count]]] if count > 1 or len(taken) or box.levels else lines[:1])
        unit = np.vstack([taken, unit[self._observed.unseen(box.points(unit))]])
        points = box.points(unit)
        means = np.column_stack([whole.moments(space.at_points(points), n)[0] for n in numbers])
        covariances = {n: whole.covariance(points, n, warped=True) for n in numbers}
        return np.asarray(unit[greedy_batch(means, covariances, best, len(taken), count, logs(unit), whole.noise(0))])

    def may_gain(self) -> bool:
        return self._step(int(self.order[0]))[2] > 10 * _ROUGHLY

    def propose(self, count: int) -> np.ndarray:
        observed, out = self._observed, self._box.unit(self._observed.out_points)
        turns = np.arange(count) + len(observed.tried) + len(out)
        new, done, wanted = self.twin()[: int(turns[-1] >= 20 or observed.left <= count + 1)], [], 0
        is_late = observed.left <= K.get("late", 0.2) * (turns[0] + observed.left) + self._box.dim
        basins = () if self.is_noisy else self._basins()
        for rank, centre in zip(range(_MOST_BASINS), basins, strict=False):
            near, point, gain = self._step(centre)
            lag = near.figures[0] - self.runs.figures[self.order[0], 0]
            if gain > (_WORTH_A_TRY * lag if rank else _POLISHED if is_late else K.get("rough", _ROUGHLY)):
                wanted = count if is_late and not rank else int(np.sum(turns % K["share"] > 0))
                if (wanted := min(wanted, count - len(new))) > 0:
                    new = np.vstack([new, self._around(near, point, np.vstack([out, new]), wanted)])
                break
            done.append(near.centre)
        self.trace = len(done), wanted
        if len(new) < count:
            new = np.vstack([new, self._by_improvement(np.vstack([out, new]), count - len(new), done)])
        return np.asarray(new)
