"""Surrogates in directions. They are built by hand, so that they have every kind of input and of profile."""

import functools
import warnings
from dataclasses import replace

import numpy as np
from scipy import stats

from distnet import Choice, Correlated, DistnetWarning, Surrogate
from distnet._answers.fit import Fit
from distnet._emulators.series.accuracy import ErrorFigures
from distnet._emulators.series.output import Assessment, Evidence, Output
from distnet._kernels.polynomial.piecewise import polynomial_table
from distnet._kernels.terms import compress
from distnet._problem.given import as_inputs
from distnet._problem.inputs import Inputs
from distnet._problem.outputs import Axis, Outputs
from distnet._series.bundle import Bundle, OneCell
from distnet._series.directions import Directions, Effect
from distnet._series.families import SCORE, VALUE, Families, Family, bounded_family, learned_family, variable_at
from distnet._series.learned import series_in
from distnet._series.link import Link
from distnet._series.linked_cell import LinkedCell
from distnet._series.pieces import DEGREE, JUMP, Pieces
from distnet._series.ridge import RidgeSeries, direction_inputs
from distnet._series.walsh import WalshSeries

MIXED = Correlated(
    {
        "range": (-2, 3),
        "normal": stats.norm(1, 0.3),
        "lognormal": stats.lognorm(0.5, 1, 2),
        "gamma": stats.gamma(3),
        "student": stats.t(9),
        "count": stats.poisson(4),
        "level": Choice([0, 0.1, 2.5]),
        "wood": ["ash", "fir", "oak"],
    },
    {("range", "normal"): 0.6, ("normal", "gamma"): -0.4},
)
HERMITE = Families(direction_inputs(1))[0]
FIGURES = ErrorFigures(0.01, 0.01, 0.5, 2, np.empty((0, 2)))


def sample(inputs, count, seed=0):
    return inputs.to_physical(np.random.default_rng(seed).random((count, inputs.dim)))


def broken_family():
    """Return two learned functions, each of which is a quadratic on both sides of a jump."""
    coefficients = np.zeros((2, 2, DEGREE + 1))
    coefficients[:, :, :3] = [[[-0.4, 0.3, 0], [0.8, 0.5, 0.1]], [[0.2, -0.6, 0.2], [0, 0.7, -0.3]]]
    recurrences = np.array([HERMITE.recurrence[:DEGREE]] * 2)
    breaks = np.array([[JUMP, 0.29, 0.31, 0.01, 1]])
    return learned_family(SCORE, Pieces(np.array([0.3]), np.zeros((2, 2)), recurrences, coefficients, breaks))


def random_directions(inputs, count, rng):
    """Return directions with two degrees of every input. The first inputs also get the other kinds of effect."""
    families = Families(inputs)
    shapes = []
    for j, marginal in enumerate(inputs.marginals):
        shapes.append((j, Family(families[j].variable, families[j].recurrence[:2])))
        if j < 8 and families[j].variable == SCORE:
            line = np.array([[marginal.source.mean(), marginal.source.std()]])
            shapes += [
                (j, Family(VALUE, line)),
                (j, bounded_family()._replace(recurrence=bounded_family().recurrence[:3])),
            ]
    effects = []
    for j, family in shapes:
        sizes = 0.2 ** np.arange(len(family.recurrence))[:, None] / np.sqrt(len(shapes))
        effects.append(Effect(j, family, sizes * rng.normal(size=(len(sizes), count))))
    return Directions(tuple(effects), rng.normal(0, 0.2, count), np.full((count, inputs.dim), inputs.dim**-0.5))


def random_ridge(inputs, seed=0):
    """Return a series with Hermite, bounded and learned functions of three directions. A fourth one is not in use."""
    rng = np.random.default_rng(seed)
    degrees = [[1, 0, 0], [2, 0, 0], [4, 0, 0], [0, 1, 0], [0, 5, 0], [0, 0, 1], [0, 0, 2], [1, 2, 0], [2, 1, 1]]
    degrees = np.insert(degrees, 1, 0, axis=1)
    families = {0: HERMITE, 2: bounded_family(), 3: broken_family()}
    profile = series_in(compress(degrees), rng.normal(size=len(degrees)) / degrees.sum(axis=1) ** 2, families)

    degrees = np.zeros((6, inputs.dim), int)
    degrees[[1, 2, 3, 4, 4, 5, 5, 5], [0, 1, -1, 0, 2, 1, 2, 3]] = [3, 1, 2, 1, 2, 1, 1, 1]
    rest = series_in(compress(degrees), np.append(3, rng.normal(0, 0.1, 5)), Families(inputs))
    return RidgeSeries.of_parts(profile, rest, random_directions(inputs, 4, rng))


def slow_values(series, inputs, points):
    """Evaluate a series term by term, with the library's functions of one input and nothing of its directions."""
    columns = list(points.T)
    marginals = [*inputs.marginals, *direction_inputs(series.directions.count).marginals]
    sums = series.directions.offsets + np.zeros((len(points), 1))
    for j, family, weights in series.directions.effects:
        sums += (
            polynomial_table(family.recurrence, variable_at(family, marginals[j], columns[j].copy()))[1:].T @ weights
        )
    extended = Inputs([f"x{j}" for j in range(len(marginals))], marginals)
    return series.extended.values(extended, np.hstack([points, sums]))


def output_of(name, bundle, inputs):
    """Return the output of a bundle, with a stand-in that has only its sampled mean and standard deviation."""
    values = bundle.values(inputs, sample(inputs, 1024))
    mean = values.mean(axis=0)
    deviation = values.std(axis=0)
    unit = WalshSeries(compress(np.array([[0], [1]])), np.array([0.0, 1.0]))
    if isinstance(bundle, OneCell):
        output = Output.of_number(name, bundle.shared, FIGURES, unit.with_coefficients(np.append(mean, deviation)))
        return replace(output, series=bundle)
    moments = Bundle(unit, unit.coefficients[:, None], np.nan_to_num(deviation)[None], mean)
    evidence = Evidence(0.01 * deviation, deviation, np.empty(0), np.empty((0, 2, len(mean))), np.empty(0))
    return Output(name, bundle, Assessment.of_evidence(evidence, moments, (0.5, 2)), moments)


def surrogate_of(inputs, **bundles):
    outputs = [output_of(name, bundle, inputs) for name, bundle in bundles.items()]
    curves = {name: bundle for name, bundle in bundles.items() if not isinstance(bundle, OneCell)}
    layout = Outputs([*bundles], {name: (Axis(len(bundle.offset)),) for name, bundle in curves.items()})
    return Surrogate(inputs, Fit(outputs, 100, 0, {"seed": 0}, layout))


def random_curve(inputs):
    """Return a curve with a masked cell. One component has no direction, and the others have different ones."""
    shared = random_ridge(inputs, seed=1)
    rng = np.random.default_rng(2)
    matrix = shared.coefficients[:, None] * rng.normal(size=(shared.size, 3))
    matrix[shared.terms.owners[shared.terms.inputs == inputs.dim], 1] = 0
    matrix[shared.is_in_directions, 2] = 0
    offset = np.where(np.arange(11) == 4, np.nan, rng.normal(size=11))
    return Bundle(shared.with_coefficients(0 * shared.coefficients), matrix, rng.normal(size=(3, 11)), offset)


def _several():
    inputs = as_inputs(MIXED)
    series = random_ridge(inputs, seed=3)
    return surrogate_of(
        inputs,
        a=OneCell(series),
        b=OneCell(series.rest),
        c=OneCell(random_ridge(inputs, seed=4)),
        d=random_curve(inputs),
    )


def _number(given):
    inputs = as_inputs(given)
    return surrogate_of(inputs, y=OneCell(random_ridge(inputs)))


def _curve():
    inputs = as_inputs(MIXED)
    return surrogate_of(inputs, y=random_curve(inputs))


def _yes_or_no():
    inputs = as_inputs(MIXED)
    return surrogate_of(inputs, y=LinkedCell(random_ridge(inputs), Link("logistic", is_random=True)))


def _without_effects():
    inputs = as_inputs(4)
    series = random_ridge(inputs)
    return surrogate_of(inputs, y=OneCell(RidgeSeries.of(series.extended, replace(series.directions, effects=()))))


# Enough inputs of each kind for one point to get their scores from a single call.
_MANY = [law for n in range(1, 15) for law in (stats.lognorm(0.4 + n / 50, scale=n), stats.norm(n, 2), stats.t(9))]
_CONDITIONS = {"range": (0, 3.2), "normal": 1.1, "lognormal": stats.norm(2, 0.5), "wood": ["fir", "oak"]}
MAKERS = {
    "number": lambda: _number(MIXED),
    "many": lambda: _number(_MANY),
    "curve": _curve,
    "several": _several,
    "yes or no": _yes_or_no,
    "without effects": _without_effects,
    "given": lambda: made("several").given(_CONDITIONS),
}


@functools.cache
def made(name):
    with warnings.catch_warnings(action="ignore", category=DistnetWarning):
        return MAKERS[name]()
