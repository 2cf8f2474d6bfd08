"""An output under other inputs than those of its runs, as `Surrogate.given` asks for.

Some inputs are fixed, or get new distributions. The series keeps its functions, and a stand-in gets its new moments.
No validation run comes from the new inputs. So the old error figures are scaled by how much larger the error map is
there, and get an allowance for any points outside the old ranges: those of the inputs, and those of any directions.

A *stand-in* is a second series, of no use for predictions, whose coefficients give the moments that the first one's do
not. The *error map* says how the error varies from point to point. An *allowance* is a half-width that intervals gain.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._errors import DistnetError
from ..._problem.clipping import nearest_values
from ..._problem.conditions import Changed, Conditions
from ..._problem.copula import couple, normal_net, scores_of, unit_of
from ..._problem.inputs import Inputs
from ..._series.bundle import Bundle
from ..._series.linked_cell import LinkedCell
from ..._series.reframed import reframed, ridge_of
from ..noise.noise import NoiseFrame
from .accuracy import Extrapolation
from .anova import stand_in
from .coverage import slope_changes
from .error_map import ErrorSizes
from .far_directions import FarDirections
from .intervals import NORMAL, local_errors
from .output import Assessment, Output, cell_rms
from .process_error import Sizes
from .ridge_anova import ridge_stand_ins
from .yes_or_no import linked_moments

# Unless a comment derives it, each number below was chosen by trial.

# The size of the sample on which errors are averaged.
_POINTS = 512
# The error that a constant may have, as a share of the output's old standard deviation.
_EXACT = 1e-9
# The standard deviation of the logarithm of the error in one place, about what the whole suggests.
_LOCAL_SPREAD = 0.2
# An input's standard deviation is taken from its quantiles at these probabilities.
_EVEN_PROBABILITIES = (np.arange(64) + 0.5) / 64
# A point that lies outside an input's range by fewer standard deviations is there by round-off.
_ROUND_OFF_DISTANCE = 1e-12
# A sample that spans more than this share of an input's old range counts as filling it.
_FULL_SPAN = 0.95


class NearestPoints(NamedTuple):
    """Where some points lie relative to the old inputs' ranges. Both arrays are ``(points, old inputs)``."""

    nearest: np.ndarray  # the nearest points that the old inputs can take
    beyond: np.ndarray  # the distance from those, in each input's standard deviations


def nearest_old_points(changed: Changed, points: np.ndarray) -> NearestPoints:
    """Find how far points of the new inputs lie outside the ranges of the old ones."""
    old_points = changed.old_points(points)
    nearest = old_points.copy()
    beyond = np.zeros(old_points.shape)
    for j in (*changed.fixed, *changed.kept[changed.moved].tolist()):
        marginal = changed.old.marginals[j]
        nearest[:, j] = nearest_values(marginal, old_points[:, j])
        deviation = marginal.quantile(_EVEN_PROBABILITIES).std() or marginal.high - marginal.low or 1.0
        beyond[:, j] = np.abs(old_points[:, j] - nearest[:, j]) / deviation
    return NearestPoints(nearest, np.where(beyond > _ROUND_OFF_DISTANCE, beyond, 0))


class _PointErrors(NamedTuple):
    """The standard error at some points of the new inputs, in three parts that add up."""

    usual: np.ndarray  # as in `Sizes`, at the nearest point of the old inputs
    extra: np.ndarray  # likewise
    outside: np.ndarray  # for the distance from that point


def _drift(beyond: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Return how far the model may be from the series at points that lie so far `beyond` the ends of some ranges."""
    # Near a bound the slope may be far above its mean, and a model may bend more and more.
    return np.asarray((beyond * (1 + beyond / 2)) @ slopes)


def _errors_at(output: Output, changed: Changed, far: FarDirections | None, points: np.ndarray) -> _PointErrors:
    """Return the errors of an old output at points of the new inputs, as root mean squares over the cells."""
    nearest, beyond = nearest_old_points(changed, points)
    drift = _drift(beyond, slope_changes(output.series.rough_totals(changed.old.dim)))
    if far:
        drift += _drift(far.beyond(changed.old, nearest), far.slopes)
    outside = drift * cell_rms(output.deviations) / NORMAL
    usual, extra = local_errors(output, changed.old, nearest)
    return _PointErrors(usual, extra, outside)


@dataclass(frozen=True, eq=False)
class ConditionedErrors(ErrorSizes):
    """The error map of an output under new inputs. Its sizes are root mean squares over the cells."""

    _source: Output
    _changed: Changed
    _factor: float = 1.0
    far: FarDirections | None = None

    def _kept(self, old: np.ndarray) -> np.ndarray:
        """Return the new indices of these `old` inputs, and of all inputs that have a new distribution."""
        return np.union1d(np.flatnonzero(np.isin(self._changed.kept, old)), self._changed.moved)

    @property
    def leading(self) -> np.ndarray:
        return self._kept(self._source.error_inputs)

    @property
    def columns(self) -> np.ndarray:
        mapped = self._source.error_map.columns if self._source.error_map else ()
        return np.union1d(self.leading, self._kept(np.array([*mapped, *self._source.series.used])))

    @property
    def work(self) -> int:
        return self._source.error_map.work if self._source.error_map else 0

    def sizes(self, inputs: Inputs, points: np.ndarray, predicted: np.ndarray) -> Sizes:
        usual, extra, outside = _errors_at(self._source, self._changed, self.far, points)
        return Sizes(usual, extra + outside)

    def in_units(self, usual: float, extra: float) -> "ConditionedErrors":
        return replace(self, _factor=self._factor * usual)

    def width(self, level: np.ndarray | float) -> np.ndarray:
        error_map = self._source.error_map
        if error_map and error_map.width(0.95) > 0:
            return self._factor * NORMAL * error_map.width(level) / error_map.width(0.95)
        return self._factor * scores_of(0.5 + np.asarray(level) / 2)


def _sample(inputs: Inputs) -> np.ndarray:
    """Return evenly spread points of the inputs' distribution. They are the same every time."""
    scores = normal_net(inputs.dim, _POINTS, np.random.default_rng(0))
    return inputs.from_unit(unit_of(couple(inputs.copula.blocks if inputs.copula else [], scores)))


def _effective_runs(changed: Changed, output: Output, points: np.ndarray, runs: int) -> int:
    """Count the runs in the part of the old domain that the new inputs fill. Errors average out over so many places.

    The runs are pictured as a grid, which is finer along the more important inputs.
    """
    old = changed.old
    importance = np.sqrt(output.series.rough_totals(old.dim))
    old_runs = float(min(runs, output.accuracy.extrapolation.effective_size))
    runs_along = old_runs ** (importance / (importance.sum() or 1))

    unit_points = old.to_unit(nearest_old_points(changed, points).nearest.T, np.arange(old.dim))
    spans = unit_points.std(axis=1) * 12**0.5  # of uniform distributions that spread as much
    spans = np.where(spans > _FULL_SPAN, 1, spans)
    return round(float(np.prod(np.maximum(runs_along * spans, 1))))


def _cell_errors(output: Output, old: Inputs, local: np.ndarray, outside: np.ndarray) -> np.ndarray:
    """Return each cell's error at points that have these ``local`` errors, and these for lying ``outside``."""
    deviations = output.deviations
    errors = np.where(deviations > 0, output.evidence.errors, 0 * deviations)
    old_local = cell_rms(np.sum(local_errors(output, old, _sample(old)), axis=0))
    if old_local:
        errors *= cell_rms(local) / old_local
    return np.hypot(errors, deviations * cell_rms(outside) / (cell_rms(deviations) or 1))


def _reassessed(
    output: Output, moments: Bundle, changed: Changed, far: FarDirections | None, points: np.ndarray, runs: int
) -> Assessment:
    """Assess an old output under the new inputs, under which it has these `moments`. The `points` sample them."""
    usual, extra, outside = _errors_at(output, changed, far, points)
    errors = _cell_errors(output, changed.old, usual + extra, outside)
    if not moments.deviation.any():
        errors[errors <= _EXACT * output.deviations] = 0
    deviations = np.hypot(moments.deviation, errors)

    # Errors that no run has tested do not average out.
    untested = np.where(outside + extra > usual, outside + extra, 0)
    effective_runs = _effective_runs(changed, output, points, runs)
    to_allowance = NORMAL / (cell_rms(deviations) or 1)
    copula = changed.inputs.copula
    sample_margin = (
        NORMAL / math.sqrt(copula.effective_size) if copula else 0.0
    )  # for inputs known only by a joint sample
    extrapolation = Extrapolation(
        near=1.0,
        telling=effective_runs,
        shift=to_allowance * float(untested.mean()) + sample_margin,
        turn=to_allowance * cell_rms(untested),
    )

    # They also make the error figure less sure. Its interval widens by about three standard deviations of its log.
    untested_share = cell_rms(untested) / (cell_rms(usual + extra + outside) or 1)
    log_widening = 3 * _LOCAL_SPREAD / math.sqrt(effective_runs) + untested_share
    low_factor = output.accuracy.low_factor / math.exp(log_widening)
    high_factor = output.accuracy.high_factor * math.exp(log_widening)
    spreads = np.hypot(output.evidence.spreads, log_widening / 3)

    evidence = output.evidence._replace(errors=errors, deviations=deviations, spreads=spreads, tested_errors=None)
    assessment = Assessment.of_evidence(evidence, moments, (low_factor, high_factor), extrapolation)
    # `ConditionedErrors` gives root mean squares over the cells, so a cell's unit is its error relative to that.
    units = errors / cell_rms(errors) if cell_rms(errors) else np.ones(len(errors))
    return assessment._replace(map_units=np.array([units, units]))


def _conditioned(output: Output, changed: Changed, points: np.ndarray, runs: int, moments: Bundle | None) -> Output:
    """Return the output under the new inputs, of which the ``points`` are a sample. Its `moments` may be known."""
    inputs = changed.inputs
    bundle = reframed(output.series, changed)
    series = output.series.like(bundle)
    if isinstance(series, LinkedCell):
        moments = linked_moments(series, inputs)
    moments = moments or stand_in(bundle, inputs) or bundle
    far = FarDirections.of(output.series, changed.old, nearest_old_points(changed, points).nearest, runs)
    assessment = _reassessed(output, moments, changed, far, points, runs)
    error_map = None if np.isnan(output.accuracy.error) else ConditionedErrors(output, changed, far=far)

    noise = output.noise
    if noise:
        noise_inputs = np.flatnonzero(np.isin(changed.kept, noise.inputs))
        noise = replace(noise, frame=NoiseFrame(changed.old_points, noise_inputs))
        noise = noise.averaged_over(points, bundle.values(inputs, points))
    return Output(output.name, series, assessment, moments, error_map=error_map, noise=noise)


class Conditioning:
    """Carries outputs over to the `inputs` that some conditions make of the `old` ones.

    `points` is a fixed sample of the new inputs. `effective_size` is the effective number of runs under the old ones.
    """

    def __init__(self, old: Inputs, conditions: Conditions, effective_size: int) -> None:
        self.changed = Changed(old, conditions)
        self.inputs = self.changed.inputs
        self.points = _sample(self.inputs)
        self._effective_size = effective_size

    def output(self, output: Output, moments: Bundle | None = None) -> Output:
        """Return an output of the old inputs under the new ones. Its `moments` under those may be known."""
        if self.changed.old.copula and output.series.shared.decoupled:
            raise DistnetError(
                "A Walsh series mixes correlated inputs, so they cannot be changed one by one. Fit again with "
                'Adaptive(budget, basis="polynomial"); on the store of an Adaptive run that costs no new evaluations.'
            )
        return _conditioned(output, self.changed, self.points, self._effective_size, moments)


def at_several_values(
    old: Inputs, output: Output, all_conditions: Sequence[Conditions], effective_size: int
) -> list[tuple[Inputs, Output]]:
    """Return the new inputs and the output under each of some conditions, which differ only in the fixed values.

    If no other input follows the fixed ones, the moments of a series in directions all come from one sample.
    """
    conditionings = [Conditioning(old, conditions, effective_size) for conditions in all_conditions]
    all_moments: Sequence[Bundle | None] = [None] * len(conditionings)
    are_independent = not (old.copula or all_conditions[0].samples)
    if are_independent and ridge_of(output.series.shared) and not output.series.link:
        bundles = [reframed(output.series, conditioning.changed) for conditioning in conditionings]
        if ridge_of(bundles[0].shared):  # which it is not if the fixed inputs settle every direction
            all_moments = ridge_stand_ins(bundles, conditionings[0].inputs)
    return [
        (conditioning.inputs, conditioning.output(output, moments))
        for conditioning, moments in zip(conditionings, all_moments, strict=True)
    ]
