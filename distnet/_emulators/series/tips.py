"""The error at the tip of a kink, a cusp or a cone, which a series rounds off.

Few runs lie near a tip, so the errors at the runs say little of it. Yet it is just where a search for an optimum ends,
and where a user fixes an input.
"""

import numpy as np

from ..._problem.inputs import Inputs
from ..._series.brackets import learned_inputs
from ..._series.families import value_at
from ..._series.pieces import KINK
from ..._series.series import Series

_NEAREST_RUNS = 6  # These tell of a kink, and its allowance ends at the last of them.
_USUAL_ERRORS = 2.0  # Times the 90th percentile of the errors. An error up to this needs no cusp to explain it.
_CUSP_FACTOR = 6.0  # At a cusp like a square root, the error is 2 to 6 times the largest at the nearest runs.
_FINE_NORM = 2.0  # The finest terms of a series are its smallest, up to a norm of so many times its error.
_COARSEST = 0.2  # Of the standard deviation. Terms of a larger norm give the model's shape, and not its detail.
_TIP_FACTOR = 3.0  # What a series lacks at a tip is up to so many times what its finest terms add there.


def cusps_of(series: Series, inputs: Inputs, points: np.ndarray, errors: np.ndarray) -> np.ndarray | None:
    """Find the learned kinks next to which the ``errors`` at the tested ``points`` stand out.

    The model is sharper there than the series. Each row of the result has a kink's input, its place and its half
    width as probabilities of that input, and half the width of a 95% interval at its tip. None stands for no rows.
    """
    cusps = []
    for j, family, pieces in learned_inputs(series):
        marginal = inputs.marginals[j]
        kinks = value_at(family, marginal, pieces.edges[pieces.breaks[:, 0] == KINK])
        for place in marginal.probability(kinks):
            distances = np.abs(marginal.probability(points[:, j]) - place)
            nearest = np.argsort(distances, kind="stable")[:_NEAREST_RUNS]
            excess = errors[nearest].max() - _USUAL_ERRORS * np.quantile(errors, 0.9)
            half_width = distances[nearest[-1]]
            if excess > 0 and half_width > 0:
                cusps.append([j, place, half_width, min(_CUSP_FACTOR * excess, series.deviation)])
    return np.array(cusps) if cusps else None


def cusp_allowances(cusps: np.ndarray, inputs: Inputs, points: np.ndarray) -> np.ndarray:
    """Give by point what the rows of `cusps_of` add to half the width of a 95% interval."""
    allowances = np.zeros(len(points))
    for column, place, half_width, at_tip in cusps.tolist():
        j = int(column)
        distances = np.abs(inputs.marginals[j].probability(points[:, j]) - place)
        allowances += at_tip * np.maximum(1 - distances / half_width, 0) ** 2
    return allowances


def rounded_off(series: Series, error: float, inputs: Inputs, point: np.ndarray) -> float:
    """Estimate by how much the model may lie above the series at a tip, or if negative, below it.

    At a tip, a series' finest terms all have the same sign, and so have those that it lacks. Elsewhere they cancel.
    The ``error`` is the series' at points like the runs, over the standard deviation.
    """
    if series.basis == "walsh" or not error > 0:
        return 0.0
    sizes = np.abs(series.coefficients) / (series.deviation or 1.0)
    varying = np.flatnonzero(series.terms.varying)
    ascending = varying[np.argsort(sizes[varying], kind="stable")]
    finest = ascending[np.cumsum(sizes[ascending] ** 2) <= min(_FINE_NORM * error, _COARSEST) ** 2]
    if len(finest) == 0:
        return 0.0
    return _TIP_FACTOR * float(series.subset(finest).values(inputs, point[None])[0])
