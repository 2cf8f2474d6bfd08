"""Runs for a minimum where no input varies: local steps take turns with expected improvement."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from scipy.spatial.distance import cdist

from .._answers.optimum.box import DesignBox
from .._answers.optimum.descent import ranked, violations
from .._answers.optimum.solver import even_cloud, evolve
from .improvement import Improvement
from .local_search import Neighbourhood
from .observations import Observations
from .whole_emulators import WholeEmulators

_CLOUD, _LINES, _GENERATIONS, _NEAR_POINTS = 1024, 12, 6, 96
# The gains at which a basin is done: near the budget's end; before that; and for a lesser one, of its lag.
_POLISHED, _ROUGHLY, _WORTH_A_TRY = 1e-9, 1e-4, 0.02
_TURNS, _LATE_SHARE = 4, 0.2  # one point in so many explores, until this share of the budget is left
_RADII = (3.0, 10.0)  # over the trust region's: a batch tries at once what single runs would learn in turn
_MOST_BASINS, _APART, _AVOIDED = 3, 0.15, 0.1  # and distances: of another basin, and around one that is done
_WALL, _RISK = 1e9, 0.1  # the second is the chance of failing at which it begins
# An outlier's leave-one-out error is so many times the median one, which for normal noise is four standard deviations.
_OUTLIER = 6.0
# Outliers are sought so many times over, as large ones hide smaller ones. More than this share of the runs are none.
_OUTLIER_PASSES = 2
_MOST_OUTLIERS = 0.3


class PlainSearch:
    def __init__(self, box: DesignBox, observed: Observations, rng: np.random.Generator) -> None:
        self._box, self._observed, self._rng, self.whole = box, observed, rng, WholeEmulators(observed, False)
        self.unit = box.unit(observed.points)
        ranking = ranked(self.whole.figures)
        self.order = ranking[box.contains(observed.points)[ranking]]  # the runs that may be the answer, the best first
        self._places = box.coordinates(self.unit)
        self.is_noisy = any(map(observed.is_noisy, range(len(self.whole.units))))

    def without_outliers(self) -> "PlainSearch":
        """For a noisy model, return the search on all runs but those whose cost lies far above the others' trend.

        One such run would swell the emulator's noise until it hides the minimum.
        """
        search = self
        observed = self._observed
        for _ in range(_OUTLIER_PASSES if observed.is_noisy(0) else 0):
            excesses = -search.whole.misses(0, unknown=np.nan)
            excesses -= np.nanmedian(excesses)
            is_outlier = excesses > _OUTLIER * np.nanmedian(np.abs(excesses))
            if not 0 < is_outlier.mean() < _MOST_OUTLIERS:
                break
            observed = observed.without(is_outlier)
            search = PlainSearch(self._box, observed, self._rng)
        return search

    def failing(self, unit: np.ndarray) -> np.ndarray:
        """Return the barrier against failures as one more column of figures, or no column if no run has failed."""
        barrier = self._observed.barrier
        return barrier(self._box.points(unit))[:, None] if barrier else np.empty((len(unit), 0))

    def _log_feasibility(self, unit: np.ndarray) -> np.ndarray:
        """Expected improvement spans thousands of decades, so only a wall keeps it from where runs fail."""
        observed = self._observed
        box = self._box
        if not observed.failed.any():
            return np.zeros(len(unit))
        probabilities = observed.failing(observed.space.at_points(box.points(unit)))
        places = box.coordinates(unit)
        to_failed_runs = cdist(places, box.coordinates(box.unit(observed.failed_points))).min(axis=1)
        to_good_runs = cdist(places, self._places).min(axis=1)
        usual_probability = np.median(observed.failing(observed.variables))  # for failures at random
        excess_risk = np.maximum(probabilities - usual_probability - _RISK, 0)
        excess_nearness = np.maximum(to_good_runs / (to_failed_runs + 1e-12) - 0.7, 0)
        return np.asarray(-_WALL * (excess_risk + excess_nearness))

    def _basins(self) -> Iterator[int]:
        """Yield the best run, and then each run that a ridge parts from all better ones nearby."""
        order = self.order[: max(8, len(self.order) * 3 // 4)]
        figures = self.whole.figures
        yield from order[:1].tolist()
        for rank, run in enumerate(order[1:].tolist(), 1):
            gaps = np.linalg.norm(self._places[order[:rank]] - self._places[run], axis=1)
            if gaps.min() > _APART and violations(figures[run]) <= 0:
                ends = self.unit[order[np.argsort(gaps, kind="stable")[:3]], None]
                shares = np.array([[0.2], [0.4], [0.6]])
                between = self._box.snapped((self.unit[run] * (1 - shares) + ends * shares).reshape(-1, self._box.dim))
                predicted = self.whole.means(self._box.points(between), [*range(figures.shape[1])])
                is_worse = (predicted[:, 0] > figures[run, 0]) | (violations(predicted) > 0.01)
                if is_worse.reshape(len(ends), -1).any(axis=1).all():
                    yield run

    def _step(self, centre: int) -> tuple[Neighbourhood, np.ndarray, float]:
        near = Neighbourhood(self._box, self.unit, centre, self.whole)
        observed = self._observed
        point, gain = near.step(near.radius, self.failing)
        if observed.failed.any():  # toward an edge of where runs fail, steps halve
            gaps = np.abs(self._box.unit(observed.failed_points) - point).max(axis=1)
            length = np.abs(point - near.centre).max()
            if gaps.min() < 0.7 * length:
                point, gain = near.step(0.3 * length, self.failing)
        return near, point, gain

    def _around(self, near: Neighbourhood, point: np.ndarray, taken: np.ndarray, count: int) -> np.ndarray:
        """Return the step's own point, those of other radii, and then others around it that may be better still."""
        box = self._box
        rng = self._rng
        first = taken[:0]
        others = (near.step(factor * near.radius, self.failing)[0] for factor in _RADII[: (count + len(taken)) // 2])
        feasible_others = (other for other in others if self._log_feasibility(other[None])[0] == 0)
        for candidate in itertools.chain([point], feasible_others):
            gap = np.abs(np.vstack([taken, first]) - candidate).max(axis=1).min(initial=np.inf)
            is_apart = gap > 0.1 * np.abs(candidate - near.centre).max()
            if is_apart and self._observed.unseen(box.points(candidate[None]))[0]:
                first = np.vstack([first, candidate])
            if len(first) == count:
                break
        if count <= len(first):
            return first
        size, length = max(_NEAR_POINTS, 4 * count), max(np.abs(point - near.centre).max(), 0.02 * near.radius)
        shaped = rng.standard_normal((size, len(near.spread))) @ near.spread
        moves = np.where(rng.random((size, 1)) < 0.5, shaped, rng.standard_normal((size, box.dim)))
        moves *= length * 10 ** rng.uniform(-1, 0.3, (size, 1)) / (np.abs(moves).max(axis=1, keepdims=True) + 1e-300)
        unit = np.vstack([taken, first, box.snapped(point + moves)])
        means, known = near.means(unit), len(taken) + len(first)
        covariances = {n: near.covariance(unit, n) for n in {0, *np.flatnonzero(means.max(axis=0) > -0.05).tolist()}}
        best = near.figures[0] if violations(near.figures) <= 0 else np.inf
        chosen = Improvement(means, best, self._log_feasibility(unit)).batch(covariances, known, count - len(first))
        return np.vstack([first, unit[chosen]])

    def _best_cost(self) -> float:
        """Return the least feasible cost so far, as a latent value. It is infinite if no run is feasible."""
        figures = self.whole.figures
        if self.is_noisy:
            figures = self.whole.means(self._observed.points, list(range(figures.shape[1])))
        costs = figures[self.order, 0]
        least = costs[violations(figures[self.order]) <= 0].min(initial=np.inf)
        return float(self.whole.emulator(0).transform.forward(least))

    def _starting_cloud(self) -> np.ndarray:
        """Return designs all over the box, and more of them around the best runs."""
        box, rng = self._box, self._rng
        if not len(self.order):
            return even_cloud(box, _CLOUD, rng)
        centres = self.unit[rng.choice(self.order[:16], _CLOUD // 4)]
        around = box.snapped(centres + rng.standard_normal(centres.shape) * rng.uniform(0.01, 0.2, (len(centres), 1)))
        return np.vstack([even_cloud(box, _CLOUD, rng), around])

    def _new_candidates(self, loss: Callable[[np.ndarray], np.ndarray], count: int, is_alone: bool) -> np.ndarray:
        """Return designs that have not been run, and where `loss` is low. There may be none.

        A single point that `is_alone`, with no other one out, needs no rivals to be chosen from.
        """
        box = self._box
        cloud = self._starting_cloud()
        optima = evolve(loss, box, cloud, max(_LINES, count), _GENERATIONS, self._rng)
        centres = np.repeat(optima[:4], 8, axis=0)
        around = box.snapped(centres + 0.04 * self._rng.standard_normal(centres.shape))
        if is_alone and not box.levels and self._observed.unseen(box.points(optima[:1]))[0]:
            return optima[:1]
        is_new = self._observed.unseen(box.points(cloud))
        best_of_cloud = cloud[is_new][np.argsort(loss(cloud)[is_new], kind="stable")[: 4 * count]]
        candidates = np.vstack([optima, around, best_of_cloud])
        return candidates[self._observed.unseen(box.points(candidates))]

    def _by_improvement(self, pending: np.ndarray, count: int, avoided: list[np.ndarray]) -> np.ndarray:
        """Choose up to `count` designs by expected improvement, away from the `avoided` ones."""
        box, space = self._box, self._observed.space
        emulators = [self.whole.emulator(number) for number in range(len(self.whole.units))]
        best = self._best_cost()

        def log_weights(unit: np.ndarray) -> np.ndarray:
            is_avoided = np.zeros(len(unit), bool)
            for centre in avoided:
                is_avoided |= np.abs(unit - centre).max(axis=1) < _AVOIDED
            return np.asarray(self._log_feasibility(unit) - _WALL * is_avoided)

        def improvement_at(unit: np.ndarray) -> tuple[Improvement, dict[int, np.ndarray]]:
            variables = space.at_points(box.points(unit))
            predictions = [emulator.predict(variables) for emulator in emulators]
            means = np.column_stack([prediction.latent_mean for prediction in predictions])
            deviations = dict(enumerate(prediction.latent_deviation for prediction in predictions))
            return Improvement(means, best, log_weights(unit)), deviations

        def loss(unit: np.ndarray) -> np.ndarray:
            improvement, deviations = improvement_at(unit)
            return -improvement.log_acquisition(deviations)

        candidates = self._new_candidates(loss, count, is_alone=count == 1 and not len(pending))
        if not len(candidates):
            return candidates
        unit = np.vstack([pending, candidates])
        variables = space.at_points(box.points(unit))
        covariances = {number: emulator.covariance(variables) for number, emulator in enumerate(emulators)}
        improvement, _ = improvement_at(unit)
        return np.asarray(unit[improvement.batch(covariances, len(pending), count, emulators[0].noise_variance)])

    def may_gain(self) -> bool:
        return self._step(int(self.order[0]))[2] > 10 * _ROUGHLY

    def propose(self, count: int) -> np.ndarray:
        """In the box. Local steps go to the best basin that is not done."""
        observed, out = self._observed, self._box.unit(self._observed.out_points)
        turns = np.arange(count) + len(observed.tried) + len(out)
        new = out[:0]
        done: list[np.ndarray] = []
        is_late = observed.left <= _LATE_SHARE * (turns[0] + observed.left) + self._box.dim
        basins = () if self.is_noisy else self._basins()
        for rank, centre in zip(range(_MOST_BASINS), basins, strict=False):
            near, point, gain = self._step(centre)
            lag = near.figures[0] - self.whole.figures[self.order[0], 0]
            if gain > (_WORTH_A_TRY * lag if rank else _POLISHED if is_late else _ROUGHLY):
                wanted = count if is_late and not rank else int(np.sum(turns % _TURNS > 0))
                if (wanted := min(wanted, count - len(new))) > 0:
                    new = np.vstack([new, self._around(near, point, np.vstack([out, new]), wanted)])
                break
            done.append(near.centre)
        if len(new) < count:
            new = np.vstack([new, self._by_improvement(np.vstack([out, new]), count - len(new), done)])
        return np.asarray(new)
