"""The noise that the user states, as an argument or in a column of the data, matched to the measured values.

A `MeasuredOutput` holds the values of one output, without the gaps of the user's array. Their noise is one of

- a standard deviation for each value, ``sqrt(absolute^2 + (relative * true value)^2)``, as in ``"0.5 + 10%"``;
- a covariance matrix of all values of all outputs.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._errors import DistnetError
from .given_data import MeasuredOutput, is_curve_data
from .written_values import StatedNoise, as_noise, as_values

# A correlation matrix whose smallest eigenvalue is not above this is singular, up to round-off.
_LEAST_EIGENVALUE = 1e-13


def noise_by_value(output: MeasuredOutput, noise: Any) -> StatedNoise:
    """Return the noise of each of an output's values, from one for all or from an array like its data.

    A detection limit often comes without a standard deviation. It then gets that of the value nearest in size. If
    `noise` is None, both parts are NaN, and the noise is to be estimated.
    """
    stated = as_noise(noise.values if is_curve_data(noise) else noise)
    try:
        absolute, relative = (np.broadcast_to(part, output.has_value.shape)[output.has_value] for part in stated)
    except ValueError:
        raise DistnetError(
            f"The noise of {output.name!r} has the shape {stated.absolute.shape}, and its data have "
            f"{output.has_value.shape}. Give a number, an array like the data, or the covariance matrix of all values."
        ) from None
    if noise is None:
        return StatedNoise(absolute, relative)

    is_valid = (np.minimum(absolute, relative) >= 0) & (absolute + relative > 0)
    donors = np.flatnonzero(is_valid)
    limits_without_noise = np.flatnonzero(~is_valid & output.is_limit)
    for row in limits_without_noise if len(donors) else ():
        nearest = donors[np.abs(output.values[donors] - output.values[row]).argmin()]
        absolute[row] = absolute[nearest]
        relative[row] = relative[nearest]
        is_valid[row] = True
    if not is_valid.all():
        raise DistnetError(
            f"The noise of {output.name!r} must be above 0 wherever there is a value, and is not for the value "
            f"{output.values[is_valid.argmin()]:.10g}."
        )
    return StatedNoise(absolute, relative)


def joined_noise(outputs: Sequence[MeasuredOutput], by_output: Mapping[str, object]) -> StatedNoise:
    """Return the noise of all values, which is NaN for the outputs that have none in `by_output`."""
    parts = [noise_by_value(output, by_output.get(output.name)) for output in outputs]
    absolute = np.concatenate([part.absolute for part in parts])
    relative = np.concatenate([part.relative for part in parts])
    return StatedNoise(absolute, relative)


def _covariance_of_rows(outputs: Sequence[MeasuredOutput], matrix: np.ndarray) -> np.ndarray | None:
    """Expand the covariance `matrix` of one row of the data to that of all values, or return None if its size is wrong.

    Rows are independent, so the result is block diagonal but for its order, with one copy of `matrix` for each row. The
    values are ordered by output, and gaps are left out.
    """
    rows = len(np.atleast_1d(outputs[0].has_value))
    widths = [output.has_value.size // rows for output in outputs]
    if any(output.has_value.shape[:1] != (rows,) for output in outputs) or sum(widths) != len(matrix):
        return None
    # Number the entries of the whole table, row by row, and then list those with a value, output by output.
    entries = np.arange(rows * len(matrix)).reshape(rows, -1)
    by_output = np.hsplit(entries, np.cumsum(widths)[:-1])
    with_value = [block.ravel()[output.has_value.ravel()] for block, output in zip(by_output, outputs, strict=True)]
    row, column = np.divmod(np.concatenate(with_value), len(matrix))
    return np.asarray(matrix[np.ix_(column, column)] * (row[:, None] == row))


def noise_covariance(outputs: Sequence[MeasuredOutput], noise: object) -> np.ndarray | None:
    """Return the covariance of the measured values, or None if the square matrix `noise` has the wrong size.

    It may be over all entries of the data, over those with a value, or over those of one row.
    """
    matrix = as_values("noise", noise)
    has_value = np.concatenate([output.has_value.ravel() for output in outputs])
    covariance: np.ndarray | None = matrix
    if len(matrix) == len(has_value):
        covariance = matrix[np.ix_(has_value, has_value)]
    elif len(matrix) != has_value.sum():
        covariance = _covariance_of_rows(outputs, matrix)
    if covariance is None:
        return None

    deviations = np.sqrt(np.abs(covariance.diagonal())) + 1e-300
    correlations = covariance / deviations / deviations[:, None]
    is_symmetric = np.allclose(correlations, correlations.T, atol=1e-6)
    if not (is_symmetric and np.linalg.eigvalsh(correlations)[0] > _LEAST_EIGENVALUE):
        raise DistnetError(
            "As a covariance matrix, noise must be symmetric and positive definite. Add to its diagonal."
        )
    if any(output.is_limit.any() for output in outputs):
        raise DistnetError("Data with detection limits need independent noise. Give standard deviations as noise.")
    return covariance
