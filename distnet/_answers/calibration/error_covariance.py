"""The covariance of a surrogate's errors across its cells, estimated from validation runs.

It is given as a factor ``F`` with a column for each cell, so that the covariance is ``F.T @ F``.

A *cell* is one element of an output. Rows that are stacked add their covariances, and there are three kinds:

1. the directions of error that were *seen* at the validation runs, which the output keeps as `evidence.examples`;
2. an independent error of each principal component, or of each scalar, since few runs show few directions;
3. *spare* rows, which bring each cell up to its known root mean square error.
"""

import math

import numpy as np

from ..._emulators.series.output import Output
from .predictor import cross_validated, smooth_functions

# Unless a comment derives it, each number below was chosen by trial.

# The most validation runs that are used.
_MOST_EXAMPLES = 128
# The errors seen in those runs count as at most so many times an output's reported error.
_MOST_ABOVE = 5.0
# The least share of a curve's error variance in which its components err independently.
_LEAST_OWN = 0.1
# The least share of a cell's error variance that is added through the spare rows.
_LEAST_SPARE = 0.01
# A cell's error may exceed the factor's by this ratio before more is added.
_SLACK = 1.2
# The number of smooth functions that serve as spare rows along a curve.
_SPARE_FUNCTIONS = 24


def _misses(output: Output) -> np.ndarray:
    """Return the errors of the validation runs that were kept, by run and cell."""
    return output.evidence.examples[:, 0] - output.evidence.examples[:, 1]


def _examples_factor(misses: np.ndarray) -> np.ndarray:
    """Return the factor for ``(runs, cells)`` validation errors. It has no rows if there are too few runs."""
    misses = np.nan_to_num(misses[:_MOST_EXAMPLES])
    if len(misses) < 3:
        return misses[:0]
    sizes = np.abs(misses).max(axis=0) + 1e-300
    return np.asarray(cross_validated(misses / sizes, np.ones(len(misses))) * sizes)


def _completed(rows: np.ndarray, errors: np.ndarray, spare: np.ndarray) -> np.ndarray:
    """Scale `rows` to the cells' `errors`, and add what they lack through the `spare` rows, which have variance 1.

    Scaling each cell would turn the factor away from the loadings, and the data would seem to tell them exactly.
    """
    errors = np.nan_to_num(errors, posinf=0)
    sizes = np.hypot.reduce(rows, axis=0, initial=0)
    ratios = errors[sizes > 0] / sizes[sizes > 0]
    factor = float(np.median(ratios)) if len(ratios) else 0.0
    with np.errstate(all="ignore"):
        lacking = errors * np.sqrt(np.fmax(1 - (_SLACK * factor * sizes / errors) ** 2, _LEAST_SPARE))
    return np.vstack([factor * rows, spare * lacking])


def array_errors(output: Output) -> np.ndarray:
    """Return the factor for the cells of one curve or field.

    A few validation runs show only a few directions of error, so each component also gets an independent error.
    """
    loadings = np.nan_to_num(output.series.loadings)
    misses = _misses(output)
    seen = _examples_factor(misses)
    units = np.abs(loadings).max(axis=0, initial=0) + 1e-300
    sizes = np.linalg.lstsq((loadings / units).T, (seen / units).T)[0] if len(seen) else np.ones((len(loadings), 1))
    by_component = loadings * np.linalg.norm(sizes, axis=1, keepdims=True)
    share = max(_LEAST_OWN, 1 / (1 + (len(misses) / (2 * len(loadings) + 2)) ** 2))
    rows = np.vstack([math.sqrt(1 - share) * seen, math.sqrt(share) * by_component])
    spare = smooth_functions(np.arange(len(units))[:, None] * 1.0, _SPARE_FUNCTIONS)
    return _completed(rows, output.evidence.errors, spare)


def scalar_errors(outputs: list[Output]) -> np.ndarray:
    """Return the factor for several scalars. If the same runs tested them, those show how their errors go together."""
    errors = np.concatenate([output.evidence.errors for output in outputs])
    alone = np.eye(len(outputs))
    misses = [_misses(output) for output in outputs]
    seen = _examples_factor(np.hstack(misses)) if len({*map(len, misses)}) == 1 else alone[:0]
    # A fit that is exact on all runs may have been far off in a fold.
    seen = seen * np.fmin(_MOST_ABOVE * errors / (np.hypot.reduce(seen, axis=0, initial=0) + 1e-300), 1)
    share = _LEAST_OWN**2 if len(seen) == len(outputs) else 0.5
    return np.vstack(
        [_completed(seen, math.sqrt(1 - share) * errors, alone), math.sqrt(share) * alone * np.nan_to_num(errors)]
    )
