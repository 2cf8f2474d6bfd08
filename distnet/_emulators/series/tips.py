"""The error at the tip of a kink, a cusp or a cone, which a series rounds off.

Few runs lie near a tip, so the errors at the runs say little of it. Yet it is just where a search for an optimum ends,
and where a user fixes an input.

There are two independent heuristics:

1. `cusps_of` looks at the kinks that a fit has learned, which are edges of its piecewise polynomials. If the errors at
   the nearest runs stand out, the kink is taken for a cusp. Intervals then gain a half-width, the *allowance*, of
   ``at_tip * (1 - distance / half_width)^2`` around it.
2. `rounded_off` needs no learned kink. It guesses what the series' missing terms add at one point, from what its
   smallest terms add there.
"""

from typing import NamedTuple

import numpy as np

from ..._problem.inputs import Inputs
from ..._series.brackets import learned_inputs
from ..._series.extension import Extension, extended, fixed_sample
from ..._series.families import value_at
from ..._series.ridge import RidgeSeries
from ..._series.series import Series
from ..._series.term_values import term_values

# All numbers below were chosen by trial, and have no derivation.

# So many of the nearest runs tell whether a kink is a cusp. Its allowance ends at the last of them.
_NEAREST_RUNS = 6
# An error of up to so many times the 90th percentile of all errors needs no cusp to explain it.
_USUAL_ERRORS = 2.0
# At a cusp like that of a square root, the error is up to so many times the largest at the nearest runs.
_CUSP_FACTOR = 6.0
# `rounded_off` takes terms from the smallest up, until their joint norm is so many times the series' error.
_SMALL_NORM = 2.0
# That norm is at most so many standard deviations. Larger terms give the model's shape, and not its detail.
_LARGEST_NORM = 0.2
# What a series lacks at a tip is up to so many times what its smallest terms add there.
_TIP_FACTOR = 3.0


class _Cusp(NamedTuple):
    """A kink at which the model is sharper than the series. It is stored as one row of an array of floats."""

    input: float  # the index of its input. Directions are numbered after the inputs
    place: float  # as a probability of that input
    half_width: float  # of the stretch that gets an allowance, in probability too
    at_tip: float  # half the width of a 95% interval at the tip, in the output's unit


def cusps_of(series: Series, inputs: Inputs, points: np.ndarray, errors: np.ndarray) -> np.ndarray | None:
    """Find the learned kinks next to which the absolute ``errors`` at the tested ``points`` stand out.

    The result is a ``(cusps, 4)`` array with a `_Cusp` in each row, or None if there are none.
    """
    extension = Extension(series, inputs)
    points = extension.points(points)
    cusps = []
    for j, family, pieces in learned_inputs(extended(series)):
        marginal = extension.inputs.marginals[j]
        kinks = value_at(family, marginal, pieces.edges[pieces.is_kink])
        for place in marginal.probability(kinks):
            distances = np.abs(marginal.probability(points[:, j]) - place)
            nearest = np.argsort(distances, kind="stable")[:_NEAREST_RUNS]
            excess = errors[nearest].max() - _USUAL_ERRORS * np.quantile(errors, 0.9)
            half_width = distances[nearest[-1]]
            if excess > 0 and half_width > 0:
                at_tip = min(_CUSP_FACTOR * excess, series.deviation)
                cusps.append(_Cusp(j, place, half_width, at_tip))
    return np.array(cusps) if cusps else None


def cusp_allowances(cusps: np.ndarray, inputs: Inputs, points: np.ndarray) -> np.ndarray:
    """Give by point what the rows of `cusps_of` add to half the width of a 95% interval.

    Cusps across directions are left to `oblique_cusp_allowances`, which knows the series.
    """
    allowances = np.zeros(len(points))
    for cusp in map(_Cusp._make, cusps[cusps[:, 0] < inputs.dim].tolist()):
        j = int(cusp.input)
        distances = np.abs(inputs.marginals[j].probability(points[:, j]) - cusp.place)
        allowances += cusp.at_tip * np.maximum(1 - distances / cusp.half_width, 0) ** 2
    return allowances


def oblique_cusp_allowances(cusps: np.ndarray, series: Series, inputs: Inputs, points: np.ndarray) -> np.ndarray:
    """Give the `cusp_allowances` of those cusps that lie across a direction of the series."""
    extension = Extension(series, inputs)
    return cusp_allowances(cusps[cusps[:, 0] >= inputs.dim], extension.inputs, extension.points(points))


def _term_sizes(series: Series, inputs: Inputs) -> np.ndarray:
    """Return the standard deviation of each varying term over that of the series. Terms in directions are sampled."""
    if not isinstance(series, RidgeSeries):
        return np.asarray(np.abs(series.coefficients) / (series.deviation or 1.0))
    coefficients = series.coefficients * series.terms.varying / (series.deviation or 1.0)
    table = term_values(series, inputs, fixed_sample(inputs)) * coefficients
    return np.asarray(table.std(axis=0) / (table.sum(axis=1).std() or 1.0))


def rounded_off(series: Series, error: float, inputs: Inputs, point: np.ndarray) -> float:
    """Estimate by how much the model may lie above the series at a point, or if negative, below it.

    At a tip, the values of the series' smallest terms all have the same sign, and so have those of the terms that it
    lacks. Elsewhere they cancel, and the result is small. A Walsh series is piecewise constant and has no rounded tip,
    so it gets 0. The ``error`` is the series' at points like the runs, over the standard deviation.
    """
    if series.basis == "walsh" or not error > 0:
        return 0.0
    sizes = _term_sizes(series, inputs)
    varying = np.flatnonzero(series.terms.varying)
    ascending = varying[np.argsort(sizes[varying], kind="stable")]
    largest_norm = min(_SMALL_NORM * error, _LARGEST_NORM)
    smallest = ascending[np.cumsum(sizes[ascending] ** 2) <= largest_norm**2]
    if len(smallest) == 0:
        return 0.0
    return _TIP_FACTOR * float(series.subset(smallest).values(inputs, point[None])[0])
