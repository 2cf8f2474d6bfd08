"""How the errors of a fit's cells go together, as rows whose products add up to the covariance."""

import math

import numpy as np

from ..._emulators.series.output import Output
from .predictor import cross_validated, smooth_functions

_MOST_EXAMPLES, _MOST_ABOVE = 128, 5.0  # the second is times the error figure
_LEAST_OWN, _LEAST_SPARE = 0.1, 0.01  # shares of the variance
_SLACK, _SPARE_FUNCTIONS = 1.2, 24  # by which a cell's error may exceed the factor's


def _misses(output: Output) -> np.ndarray:
    """Return the errors of the validation runs that were kept, by run and cell."""
    return output.evidence.examples[:, 0] - output.evidence.examples[:, 1]


def _examples_factor(misses: np.ndarray) -> np.ndarray:
    misses = np.nan_to_num(misses[:_MOST_EXAMPLES])
    if len(misses) < 3:
        return misses[:0]
    sizes = np.abs(misses).max(axis=0) + 1e-300
    return np.asarray(cross_validated(misses / sizes, np.ones(len(misses))) * sizes)


def _completed(rows: np.ndarray, errors: np.ndarray, spare: np.ndarray) -> np.ndarray:
    """A factor that has at least these deviations. What the ``rows`` lack goes by the ``spare`` ones, of variance 1.

    Scaling each cell would turn the factor away from the loadings, and the data would seem to tell them exactly.
    """
    errors, sizes = np.nan_to_num(errors, posinf=0), np.hypot.reduce(rows, axis=0, initial=0)
    ratios = errors[sizes > 0] / sizes[sizes > 0]
    factor = float(np.median(ratios)) if len(ratios) else 0.0
    with np.errstate(all="ignore"):
        lacking = errors * np.sqrt(np.fmax(1 - (_SLACK * factor * sizes / errors) ** 2, _LEAST_SPARE))
    return np.vstack([factor * rows, spare * lacking])


def array_errors(output: Output) -> np.ndarray:
    """Return the factor for the cells of one curve or field.

    Few examples miss most ways to err. So each component errs on its own too.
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


def number_errors(outputs: list[Output]) -> np.ndarray:
    """Return the factor for several numbers. If the same runs tested them, those show how their errors go together."""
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
