"""The last stage of a ridge fit: a sparse series in the inputs, called the rest, for what the profile leaves.

The two parts are fitted in turns, as in backfitting. Once the rest is taken out of the values, the directions have less
noise to contend with, so they are settled again, and the rest is fitted once more.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._data.tasks import Workspace
from ..._kernels.terms import constant_term
from ..._series.directions import Directions
from ..._series.polynomial import PolynomialSeries
from ..._series.ridge import RidgeSeries, direction_inputs
from ..._series.series import Series
from .anchors import anchors_for
from .model import RidgeModel
from .searches import Sample, searched_profile, searched_rest
from .settling import OPEN_ROUNDS, has_learned_profile, settled

# The ratio of errors that the rest must get below.
_REST_GAIN = 0.93
# The same for a rest that is taken out before further directions are sought.
_EARLY_REST_GAIN = 0.7


class WholeFit(NamedTuple):
    series: RidgeSeries
    error: float  # as the fit itself judges it
    model: RidgeModel  # which has the series' directions


class _RidgePart(NamedTuple):
    """The function ``g(u(x))``, and its values at the runs."""

    profile: PolynomialSeries
    directions: Directions
    values: np.ndarray


def _ridge_part(model: RidgeModel, sample: Sample, workspace: Workspace) -> _RidgePart:
    """Evaluate the model at all runs of a sample. If it was learned from fewer, a profile of all runs competes."""
    assert model.profile
    directions = model.directions()
    sums = directions.at_points(sample.inputs, sample.points)

    def evaluate(profile: PolynomialSeries, sums: np.ndarray) -> np.ndarray:
        return profile.at_scores(direction_inputs(model.count), sums[profile.used])

    def squared_error(profile: PolynomialSeries) -> float:
        mean_square = float(np.mean((sample.values - evaluate(profile, sums)) ** 2))
        anchors = anchors_for(lambda places: evaluate(profile, places), sums, math.sqrt(mean_square))
        return mean_square + anchors.squared_excess(evaluate(profile, anchors.sums))

    profile = model.profile
    if len(sample.values) > model.runs.count:
        rival = searched_profile(sums, sample.values, workspace, is_bounded=model.is_bounded, learns=True)
        profile = min(profile, rival, key=squared_error)
    return _RidgePart(profile, directions, evaluate(profile, sums))


def without_rest(model: RidgeModel, sample: Sample, workspace: Workspace) -> tuple[RidgeModel, Series | None]:
    """Take a rest out of the model's values, and settle it again, if one explains most of what the profile leaves.

    The `sample` has the model's runs, with their whole values. The rest is returned too. Further directions would
    otherwise be spent on what a few terms in single inputs do better.
    """
    residuals = sample.values - model.predicted
    rest = searched_rest(sample._replace(values=residuals), workspace)
    if rest.own_error > _EARLY_REST_GAIN * residuals.std():
        return model, None
    return _settled_on(model, sample.values - rest.series.values(sample.inputs, sample.points), workspace), rest.series


def _settled_on(model: RidgeModel, values: np.ndarray, workspace: Workspace) -> RidgeModel:
    """Fit the model to other values at its runs, which differ only by a rest."""
    model = replace(model, values=values).solved()
    return settled(model, workspace, learns=has_learned_profile(model), rounds=OPEN_ROUNDS) or model


def with_rest(model: RidgeModel, sample: Sample, workspace: Workspace, *, seeks_rest: bool) -> WholeFit:
    """Complete a model that was learned from the first runs of a sample. Its rest is 0 unless one clearly gains."""
    part = _ridge_part(model, sample, workspace)
    no_rest = PolynomialSeries.of(constant_term(), np.zeros(1), {})
    alone = WholeFit(RidgeSeries.of_parts(part.profile, no_rest, part.directions), model.error, model)
    if not seeks_rest:
        return alone
    residuals = sample.values - part.values
    first_rest = searched_rest(sample._replace(values=residuals), workspace)
    if first_rest.own_error > _REST_GAIN * residuals.std():
        return alone

    cleaner = sample._replace(values=sample.values - first_rest.series.values(sample.inputs, sample.points))
    model = _settled_on(model, cleaner.values[: model.runs.count], workspace)
    part = _ridge_part(model, cleaner, workspace)
    rest = searched_rest(sample._replace(values=sample.values - part.values), workspace)
    assert isinstance(rest.series, PolynomialSeries)

    # The rest's own error lacks the factor by which the directions and the profile flatter their residual.
    flattery = model.error / (math.sqrt(np.mean(model.residuals**2)) + 1e-300)
    return WholeFit(RidgeSeries.of_parts(part.profile, rest.series, part.directions), rest.own_error * flattery, model)
