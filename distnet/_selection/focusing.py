"""After a goal, the least change to a series that makes it accurate where the goal's runs have gathered.

A series is fitted for a small error over all the inputs, so it smooths away a small place such as an optimum or a
posterior. But the goal's runs have gathered there. So the series' residuals at those runs are fitted by ridge
regression, in its own terms and a few hundred more. The terms are orthonormal, so the penalty is the mean square of
the change over the inputs: the change is as small as it can be elsewhere. Leaving runs out chooses the penalty, which
keeps the series from following noise. A last change of least norm then takes it through a goal's optimum.

With the ``(runs, terms)`` values ``F`` of the terms, and the residuals ``r``, the change has the coefficients::

    c = argmin |F c - r|^2 + penalty |c|^2

Each row is first divided by its norm in ``F``. An output's *error figure* is the root mean square error that its fit
states, and changes are measured in units of that.

A series in directions keeps those, and is changed in them as well as in the inputs. Such terms are only roughly
orthonormal, so the size of a change in them is also measured on a sample.

A `Bundle` holds an output's series as a few components, from which its elements, the *cells*, follow:
``cells = offset + components @ loadings``. The components have the terms of `bundle.shared`, and the columns of
`bundle.matrix` as coefficients. A series *in directions* (`RidgeSeries`) has terms in a few *directions*, each of which
is a weighted sum of functions of single inputs.
"""

import functools
import hashlib
import heapq
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._answers.goal_answer import GoalAnswer
from .._answers.optimum.question import cells_by_name
from .._answers.optimum.result import Optimum
from .._answers.stored import restore_output, stored_output
from .._data.dataset import Dataset
from .._data.parts import ListedPart
from .._emulators.series.focused_errors import FocusedErrors, Match
from .._emulators.series.intervals import local_errors
from .._emulators.series.output import Output, cell_rms
from .._kernels.one_thread import one_thread
from .._kernels.term_table import first_occurrences
from .._kernels.terms import Terms, compress, concatenate
from .._problem.copula import normal_net, unit_of
from .._problem.inputs import Inputs
from .._problem.subsets import restricted
from .._series.bundle import Bundle
from .._series.extension import Extension, extended, fixed_sample
from .._series.families import SCORE, Families
from .._series.learned import series_in
from .._series.polynomial import PolynomialSeries
from .._series.ridge import RidgeSeries
from .._series.series import Series
from .._series.term_values import term_values
from .._series.totals import rough_totals
from .noise_split import may_be_noisy

# These constants were chosen by trial, unless a comment derives them.

# The latest runs that are matched. The work grows with the square of their number.
_MOST_RUNS = 512
# The most values of a field's runs that are held at once, which take 128 MB.
_MOST_VALUES = 1 << 24
# The terms of low degree that the change may use, beyond one for each run. Half as many raise the error elsewhere.
_SPARE_TERMS = 256
# The further terms in directions, of which there are few.
_DIRECTION_TERMS = 128
# The Hermite polynomials of a direction are raised to at most this degree, since its tails may be heavier than normal.
_MOST_HERMITE_DEGREE = 6
# The most components that the change adds to an array. Each makes predictions slower.
_MOST_COMPONENTS = 24
# The root mean square of a change, as a share of the series' error, up to which it adds under 5% to that error.
_HARMLESS_SHARE = 0.3
# The ridge penalties that are tried, for runs whose features have the norm 1.
_PENALTIES = 10.0 ** np.arange(1, -15, -1)
# A miss below this share of the output's standard deviation is round-off.
_ROUND_OFF = 1e-9
# The share of the runs at which the error that is left must be no more than the stated one.
_COVERED_SHARE = 0.9
# The least `Match.slope`. With it, the stated error stays as it was wherever the regression's standard deviation
# exceeds a half. That far from the runs, leaving one out flatters, since the series itself was fitted to it.
_LEAST_SLOPE = 2.0
# The size of the sample for a mean over inputs that are correlated or act through directions.
_MEAN_POINTS = 1 << 14


class Pin(NamedTuple):
    """An optimum: at the `point`, the outputs' means over the `varying` inputs are the `values`."""

    point: np.ndarray  # in the user's units
    varying: np.ndarray  # the indices of the inputs that were not chosen
    values: np.ndarray  # by cell, with NaN where the answer does not say

    @classmethod
    def of(cls, optimum: Optimum, dataset: Dataset) -> "Pin":
        """Lay out an optimum by the dataset's inputs and cells. An input that was not chosen is at its median."""
        inputs = dataset.inputs
        [point] = inputs.from_unit(np.full((1, inputs.dim), 0.5))
        chosen = [inputs.names.index(name) for name in optimum.x]
        for j, value in zip(chosen, optimum.x.values(), strict=True):
            point[j] = inputs.codes(j, [value])[0] if j in inputs.categorical else value

        cells = cells_by_name(dataset.outputs)
        values = np.full(dataset.outputs.width, np.nan)
        for name, value in optimum.outputs.items():
            values[cells[name]] = np.ravel(value)
        return cls(point, np.setdiff1d(np.arange(inputs.dim), [*chosen, *inputs.fixed]), values)


class Focus(NamedTuple):
    """The place that a goal is about: the points of its latest runs, and its optimum if it has one."""

    points: np.ndarray
    pin: Pin | None

    @classmethod
    def of(cls, answer: GoalAnswer, points: np.ndarray, dataset: Dataset) -> "Focus":
        """Find the focus of a goal's answer. `points` are those of all runs, with the chosen ones last."""
        result = answer.history[-1].result()
        return cls(points[-_MOST_RUNS:], Pin.of(result, dataset) if isinstance(result, Optimum) else None)

    def digest(self) -> str:
        """Return a digest of all that this focus does to a fit."""
        arrays = [self.points, *self.pin] if self.pin else [self.points]
        return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()

    def on_cells(self, cells: slice) -> "Focus":
        """Return the focus of the output that has these cells."""
        if self.pin is None:
            return self
        return self._replace(pin=self.pin._replace(values=self.pin.values[cells]))


def _runs_at(dataset: Dataset, points: np.ndarray) -> np.ndarray:
    """Return the indices of the dataset's runs at these points, in their order and at most one for each.

    Only runs that are listed in a table are looked at, since a goal's runs lie on no net.
    """
    run_at: dict[bytes, int | None] = dict.fromkeys(point.tobytes() for point in points)
    for start, part in zip(dataset.starts.tolist(), dataset.all_parts, strict=False):
        if not isinstance(part, ListedPart):
            continue
        for run, point in enumerate(part.points(dataset.inputs, np.arange(part.size)), start):
            key = point.tobytes()
            if key in run_at:
                run_at[key] = run
    return np.array([run for run in run_at.values() if run is not None], int)


def _whole_families(series: PolynomialSeries, inputs: Inputs) -> Families:
    """Return each input's functions: all degrees of the series' polynomials, or else the functions that it has."""
    families = Families(inputs, series.bounded)
    for j, family in series.families.items():
        first_degrees = families[j].recurrence[: len(family.recurrence)]
        is_usual = family.variable == families[j].variable and np.array_equal(family.recurrence, first_degrees)
        if family.pieces is not None or not is_usual:
            families[j] = family
    return families


def _lowest_terms(costs: np.ndarray, most_degrees: np.ndarray, count: int) -> Terms:
    """Return the `count` terms with the least ``sum_j costs[j] * degree[j]``, by a best-first search.

    A term is extended only in the input that was raised last and in later ones, so each is reached once.
    """
    # A heap of (cost, factors). The factors list -j once for each degree of input j, which is short even among a
    # thousand inputs. The sign lets later inputs go first among terms of equal cost.
    frontier: list[tuple[float, tuple[int, ...]]] = [(0.0, ())]
    cost_by_input = costs.tolist()
    terms: list[np.ndarray] = []
    while frontier and len(terms) < count:
        cost, factors = heapq.heappop(frontier)
        degrees = np.bincount(-np.array(factors, int), minlength=len(costs))
        terms.append(degrees)
        last_raised = -factors[-1] if factors else 0
        raisable = np.flatnonzero(degrees < most_degrees)
        for j in raisable[raisable >= last_raised].tolist():
            heapq.heappush(frontier, (cost + cost_by_input[j], (*factors, -j)))
    return compress(np.array(terms))


def _degree_costs(total_indices: np.ndarray) -> np.ndarray:
    """Return what a degree of each input costs. One of an idle input costs about three of the leading input's."""
    return np.asarray(1 - np.log(total_indices / (total_indices.max() or 1.0) + 1e-4) / 4)


def _lowest_in_inputs(bundle: Bundle, families: Families, dataset: Dataset, count: int) -> Terms:
    """Return `count` terms of low degree in the inputs. An input that matters more gets higher degrees."""
    inputs = dataset.inputs
    most_degrees = np.array([len(families[j].recurrence) for j in range(inputs.dim)])
    most_degrees[inputs.fixed] = 0
    if dataset.most_degrees is not None:
        most_degrees = np.minimum(most_degrees, dataset.most_degrees)
    return _lowest_terms(_degree_costs(bundle.rough_totals(inputs.dim)), most_degrees, count)


def _lowest_in_directions(series: RidgeSeries, matrix: np.ndarray, families: Families) -> Terms:
    """Return terms of low degree in the directions that a series uses with these coefficients."""
    total_indices = rough_totals(series.terms, matrix, series.dim + series.directions.count)
    total_indices[: series.dim] = 0
    most_degrees = np.zeros(len(total_indices), int)
    for j in np.flatnonzero(total_indices).tolist():
        family = families[j]
        most_degrees[j] = len(family.recurrence)
        if family.variable == SCORE and family.pieces is None:
            most_degrees[j] = min(most_degrees[j], _MOST_HERMITE_DEGREE)
    return _lowest_terms(_degree_costs(total_indices), most_degrees, _DIRECTION_TERMS)


def _directions_of(series: RidgeSeries, inputs: np.ndarray) -> np.ndarray:
    """Return the indices of the directions on which any of these inputs has an effect."""
    is_affected = np.zeros(series.directions.count, bool)
    for effect in series.directions.effects:
        if effect.input in inputs:
            is_affected |= effect.weights.any(axis=0)
    return np.flatnonzero(is_affected)


@dataclass(frozen=True)
class _ChangeBasis:
    """The terms in which a series is changed."""

    inputs: Inputs
    families: Families
    series: Series  # whose coefficients do not count

    @classmethod
    def around(cls, bundle: Bundle, dataset: Dataset, count: int) -> "_ChangeBasis":
        """Take the bundle's terms, and `count` polynomials of low degree if they suit it."""
        inputs = dataset.inputs
        shared = bundle.shared
        polynomials = extended(shared)
        if not isinstance(polynomials, PolynomialSeries):
            return cls(inputs, Families(inputs), shared)
        families = _whole_families(polynomials, Extension(shared, inputs).inputs)
        terms = concatenate([bundle.terms, _lowest_in_inputs(bundle, families, dataset, count)])
        if isinstance(shared, RidgeSeries):
            terms = concatenate([terms, _lowest_in_directions(shared, bundle.matrix, families)])
        terms = terms.take(np.unique(first_occurrences(terms)))
        series = series_in(terms, np.zeros(terms.size), families)
        if isinstance(shared, RidgeSeries):
            return cls(inputs, families, RidgeSeries.of(series, shared.directions))
        return cls(inputs, families, series)

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return the ``(points, terms)`` values of the terms, at points in the user's units."""
        return term_values(self.series, self.inputs, points)

    @functools.cached_property
    def _at_sample(self) -> np.ndarray:
        return self.at(fixed_sample(self.inputs))

    def overlap(self, coefficients: np.ndarray) -> float:
        """Return by what factor, at least 1, a change is larger over the inputs than the norm of its coefficients."""
        if not isinstance(self.series, RidgeSeries):
            return 1.0
        sampled_norm = np.linalg.norm(self._at_sample @ coefficients) / np.sqrt(len(self._at_sample))
        return max(1.0, float(sampled_norm / (np.linalg.norm(coefficients) or 1.0)))

    def rows_without(self, inputs: np.ndarray) -> np.ndarray:
        """Return the indices of the terms that use none of these inputs, directly or through a direction."""
        if isinstance(self.series, RidgeSeries):
            inputs = np.append(inputs, self.series.dim + _directions_of(self.series, inputs))
        return self.series.rows_without(inputs)

    def added(self, bundle: Bundle, coefficients: np.ndarray, loadings: np.ndarray) -> Bundle:
        """Add ``(terms, components)`` coefficients with ``(components, cells)`` loadings to a bundle."""
        # A bundle's coefficients tell the sizes of its components, so all loadings must be of one size.
        usual_size = np.abs(np.nan_to_num(bundle.loadings)).max(initial=0) or 1.0
        sizes = np.abs(loadings).max(axis=1) / usual_size
        components = [self.series.with_coefficients(column) for column in (coefficients * sizes).T]
        all_loadings = np.vstack([bundle.loadings, loadings / sizes[:, None]])
        return bundle.like(Bundle.of([*bundle.components, *components], self.families, all_loadings, bundle.offset))


class _Ridge(NamedTuple):
    """A ridge regression, and how it fares when each run is left out."""

    coefficients: np.ndarray  # (terms, columns)
    penalty: float
    left_out: np.ndarray  # (runs, columns): the residuals
    deviations: np.ndarray  # by run, the standard deviation that it expects of those, which is 1 with no other run near


def _ridge(
    features: np.ndarray, residuals: np.ndarray, largest_norm: float, overlap: Callable[[np.ndarray], float]
) -> _Ridge | None:
    """Fit ``(runs, columns)`` residuals in ``(runs, terms)`` features, by ridge regression.

    The penalty is the one that shrinks the leave-one-out residuals most, as a geometric mean less its standard
    error. That mean favours the clusters of runs, in which a residual can shrink by orders of magnitude. The
    norm of the coefficients, times their `overlap`, is at most the `largest_norm`. The result is None if no penalty
    surely gains, as for noise.
    """
    # A run in a far tail has large features, and would otherwise be matched before all others.
    scales = np.linalg.norm(features, axis=1, keepdims=True)
    residuals = residuals / scales
    run_count, term_count = features.shape
    # Columns of zeros make the matrix at least square, so that the left singular vectors span all the runs.
    padded = np.pad(features / scales, ((0, 0), (0, max(0, run_count - term_count))))
    left_vectors, singular_values, right_vectors = np.linalg.svd(padded, full_matrices=False)
    projections = left_vectors.T @ residuals

    def log_sizes(rows: np.ndarray) -> np.ndarray:
        return np.asarray(np.log(np.linalg.norm(rows, axis=1) + _ROUND_OFF * np.abs(residuals).max()))

    best_gain = 0.0
    best = None
    for penalty in _PENALTIES:
        inverses = 1 / (singular_values**2 + penalty)
        solution = (singular_values * inverses)[:, None] * projections
        coefficients = right_vectors.T[:term_count] @ solution
        if np.linalg.norm(solution) * overlap(coefficients) > largest_norm:
            break
        # With K = F F' + penalty I, a run's leave-one-out residual is (K^-1 y)_i / (K^-1)_ii.
        # See Rasmussen and Williams (2006), equation 5.12.
        precisions = left_vectors**2 @ inverses
        left_out = left_vectors @ (inverses[:, None] * projections) / precisions[:, None]
        gains = log_sizes(residuals) - log_sizes(left_out)
        gain = gains.mean() - gains.std() / np.sqrt(run_count)
        if gain > best_gain:
            best_gain = gain
            best = _Ridge(coefficients, float(penalty), left_out * scales, precisions**-0.5)
    return best


def _in_units(misses: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Divide misses by their cells' units. A miss that is unknown, or whose unit is 0, becomes 0."""
    with np.errstate(all="ignore"):
        return np.asarray(np.nan_to_num(misses / units, posinf=0, neginf=0))


def _principal_components(residuals: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the scores of ``(runs, cells)`` residuals in the cells' units, and the loadings that give them back."""
    left, singular_values, directions = np.linalg.svd(_in_units(residuals, units), full_matrices=False)
    count = min(_MOST_COMPONENTS, np.count_nonzero(singular_values > _ROUND_OFF * singular_values[0]))
    return left[:, :count] * singular_values[:count], directions[:count] * units


def _mean_at(bundle: Bundle, inputs: Inputs, pin: Pin) -> np.ndarray:
    """Return each cell's mean over the varying inputs, with the chosen ones at the optimum.

    A term in an independent varying input has the mean 0, and is dropped. Inputs that are correlated, or that act
    through directions, are averaged over a sample.
    """
    entangled = inputs.copula.members if inputs.copula else np.empty(0, int)
    if isinstance(bundle.shared, RidgeSeries):
        entangled = np.union1d(entangled, bundle.shared.directions.used)
    sampled = np.intersect1d(pin.varying, entangled).astype(int)
    points = np.tile(pin.point, (_MEAN_POINTS if len(sampled) else 1, 1))
    if len(sampled):
        scores = normal_net(len(sampled), _MEAN_POINTS, np.random.default_rng(0))
        points[:, sampled] = restricted(inputs, sampled).to_physical(unit_of(scores))
    bundle = bundle.without(np.setdiff1d(pin.varying, sampled))
    means = np.array([component.values(inputs, points).mean() for component in bundle.components])
    return np.asarray(means @ bundle.loadings + bundle.offset)


def _run_behind(pin: Pin, dataset: Dataset) -> np.ndarray | None:
    """Return the values of the run that an optimum is, or None if it is an estimate."""
    if len(pin.varying) or may_be_noisy(dataset):
        return None
    is_stated = np.isfinite(pin.values)
    for values in dataset.read(_runs_at(dataset, pin.point[None])):
        if np.array_equal(values[is_stated], pin.values[is_stated]):
            return np.asarray(values)
    return None


def _through_optimum(
    bundle: Bundle, terms: _ChangeBasis, pin: Pin, dataset: Dataset, units: np.ndarray
) -> tuple[Bundle, np.ndarray]:
    """Take a bundle through an optimum. Also return the root mean square of each cell's change, in its unit.

    The change of least norm is a multiple of the terms' values there. A run is always met. An estimate is not if
    the series would have to change by more than its own error, since it then knows the output better.
    """
    run = _run_behind(pin, dataset)
    targets = pin.values if run is None else run
    [features] = terms.at(pin.point[None])
    has_a_mean = np.isin(np.arange(len(features)), terms.rows_without(pin.varying))
    features = features * has_a_mean
    norm = np.linalg.norm(features)
    changes = _in_units(targets - _mean_at(bundle, dataset.inputs, pin), units) / norm
    overlap = terms.overlap(features)
    if run is None:
        changes[np.abs(changes) * overlap > 1] = 0
    if changes.any():
        bundle = terms.added(bundle, features[:, None] / norm, (changes * units)[None])
    return bundle, np.abs(changes) * overlap


def _match(
    output: Output, inputs: Inputs, points: np.ndarray, ridge: _Ridge, left_out: np.ndarray, remaining: np.ndarray
) -> Match:
    """Find the share of an output's errors that a regression leaves, from two kinds of ``(runs, cells)`` residuals.

    Those of the runs when they are `left_out` tell how it grows away from the runs. Those `remaining` at the end
    tell how low it can get.
    """
    errors = np.sum(local_errors(output, inputs, points), axis=0) + np.finfo(float).tiny

    def shares(residuals: np.ndarray) -> np.ndarray:
        return np.asarray(np.array([cell_rms(np.abs(row)) for row in residuals]) / errors)

    slope = max(_LEAST_SLOPE, float(np.quantile(shares(left_out) / ridge.deviations, _COVERED_SHARE)))
    floor = float(np.quantile(shares(remaining), _COVERED_SHARE))
    return Match(points, ridge.penalty, slope, floor)


def _with_series(output: Output, bundle: Bundle, growth: np.ndarray, inputs: Inputs) -> Output:
    """Return the output with another series, and with each cell's error figure times its `growth`."""
    evidence = output.evidence._replace(errors=output.evidence.errors * growth)
    factor = evidence.pooled(evidence.errors, output.evidence.errors)
    accuracy = output.accuracy
    accuracy = replace(accuracy, error=accuracy.error * factor, error_over_std=accuracy.error_over_std * factor)
    assessment = output.assessment._replace(overall=accuracy, evidence=evidence)
    # Without a stand-in, the stored form holds nothing that follows from the series, so restoring works that out anew.
    return restore_output(stored_output(replace(output, series=bundle, stand_in=None, assessment=assessment)), inputs)


def focused(output: Output, dataset: Dataset, focus: Focus) -> Output:
    """Return the output with a series that is accurate at the focus. The `dataset` is that of its fit."""
    affordable_runs = max(1, _MOST_VALUES // dataset.outputs.width)
    runs = _runs_at(dataset, focus.points)[-affordable_runs:]
    if not len(runs):
        return output
    inputs = dataset.inputs
    points = dataset.points(runs)
    values = dataset.read(runs)
    residuals = values - output.series.values(inputs, points)
    # A cell is changed in units of its error figure. One that is masked or fitted exactly gets the unit 0, and stays.
    is_inexact = np.abs(residuals).max(axis=0) > _ROUND_OFF * output.deviations
    units = np.where(is_inexact, np.nan_to_num(output.evidence.errors, posinf=0), 0.0)
    if not units.any():
        return output

    bundle = output.series
    terms = _ChangeBasis.around(bundle, dataset, len(runs) + _SPARE_TERMS)
    changes = np.zeros(len(units))
    with one_thread():
        scores, loadings = _principal_components(residuals, units)
        ridge = None
        if bundle.basis != "walsh":  # whose steps are too coarse for a cluster of runs
            largest_change = _HARMLESS_SHARE * np.sqrt(np.count_nonzero(units))
            ridge = _ridge(terms.at(points), scores, largest_change, terms.overlap)
        if ridge:
            bundle = terms.added(bundle, ridge.coefficients, loadings)
        if focus.pin:
            bundle, changes = _through_optimum(bundle, terms, focus.pin, dataset, units)
        if bundle is output.series:
            return output
        if ridge and output.error_map:
            remaining = values - bundle.values(inputs, points)
            match = _match(output, inputs, points, ridge, ridge.left_out @ loadings, remaining)
            output = replace(output, error_map=FocusedErrors(output.error_map, inputs, bundle.shared, match))
    # No run has tested the change toward the optimum, so it counts as an error of its own.
    return _with_series(output, bundle, np.hypot(1, changes), inputs)
