"""Choose the runs for a minimum where every input is a design variable, so that no input varies at random.

Two kinds of step take turns. Trust-region steps (`local_search.py`) refine the best basin that still promises a gain,
and constrained expected improvement (`improvement.py`) explores the whole box. A noisy model gets only the latter.

A design is given as `unit`, its place in the unit cube of the `DesignBox`. A "figure" is the cost, which has the number
0, or the margin of a constraint, which must be at most 0. Figures are in the units of `WholeEmulators`.

A *basin* is the neighbourhood of one local minimum, and is represented by its best run. Two runs lie in different
basins if a *ridge* parts them: the emulators predict worse figures on the line between them. A step's *gain* is the
fall in cost that it promises, and a basin is *done* once that is negligible.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from .._answers.optimum.box import DesignBox
from .._answers.optimum.descent import ranked, violations
from .._answers.optimum.solver import even_cloud, evolve
from .._series.space import FEW_INPUTS
from .improvement import Improvement
from .local_search import Neighbourhood
from .observations import Observations
from .whole_emulators import WholeEmulators

# These constants were chosen by trial, unless a comment derives them.

# Expected improvement is maximised by evolution strategies, which start from the best of so many even designs.
_CLOUD = 1024
# The fewest of those strategies.
_LINES = 12
# The generations of each.
_GENERATIONS = 6
# The fewest candidates around a local step, from which the rest of its batch is chosen.
_NEAR_POINTS = 96
# The best basin is done when a step promises less than this gain, in the cost's unit. That leaves runs for others.
_ROUGH_GAIN = 1e-4
# Late in the budget, it is refined again down to this gain.
_POLISHED_GAIN = 1e-9
# Another basin is done when a step promises less than this share of its lag behind the best one.
_SHARE_OF_LAG = 0.02
# One point in so many explores, and the others go to local steps.
_TURNS = 4
# A study is late once this share of its budget remains. The best basin then gets all points, until it is done.
_LATE_SHARE = 0.2
# Further radii, as multiples of the trust region's. A batch tries at once what single runs would learn in turn.
_RADII = (3.0, 10.0)
# The most basins that one step looks at.
_MOST_BASINS = 3
# The least distance of a basin from any better run, in the unit cube.
_BASIN_DISTANCE = 0.15
# A basin is tested for a ridge toward so many of the nearest better runs.
_RIDGE_NEIGHBOURS = 3
# The test predicts at these shares of the way.
_RIDGE_SHARES = np.array([[0.2], [0.4], [0.6]])
# A predicted violation of the constraints above this, in their units, counts as a ridge too.
_RIDGE_VIOLATION = 0.01
# Exploration keeps this far from a basin that is done, along some axis of the unit cube.
_AVOIDED_DISTANCE = 0.1
# Near a local step, a constraint is in doubt if its margin may come this close to 0.
_DOUBTFUL_MARGIN = 0.05
# The slope of the penalty on the logarithm of the acquisition function, in places that must be avoided.
_WALL = 1e9
# That penalty begins where the probability of failing exceeds the usual one by this much,
_TOLERATED_RISK = 0.1
# or where the distance to a good run exceeds this share of that to a failed one.
_TOLERATED_NEARNESS = 0.7
# A step is taken again if it ends within this share of its length from a failed run.
_NEAR_A_FAILURE = 0.7
# Its radius is then this share of that length.
_RETREAT = 0.3
# An outlier's leave-one-out error is so many times the median one, which for normal noise is four standard deviations.
_OUTLIER = 6.0
# Outliers are sought so many times over, as large ones hide smaller ones.
_OUTLIER_PASSES = 2
# If this share of the runs seem to be outliers, they are part of the noise, and all are kept.
_MOST_OUTLIERS = 0.3


class _LocalStep(NamedTuple):
    """A trust-region step from one run."""

    neighbourhood: Neighbourhood
    unit: np.ndarray  # the design at which it ends
    gain: float  # the fall in cost, or in violation, that it promises


class PlainSearch:
    """One step of the search, on the runs that have come back so far."""

    def __init__(self, box: DesignBox, observed: Observations, rng: np.random.Generator) -> None:
        self._box = box
        self._observed = observed
        self._rng = rng
        self.whole = WholeEmulators(observed, thorough=False)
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
            observed = observed.without_outliers(is_outlier)
            search = PlainSearch(self._box, observed, self._rng)
        return search

    def failing(self, unit: np.ndarray) -> np.ndarray:
        """Return the barrier against failures as one more column of figures, or no column if no run has failed."""
        barrier = self._observed.barrier
        return barrier(self._box.points(unit))[:, None] if barrier else np.empty((len(unit), 0))

    def _log_feasibility(self, unit: np.ndarray) -> np.ndarray:
        """Return a penalty on the logarithm of the acquisition function, which is 0 away from failed runs.

        Expected improvement spans thousands of decades, so only a wall keeps it from where runs fail.
        """
        observed = self._observed
        box = self._box
        if not observed.failed.any():
            return np.zeros(len(unit))
        probabilities = observed.failing(observed.space.at_points(box.points(unit)))
        places = box.coordinates(unit)
        to_failed_runs = cdist(places, box.coordinates(box.unit(observed.failed_points))).min(axis=1)
        to_good_runs = cdist(places, self._places).min(axis=1)
        usual_probability = np.median(observed.failing(observed.variables))  # for failures at random
        excess_risk = np.maximum(probabilities - usual_probability - _TOLERATED_RISK, 0)
        excess_nearness = np.maximum(to_good_runs / (to_failed_runs + 1e-12) - _TOLERATED_NEARNESS, 0)
        return np.asarray(-_WALL * (excess_risk + excess_nearness))

    def _is_behind_ridges(self, run: int, better_runs: np.ndarray) -> bool:
        """Tell whether the emulators get worse on the way from this run to each of the better ones."""
        box = self._box
        figures = self.whole.figures
        between = self.unit[run] * (1 - _RIDGE_SHARES) + self.unit[better_runs, None] * _RIDGE_SHARES
        points = box.points(box.snapped(between.reshape(-1, box.dim)))
        predicted = self.whole.means(points, list(range(figures.shape[1])))
        is_worse = (predicted[:, 0] > figures[run, 0]) | (violations(predicted) > _RIDGE_VIOLATION)
        return bool(is_worse.reshape(len(better_runs), -1).any(axis=1).all())

    def _basins(self) -> Iterator[int]:
        """Yield the best run, and then each feasible run that a ridge parts from all better ones nearby."""
        order = self.order[: max(8, len(self.order) * 3 // 4)]
        yield from order[:1].tolist()
        for rank, run in enumerate(order[1:].tolist(), 1):
            distances = np.linalg.norm(self._places[order[:rank]] - self._places[run], axis=1)
            if distances.min() > _BASIN_DISTANCE and violations(self.whole.figures[run]) <= 0:
                nearest_better = order[np.argsort(distances, kind="stable")[:_RIDGE_NEIGHBOURS]]
                if self._is_behind_ridges(run, nearest_better):
                    yield run

    def _step(self, centre: int) -> _LocalStep:
        """Take a trust-region step from the run with this index. Toward failed runs, the step is shortened."""
        near = Neighbourhood(self._box, self.unit, centre, self.whole)
        unit, gain = near.step(near.radius, self.failing)
        if self._observed.failed.any():
            to_failed_runs = np.abs(self._box.unit(self._observed.failed_points) - unit).max(axis=1)
            length = np.abs(unit - near.centre).max()
            if to_failed_runs.min() < _NEAR_A_FAILURE * length:
                unit, gain = near.step(_RETREAT * length, self.failing)
        return _LocalStep(near, unit, gain)

    def _step_ends(self, step: _LocalStep, pending: np.ndarray, count: int) -> np.ndarray:
        """Return up to `count` new designs: the end of this step, and those of steps with larger radii."""
        near = step.neighbourhood
        factors = _RADII[: (count + len(pending)) // 2]
        # These are lazy, since each takes a solve and the batch may fill up first.
        longer = (near.step(factor * near.radius, self.failing)[0] for factor in factors)
        safe_longer = (unit for unit in longer if self._log_feasibility(unit[None])[0] == 0)
        ends = pending[:0]
        for unit in itertools.chain([step.unit], safe_longer):
            to_others = np.abs(np.vstack([pending, ends]) - unit).max(axis=1).min(initial=np.inf)
            is_apart = to_others > 0.1 * np.abs(unit - near.centre).max()
            if is_apart and self._observed.unseen(self._box.points(unit[None]))[0]:
                ends = np.vstack([ends, unit])
            if len(ends) == count:
                break
        return ends

    def _scattered_around(self, step: _LocalStep, count: int) -> np.ndarray:
        """Draw designs around the end of a step, at distances from a tenth of its length to twice its length.

        Half of the directions follow the spread of the nearest runs, and the others are isotropic.
        """
        rng = self._rng
        near = step.neighbourhood
        length = max(np.abs(step.unit - near.centre).max(), 0.02 * near.radius)
        shaped = rng.standard_normal((count, len(near.spread))) @ near.spread
        is_shaped = rng.random((count, 1)) < 0.5
        moves = np.where(is_shaped, shaped, rng.standard_normal((count, self._box.dim)))
        distances = length * 10 ** rng.uniform(-1, 0.3, (count, 1))
        moves *= distances / (np.abs(moves).max(axis=1, keepdims=True) + 1e-300)
        return self._box.snapped(step.unit + moves)

    def _local_batch(self, step: _LocalStep, pending: np.ndarray, count: int) -> np.ndarray:
        """Return up to `count` designs: the ends of steps, and then others nearby, by local expected improvement."""
        ends = self._step_ends(step, pending, count)
        if count <= len(ends):
            return ends
        near = step.neighbourhood
        unit = np.vstack([pending, ends, self._scattered_around(step, max(_NEAR_POINTS, 4 * count))])
        means = near.means(unit)
        in_doubt = np.flatnonzero(means.max(axis=0) > -_DOUBTFUL_MARGIN).tolist()
        covariances = {figure: near.covariance(unit, figure) for figure in {0, *in_doubt}}
        best_cost = near.figures[0] if violations(near.figures) <= 0 else np.inf
        improvement = Improvement(means, best_cost, self._log_feasibility(unit))
        chosen = improvement.batch(covariances, len(pending) + len(ends), count - len(ends))
        return np.vstack([ends, unit[chosen]])

    def _best_cost(self) -> float:
        """Return the least feasible cost so far, as its emulator transforms it. It is infinite if there is none."""
        figures = self.whole.figures
        if self.is_noisy:
            figures = self.whole.means(self._observed.points, list(range(figures.shape[1])))
        costs = figures[self.order, 0]
        least = costs[violations(figures[self.order]) <= 0].min(initial=np.inf)
        return float(self.whole.emulator(0).transform.forward(least))

    def _starting_cloud(self) -> np.ndarray:
        """Return designs all over the box, and more of them around the best runs."""
        box = self._box
        rng = self._rng
        if not len(self.order):
            return even_cloud(box, _CLOUD, rng)
        centres = self.unit[rng.choice(self.order[:16], _CLOUD // 4)]
        moves = rng.standard_normal(centres.shape) * rng.uniform(0.01, 0.2, (len(centres), 1))
        around = box.snapped(centres + moves)
        return np.vstack([even_cloud(box, _CLOUD, rng), around])

    def _new_candidates(self, loss: Callable[[np.ndarray], np.ndarray], count: int, is_alone: bool) -> np.ndarray:
        """Return designs that have not been run, and where `loss` is low. There may be none.

        A single point that `is_alone`, with no other one pending, needs no rivals to be chosen from.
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
        box = self._box
        space = self._observed.space
        emulators = [self.whole.emulator(number) for number in range(len(self.whole.units))]
        best = self._best_cost()

        def log_weights(unit: np.ndarray) -> np.ndarray:
            is_avoided = np.zeros(len(unit), bool)
            for centre in avoided:
                is_avoided |= np.abs(unit - centre).max(axis=1) < _AVOIDED_DISTANCE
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
        """Tell whether a local step from the best run promises a gain that is worth mentioning."""
        return self._step(int(self.order[0])).gain > 10 * _ROUGH_GAIN

    def _negligible_gain(self, step: _LocalStep, is_best_basin: bool, is_late: bool) -> float:
        """Return the gain up to which this step's basin counts as done."""
        if is_best_basin:
            return _POLISHED_GAIN if is_late else _ROUGH_GAIN
        lag = step.neighbourhood.figures[0] - self.whole.figures[self.order[0], 0]
        return float(_SHARE_OF_LAG * lag)

    def propose(self, count: int) -> np.ndarray:
        """Return up to `count` designs in the unit cube. Local steps go to the best basin that is not done."""
        observed = self._observed
        pending = self._box.unit(observed.pending_points)
        runs_so_far = len(observed.tried) + len(pending)
        is_late = observed.remaining_budget <= _LATE_SHARE * (runs_so_far + observed.remaining_budget) + min(
            self._box.dim, FEW_INPUTS
        )
        local_turns = int(np.count_nonzero((runs_so_far + np.arange(count)) % _TURNS))

        chosen = pending[:0]
        finished_basins: list[np.ndarray] = []
        basins = () if self.is_noisy else self._basins()
        for rank, centre in enumerate(itertools.islice(basins, _MOST_BASINS)):
            step = self._step(centre)
            is_best_basin = rank == 0
            if step.gain > self._negligible_gain(step, is_best_basin, is_late):
                local_count = count if is_late and is_best_basin else local_turns
                if local_count:
                    chosen = self._local_batch(step, pending, local_count)
                break
            finished_basins.append(step.neighbourhood.centre)

        if len(chosen) < count:
            exploring = self._by_improvement(np.vstack([pending, chosen]), count - len(chosen), finished_basins)
            chosen = np.vstack([chosen, exploring])
        return chosen
