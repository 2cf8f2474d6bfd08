"""An output under other inputs than those of its runs, with its errors as they are there."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._errors import DistnetError
from ..._problem.clipping import nearest_values
from ..._problem.conditions import Changed, Conditions
from ..._problem.copula import couple, normal_net, scores_of, unit_of
from ..._problem.inputs import Inputs
from ..._series.linked_cell import LinkedCell
from ..._series.reframed import reframed
from .accuracy import Extrapolation
from .anova import stand_in
from .coverage import slope_changes
from .error_map import ErrorSizes
from .intervals import NORMAL, local_errors
from .output import Assessment, Output, cell_rms
from .process_error import Sizes
from .yes_or_no import linked_moments

# The size of the sample on which errors are averaged.
_POINTS = 512
# The error that a constant may have, as a share of the output's old standard deviation.
_EXACT = 1e-9
# The standard deviation of the logarithm of the error in one place, about what the whole suggests.
_LOCAL_SPREAD = 0.2


class NearestPoints(NamedTuple):
    """Points of the old inputs."""

    nearest: np.ndarray  # possible ones
    beyond: np.ndarray  # how far from those, by input and in its deviations


def reach_of(changed: Changed, points: np.ndarray) -> NearestPoints:
    old, whole = changed.old, changed.old_points(points)
    nearest, beyond = whole.copy(), np.zeros(whole.shape)
    for j in (*changed.fixed, *changed.kept[changed.moved].tolist()):
        marginal = old.marginals[j]
        nearest[:, j] = nearest_values(marginal, whole[:, j])
        deviation = marginal.quantile((np.arange(64) + 0.5) / 64).std() or marginal.high - marginal.low or 1.0
        beyond[:, j] = np.abs(whole[:, j] - nearest[:, j]) / deviation
    return NearestPoints(nearest, np.where(beyond > 1e-12, beyond, 0))


def _errors_at(output: Output, changed: Changed, points: np.ndarray) -> np.ndarray:
    """Return ``(3, points)``: the two sizes of `local_errors`, and a third for lying outside the old ranges."""
    nearest, beyond = reach_of(changed, points)
    slopes = slope_changes(output.series.rough_totals(changed.old.dim))
    # Near a bound the slope may be far above its mean, and a model may bend more and more.
    outside = (beyond * (1 + beyond / 2)) @ slopes * cell_rms(output.deviations) / NORMAL
    return np.array([*local_errors(output, changed.old, nearest), outside])


@dataclass(frozen=True, eq=False)
class ConditionedErrors(ErrorSizes):
    """The error map of an output under new inputs. Its sizes are root mean squares over the cells."""

    _source: Output
    _changed: Changed
    _factor: float = 1.0

    def _kept(self, old: np.ndarray) -> np.ndarray:
        return np.union1d(np.flatnonzero(np.isin(self._changed.kept, old)), self._changed.moved)

    @property
    def leading(self) -> np.ndarray:
        error_map, coverage = self._source.error_map, self._source.coverage
        return self._kept(np.array([*(error_map.leading if error_map else ()), *(coverage.named if coverage else ())]))

    @property
    def columns(self) -> np.ndarray:
        mapped = self._source.error_map.columns if self._source.error_map else ()
        return np.union1d(self.leading, self._kept(np.array([*mapped, *self._source.series.used])))

    @property
    def work(self) -> int:
        return self._source.error_map.work if self._source.error_map else 0

    def sizes(self, inputs: Inputs, points: np.ndarray, predicted: np.ndarray) -> Sizes:
        usual, extra, outside = _errors_at(self._source, self._changed, points)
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


def _telling(changed: Changed, output: Output, points: np.ndarray, runs: int) -> int:
    """Count the runs in the part of the old domain that the new inputs fill. Errors average out over so many places."""
    old = changed.old
    weights = np.sqrt(output.series.rough_totals(old.dim))
    unit_points = old.to_unit(reach_of(changed, points).nearest.T, np.arange(old.dim))
    spans = unit_points.std(axis=1) * 12**0.5  # of uniform distributions that spread as much
    runs_along = float(min(runs, output.accuracy.extrapolation.telling)) ** (weights / (weights.sum() or 1))
    return round(float(np.prod(np.maximum(runs_along * np.where(spans > 0.95, 1, spans), 1))))


def _cell_errors(output: Output, old: Inputs, local: np.ndarray, outside: np.ndarray) -> np.ndarray:
    """Return each cell's error at points that have these ``local`` errors, and these for lying ``outside``."""
    deviations = output.deviations
    errors = np.where(deviations > 0, output.evidence.errors, 0 * deviations)
    before = cell_rms(np.sum(local_errors(output, old, _sample(old)), axis=0))
    if before:
        errors *= cell_rms(local) / before
    return np.hypot(errors, deviations * cell_rms(outside) / (cell_rms(deviations) or 1))


def _conditioned(output: Output, changed: Changed, points: np.ndarray, runs: int) -> Output:
    """Return the output under the new inputs, of which the ``points`` are a sample."""
    inputs = changed.inputs
    bundle = reframed(output.series, changed)
    series = output.series.like(bundle)
    moments = linked_moments(series, inputs) if isinstance(series, LinkedCell) else stand_in(bundle, inputs) or bundle
    usual, extra, outside = _errors_at(output, changed, points)
    errors = _cell_errors(output, changed.old, usual + extra, outside)
    if not moments.deviation.any():
        errors[errors <= _EXACT * output.deviations] = 0
    deviations = np.hypot(moments.deviation, errors)

    # Errors that no run has tested do not average out, and they make the error figure itself less sure.
    untested = np.where(outside + extra > usual, outside + extra, 0)
    telling = _telling(changed, output, points, runs)
    scale = NORMAL / (cell_rms(deviations) or 1)
    sampling = NORMAL / math.sqrt(inputs.copula.worth) if inputs.copula else 0.0
    extrapolation = Extrapolation(1.0, telling, scale * float(untested.mean()) + sampling, scale * cell_rms(untested))
    doubt = 3 * _LOCAL_SPREAD / math.sqrt(telling) + cell_rms(untested) / (cell_rms(usual + extra + outside) or 1)
    factors = output.accuracy.low_factor / math.exp(doubt), output.accuracy.high_factor * math.exp(doubt)

    spreads = np.hypot(output.evidence.spreads, doubt / 3)
    evidence = output.evidence._replace(errors=errors, deviations=deviations, spreads=spreads, tested_errors=None)
    shares = errors / cell_rms(errors) if cell_rms(errors) else np.ones(len(errors))
    assessment = Assessment.of_evidence(evidence, moments, factors, extrapolation)
    noise = output.noise
    if noise:
        frame = changed.old_points, np.flatnonzero(np.isin(changed.kept, noise.inputs))
        noise = replace(noise, frame=frame).averaged_over(points, bundle.values(inputs, points))
    return Output(
        output.name,
        series,
        assessment._replace(map_units=np.array([shares, shares])),
        moments,
        error_map=None if np.isnan(output.accuracy.error) else ConditionedErrors(output, changed),
        noise=noise,
    )


class Conditioning:
    """New `inputs`, with a sample of their `points`. The old inputs had so many `telling` runs."""

    def __init__(self, old: Inputs, conditions: Conditions, telling: int) -> None:
        self.changed = Changed(old, conditions)
        self.inputs = self.changed.inputs
        self.points = _sample(self.inputs)
        self._telling = telling

    def output(self, output: Output) -> Output:
        """Return an output of the old inputs under the new ones."""
        if self.changed.old.copula and output.series.shared.decoupled:
            raise DistnetError(
                "A Walsh series mixes correlated inputs, so they cannot be changed one by one. Fit again with "
                'Adaptive(budget, basis="polynomial"); on the store of an Adaptive run that costs no new evaluations.'
            )
        return _conditioned(output, self.changed, self.points, self._telling)
