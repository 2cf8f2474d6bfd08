"""The noise that the user states, as an argument or in a column of the data, matched to the measured values."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._errors import DistnetError
from .given_data import MeasuredOutput, is_curve_data
from .written_values import StatedNoise, as_noise, as_values

# A correlation matrix whose smallest eigenvalue is not above this is singular, up to round-off.
_LEAST_EIGENVALUE = 1e-13


def noise_by_value(series: MeasuredOutput, noise: Any) -> StatedNoise:
    """Return the noise of each of an output's values, from one for all or from an array like its data.

    A detection limit often comes without a standard deviation. It then gets that of the nearest measured value.
    """
    stated = as_noise(noise.values if is_curve_data(noise) else noise)
    try:
        absolute, relative = (np.broadcast_to(part, series.given.shape)[series.given] for part in stated)
    except ValueError:
        raise DistnetError(
            f"The noise of {series.name!r} has the shape {stated.absolute.shape}, and its data have "
            f"{series.given.shape}. Give a number, an array like the data, or the covariance matrix of all values."
        ) from None
    if noise is None:
        return StatedNoise(absolute, relative)

    is_valid = (np.minimum(absolute, relative) >= 0) & (absolute + relative > 0)
    donors = np.flatnonzero(is_valid)
    limits_without_noise = np.flatnonzero(~is_valid & (series.sides != 0))
    for row in limits_without_noise if len(donors) else ():
        nearest = donors[np.abs(series.values[donors] - series.values[row]).argmin()]
        absolute[row] = absolute[nearest]
        relative[row] = relative[nearest]
        is_valid[row] = True
    if not is_valid.all():
        raise DistnetError(
            f"The noise of {series.name!r} must be above 0 wherever there is a value, and is not for the value "
            f"{series.values[is_valid.argmin()]:.10g}."
        )
    return StatedNoise(absolute, relative)


def joined_noise(all_series: Sequence[MeasuredOutput], by_output: Mapping[str, object]) -> StatedNoise:
    """Return the noise of all values, which is NaN for the outputs that have none in `by_output`."""
    parts = [noise_by_value(series, by_output.get(series.name)) for series in all_series]
    absolute = np.concatenate([part.absolute for part in parts])
    relative = np.concatenate([part.relative for part in parts])
    return StatedNoise(absolute, relative)


def _covariance_of_rows(all_series: Sequence[MeasuredOutput], matrix: np.ndarray) -> np.ndarray | None:
    """Return the covariance of all entries if `matrix` is that within each row, and rows are independent."""
    rows = len(np.atleast_1d(all_series[0].given))
    widths = [series.given.size // rows for series in all_series]
    if any(series.given.shape[:1] != (rows,) for series in all_series) or sum(widths) != len(matrix):
        return None
    numbers = np.arange(rows * len(matrix)).reshape(rows, -1)
    by_output = np.hsplit(numbers, np.cumsum(widths)[:-1])
    measured = [block.ravel()[series.given.ravel()] for block, series in zip(by_output, all_series, strict=True)]
    row, place = np.divmod(np.concatenate(measured), len(matrix))
    return np.asarray(matrix[np.ix_(place, place)] * (row[:, None] == row))


def noise_covariance(all_series: Sequence[MeasuredOutput], noise: object) -> np.ndarray | None:
    """Return the covariance of the measured values, or None if the square matrix `noise` has no fitting size.

    It may be over all entries of the data, over those with a value, or over those of one row.
    """
    matrix = as_values("noise", noise)
    given = np.concatenate([series.given.ravel() for series in all_series])
    covariance: np.ndarray | None = matrix
    if len(matrix) == len(given):
        covariance = matrix[np.ix_(given, given)]
    elif len(matrix) != given.sum():
        covariance = _covariance_of_rows(all_series, matrix)
    if covariance is None:
        return None

    deviations = np.sqrt(np.abs(covariance.diagonal())) + 1e-300
    correlations = covariance / deviations / deviations[:, None]
    is_symmetric = np.allclose(correlations, correlations.T, atol=1e-6)
    if not (is_symmetric and np.linalg.eigvalsh(correlations)[0] > _LEAST_EIGENVALUE):
        raise DistnetError(
            "As a covariance matrix, noise must be symmetric and positive definite. Add to its diagonal."
        )
    if any(series.sides.any() for series in all_series):
        raise DistnetError("Data with detection limits need independent noise. Give standard deviations as noise.")
    return covariance
