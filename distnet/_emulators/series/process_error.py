"""The likely error of a series at each point, as Gaussian processes on its runs see it.

The size of the error has two parts. The usual part follows the leading process's standard deviation, and the errors at
the tested runs set its scale. The extra part is what those tests cannot have seen: a standard deviation beyond the
tested ones, the series' distance from each process that was as good in the folds, and the degrees that a few levels of
an input hide.

For the leading process's standard deviation ``s`` at a point, and the fields of `ErrorScales`::

    usual = factor * hypot(min(s, tested), least)^POWER
    usual + extra = hypot(usual, `_extra_error`)

The *leader* is the process with the largest weight in the fit, or else the most accurate. The others are its *rivals*.
"""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._data.folds import root_mean_square
from ..._fitters.candidate import Processes
from ..._problem.choice import FEW_LEVELS
from ..._problem.inputs import Inputs
from ..._series.families import variables_at
from ..._series.series import ROUND_OFF, Series
from .aliasing import missing_size, off_the_levels

if TYPE_CHECKING:
    from ..._fitters.gp.process import GaussianProcess

# Unless a comment derives it, each number below was chosen by trial.

# A series is exact if it errs by less than this share of the output's spread.
EXACT = 1e-9
# Errors grow only with this power of a process's standard deviation. Stored `ErrorScales` assume it.
POWER = 0.5
# The least standard deviation, as a share of the median tested one. Near a run, a rough model errs more than
# processes say.
_LEAST_USUAL = 0.05
# A process that errs by more of its standard deviations than this has overfitted, and its growth says little.
_MOST_FACTOR = 1.7
# The share that counts of the distance from a process that is as accurate as the series.
_RIVAL = 0.8
# The same between an input's few levels, where no fold says which process is right.
_BETWEEN_LEVELS = 0.5
# A process is dropped if less than this share of its distance counts, since it is not worth its time.
_LEAST_SHARE = 0.02
# A process's distance from the series does not count up to so many times its own error at the runs.
_SLACK = 1.5
# A distance of so many of the leading process's standard deviations may be its own error, and not the series'.
_EXPLAINED = 2.5
# The share that counts of a larger distance. A series that is best among the runs may go wild past them.
_STRAY = 0.7
# The largest extra error, in units of all that the output is known to do.
_WILDEST = 1.5
# The most entries in a matrix of covariances between points and runs, which bounds the memory.
_BLOCK_ENTRIES = 1 << 21
# Roughly the number of operations for the covariance between one point and one run.
_COVARIANCE_WORK = 200


class Sizes(NamedTuple):
    """The size of the error at each of some points, in two parts that add up."""

    usual: np.ndarray  # as it would be with runs around the point
    extra: np.ndarray  # what comes on top, since there are none


class ErrorScales(NamedTuple):
    """What turns the processes' standard deviations and means into sizes. Stores hold it as JSON, by these names.

    Standard deviations are the leading process's. They and all distances are over the scale of its transform.
    """

    factor: float  # from a standard deviation's `POWER` to the usual size
    untested: float  # from a standard deviation beyond the tested ones to an extra error
    least: float  # a smaller standard deviation counts as about this
    tested: float  # a standard deviation that few of the tested runs exceed
    shares: list[float]  # by process, the share that counts of its distance from the series
    between: float  # the share that counts of the second least distance, where runs lie on a few levels
    aliased: list[tuple[int, float]]  # inputs of a few levels, and the size of the degrees that those hide
    stray: float  # the share that counts of a distance from the leader that its standard deviation cannot explain
    slack: list[float]  # by process, the distance up to which nothing counts


def _conditioned(inputs: Inputs, processes: Processes) -> list["GaussianProcess"]:
    """Rebuild the processes from their hyperparameters and their runs."""
    from ..._fitters.gp.records import conditioned  # it loads SciPy's linalg, which opening a store does not need

    return conditioned(inputs, processes)


@dataclass(frozen=True, eq=False)
class ProcessError:
    """The error of one series, as judged by processes of which the first leads.

    Errors are in the series' unit. Points are ``(n, inputs)``, in the user's units.
    """

    inputs: Inputs
    series: Series
    processes: Processes
    calibration: ErrorScales
    component: int = 0  # which principal component of a curve or field the series is

    @property
    def work(self) -> int:
        """Roughly the number of operations for one point."""
        runs = len(self.processes.values)
        return runs * (runs + _COVARIANCE_WORK * len(self.processes.records))

    def _extra_error(self, points: np.ndarray, deviations: np.ndarray, distances: np.ndarray) -> np.ndarray:
        """Give the error that no test has seen, over the leader's scale.

        ``deviations`` are the leader's at the points. ``distances`` from the series are ``(processes, points)``.
        """
        scales = self.calibration
        untested = scales.untested * np.sqrt(np.maximum(deviations**2 - scales.tested**2, 0))
        distances = np.maximum(distances - np.array(scales.slack)[:, None], 0)
        counted = distances * np.array(scales.shares)[:, None]
        counted[0] = np.maximum(counted[0], scales.stray * (distances[0] - _EXPLAINED * deviations))
        second_least = np.sort(distances, axis=0)[:2][-1]  # one process may go wild between levels, but hardly all
        extra = np.hypot.reduce([untested, *counted, scales.between * second_least], axis=0)
        for j, size in scales.aliased:
            levels = np.unique(self.processes.points[:, j])
            extra = np.maximum(extra, size * off_the_levels(self.inputs, j, levels, points[:, j]))
        return np.asarray(extra)

    def _block_sizes(self, points: np.ndarray) -> np.ndarray:
        """Give the usual and the extra sizes, ``(2, points)``, for as many points as fit in memory."""
        scales = self.calibration
        members = _members(self)
        leader = members[0]
        scale = leader.hyperparameters.transform.scaling.scale
        variables = variables_at(self.inputs, points, self.processes.records[0].settings["inputs"])
        values = self.series.values(self.inputs, points)

        deviations = np.sqrt(leader.variance(variables, noisy=True))
        usual = scales.factor * np.hypot(np.minimum(deviations, scales.tested), scales.least) ** POWER
        distances = np.abs([values - member.mean(variables) for member in members]) / scale
        # A process on a logarithm may have a standard deviation beyond all that the output is known to do.
        known_spread = np.std(self.processes.values / scale) + np.abs(values - self.series.mean) / scale
        extra = np.minimum(self._extra_error(points, deviations, distances), _WILDEST * known_spread)
        return scale * np.array([usual, np.hypot(usual, extra) - usual])

    def sizes(self, points: np.ndarray) -> Sizes:
        """Give the size of the series' error at each point."""
        from ..._kernels.one_thread import one_thread

        if len(points) == 0:
            return Sizes(np.empty(0), np.empty(0))
        block_count = len(points) * len(self.processes.values) // _BLOCK_ENTRIES + 1
        blocks = np.array_split(points, block_count)
        with one_thread():
            return Sizes(*np.hstack([self._block_sizes(block) for block in blocks]))


@functools.lru_cache(maxsize=4)
def _members(error: ProcessError) -> list["GaussianProcess"]:
    """Condition the processes on their runs. Few are kept, since each has matrices of all pairs of runs."""
    return _conditioned(error.inputs, error.processes)


class Tested(NamedTuple):
    """The first runs of the processes, at which the series' error is known."""

    errors: np.ndarray
    weights: np.ndarray
    groups: np.ndarray  # of all runs of the processes
    coarse: tuple[int, ...]  # inputs that take a few levels
    is_copy: bool  # the series is meant to be the leading process, which knows all runs of the fit


def _left_out(members: list["GaussianProcess"], tested: Tested) -> tuple[np.ndarray, np.ndarray]:
    """Predict each tested run from the other groups. Give the means and the variances, both ``(processes, runs)``."""
    from ..._kernels.one_thread import one_thread

    count = len(tested.errors)
    rows = np.flatnonzero(np.isin(tested.groups, tested.groups[:count]))
    with one_thread():
        results = [member.left_out(rows, tested.groups[rows]) for member in members]
    means = np.array([result.predictions[:count] for result in results])
    variances = np.array([result.variances[:count] for result in results])
    return means, variances


def _hidden_degrees(
    series: Series, processes: Processes, coarse: tuple[int, ...], scale: float
) -> list[tuple[int, float]]:
    """Give `ErrorScales.aliased`. Two levels show no decay of the degrees, and are left to `Coverage`."""
    hidden = []
    for j in coarse:
        levels = len(np.unique(processes.points[:, j]))
        if 2 < levels <= FEW_LEVELS:
            hidden.append((j, missing_size(series, j, levels) / scale))
    return hidden


def calibrated(inputs: Inputs, series: Series, processes: Processes, tested: Tested) -> tuple[ProcessError, np.ndarray]:
    """Scale the processes to the series' tested errors. Also return the usual size of the error at the tested runs.

    The process with the largest weight in the fit leads, or else the most accurate one.
    """
    members = _conditioned(inputs, processes)
    scale = members[0].hyperparameters.transform.scaling.scale
    means, variances = _left_out(members, tested)
    residuals = (means - processes.values[: len(tested.errors)]) / scale
    process_errors = np.array([root_mean_square(row, tested.weights) for row in residuals])
    series_error = max(root_mean_square(tested.errors / scale, tested.weights), ROUND_OFF)
    fit_weights = [record.settings["weight"] for record in processes.records]
    leader = int(np.argmax(fit_weights) if any(fit_weights) else np.argmin(process_errors))

    # The more accurate a process is, the more its disagreement with the series counts as the series' error.
    shares = _RIVAL * np.minimum(series_error / (process_errors + ROUND_OFF), 1)
    slack = _SLACK * process_errors
    stray = _STRAY if series_error >= EXACT else 0.0
    between = _BETWEEN_LEVELS if tested.coarse else 0.0
    if fit_weights[leader]:
        shares[leader] = 1
    if tested.is_copy:  # all of its distance from the process is error
        slack[leader] = 0
        stray = 0.0
    rivals = [number for number, share in enumerate(shares) if number != leader and share + between > _LEAST_SHARE]
    order = [leader, *rivals]

    deviations = np.sqrt(variances[leader]) + 1e-100
    least = _LEAST_USUAL * float(np.median(deviations))
    unscaled_sizes = np.hypot(deviations, least) ** POWER
    scales = ErrorScales(
        factor=series_error / root_mean_square(unscaled_sizes, tested.weights),
        untested=float(np.clip(series_error / root_mean_square(deviations, tested.weights), 1, _MOST_FACTOR)),
        least=least,
        tested=float(np.quantile(deviations, 0.95)),
        shares=shares[order].tolist(),
        between=between,
        aliased=_hidden_degrees(series, processes, tested.coarse, scale),
        stray=stray,
        slack=slack[order].tolist(),
    )
    kept = processes._replace(records=tuple(processes.records[number] for number in order))
    return ProcessError(inputs, series, kept, scales), scale * scales.factor * unscaled_sizes


def joint_sizes(components: tuple[ProcessError, ...], points: np.ndarray) -> Sizes:
    """Give the size of the error of several orthogonal components together, as a root sum of squares."""
    sizes = np.array([component.sizes(points) for component in components])  # (components, 2, points)
    usual = np.hypot.reduce(sizes[:, 0], axis=0)
    total = np.hypot.reduce(sizes.sum(axis=1), axis=0)
    return Sizes(usual, total - usual)
