"""The likely error of a series at each point, as Gaussian processes on its runs see it.

The leading process knows where the runs leave room, and cross-validation sets the scale. What exceeds the tested
distances counts as the process has it, since a series that beats it among the runs need not do so further out. The
series' distance from each process comes on top, as far as that process was as good in the folds.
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

_MOST_FACTOR = 1.7  # a process that is far surer than the folds has overfitted, and its growth means little
_POWER = 0.5  # errors follow the deviations only in part
_LEAST_USUAL = 0.05  # of the median tested deviation; near a run, a rough model errs more than a process thinks
_RIVAL, _BETWEEN_LEVELS, _LEAST_SHARE = 0.8, 0.5, 0.02  # shares of a distance
_SLACK, _WILDEST = 1.5, 1.5  # times a process's own error; times the output's spread
EXACT = 1e-9  # of that spread
_STRAY, _EXPLAINED = 0.7, 2.5  # a series that is best among the runs may go wild past them
_BLOCK_ENTRIES = 1 << 21


class Sizes(NamedTuple):
    """Of the error at some points."""

    usual: np.ndarray  # if there were runs around
    extra: np.ndarray  # since there are none


class ErrorScales(NamedTuple):
    """JSON. Deviations are the leading process's, over the scale of its transform."""

    factor: float  # from a deviation's `_POWER` to the series' error
    untested: float  # from a deviation beyond the tested ones
    least: float
    tested: float  # a deviation that few of the tested runs exceed
    shares: list[float]  # by process, of its distance from the series
    between: float  # the share of the second least distance, where runs lie on a few levels
    aliased: list[tuple[int, float]]  # inputs of a few levels, and the size of the degrees that those hide
    stray: float  # the share that counts of a distance from the leader that its deviation cannot explain
    slack: list[float]  # a distance that its own error among the runs explains


def _conditioned(inputs: Inputs, processes: Processes) -> list["GaussianProcess"]:
    from ..._fitters.gp.records import conditioned  # it loads SciPy's linalg, which opening a store does not need

    return conditioned(inputs, processes)


@dataclass(frozen=True, eq=False)
class ProcessError:
    """Errors are in the series' unit. Points are ``(n, inputs)``, in the user's."""

    inputs: Inputs
    series: Series
    processes: Processes
    calibration: ErrorScales
    component: int = 0  # which of an array's the series is

    @property
    def work(self) -> int:
        """For one point."""
        return len(self.processes.values) * (len(self.processes.values) + 200 * len(self.processes.records))

    def _block(self, points: np.ndarray) -> np.ndarray:
        own, members = self.calibration, _members(self)
        variables = variables_at(self.inputs, points, self.processes.records[0].settings["inputs"])
        scale, values = members[0].hyperparameters.transform.scaling.scale, self.series.values(self.inputs, points)
        deviations = np.sqrt(members[0].variance(variables, noisy=True))
        usual = own.factor * np.hypot(np.minimum(deviations, own.tested), own.least) ** _POWER
        untested = own.untested * np.sqrt(np.maximum(deviations**2 - own.tested**2, 0))
        distances = np.abs([values - each.mean(variables) for each in members]) / scale
        distances = np.maximum(distances - np.array(own.slack)[:, None], 0)
        counted = distances * np.array(own.shares)[:, None]
        counted[0] = np.maximum(counted[0], own.stray * (distances[0] - _EXPLAINED * deviations))
        between = own.between * np.sort(distances, axis=0)[:2][-1]  # one process may go wild there, but hardly all
        extra = np.hypot.reduce([untested, *counted, between], axis=0)
        for j, size in own.aliased:
            levels = np.unique(self.processes.points[:, j])
            extra = np.maximum(extra, size * off_the_levels(self.inputs, j, levels, points[:, j]))
        # On a logarithm, a deviation may exceed all that the output is known to do.
        known = np.std(self.processes.values / scale) + np.abs(values - self.series.mean) / scale
        return scale * np.array([usual, np.hypot(usual, np.minimum(extra, _WILDEST * known)) - usual])

    def sizes(self, points: np.ndarray) -> Sizes:
        from ..._kernels.one_thread import one_thread

        blocks = np.array_split(points, len(points) * len(self.processes.values) // _BLOCK_ENTRIES + 1)
        with one_thread():
            return Sizes(*np.hstack([self._block(each) for each in blocks]) if len(points) else np.empty((2, 0)))


@functools.lru_cache(maxsize=4)  # each has matrices of all pairs of runs, and a surrogate may have many outputs
def _members(error: ProcessError) -> list["GaussianProcess"]:
    return _conditioned(error.inputs, error.processes)


class Tested(NamedTuple):
    """The first runs of the processes, at which the series' error is known."""

    errors: np.ndarray
    weights: np.ndarray
    groups: np.ndarray  # of all runs of the processes
    coarse: tuple[int, ...]  # inputs that take a few levels, between which no fold says which process is right
    complete: bool  # the processes know all runs of the fit
    discount: float  # the factor by which the errors are below those in the folds


def calibrated(inputs: Inputs, series: Series, processes: Processes, tested: Tested) -> tuple[ProcessError, np.ndarray]:
    """Also the usual size of the error at the tested runs."""
    from ..._kernels.one_thread import one_thread

    members, count, weights = _conditioned(inputs, processes), len(tested.errors), tested.weights
    scale, mates = members[0].hyperparameters.transform.scaling.scale, np.isin(tested.groups, tested.groups[:count])
    with one_thread():
        found = [each.left_out(np.flatnonzero(mates), tested.groups[mates]) for each in members]
    own = [root_mean_square((each[0] - processes.values[mates])[:count] / scale, weights) for each in found]
    error = max(root_mean_square(tested.errors / scale, weights), ROUND_OFF)
    weighted = [each.settings["weight"] for each in processes.records]
    first = int(np.argmax(weighted) if any(weighted) else np.argmin(own))
    ratios, slack = np.minimum(error / (np.array(own) + ROUND_OFF), 1), _SLACK * np.array(own)
    shares, between = _RIVAL * ratios, _BETWEEN_LEVELS * bool(tested.coarse)
    follows = bool(weighted[first]) and tested.complete  # the series is meant to be that process
    if weighted[first]:
        shares[first], slack[first] = 1, 0 if follows else slack[first]
    order = [first, *(n for n in range(len(own)) if n != first and shares[n] + between > _LEAST_SHARE)]
    deviations = np.sqrt(found[first][1][:count]) + 1e-100
    factor = error / root_mean_square(deviations, weights)
    # Part of the discount is for runs that lie further apart than new points do, which the process knows itself.
    factor = max(factor, min(1.0, factor / tested.discount)) if follows else factor
    least, most = _LEAST_USUAL * float(np.median(deviations)), float(np.quantile(deviations, 0.95))
    sizes, untested = np.hypot(deviations, least) ** _POWER, min(max(1, factor), _MOST_FACTOR)
    factor *= root_mean_square(deviations, weights) / root_mean_square(sizes, weights)
    levels = {j: len(np.unique(processes.points[:, j])) for j in tested.coarse}
    aliased = [(j, missing_size(series, j, count) / scale) for j, count in levels.items() if 2 < count <= FEW_LEVELS]
    stray = 0.0 if follows or error < EXACT else _STRAY
    kept = processes._replace(records=tuple(processes.records[n] for n in order))
    calibration = ErrorScales(
        factor, untested, least, most, shares[order].tolist(), between, aliased, stray, slack[order].tolist()
    )
    return ProcessError(inputs, series, kept, calibration), scale * factor * sizes


def joint_sizes(parts: tuple[ProcessError, ...], points: np.ndarray) -> Sizes:
    """Of the components of an array together."""
    found = np.array([each.sizes(points) for each in parts])
    usual = np.hypot.reduce(found[:, 0], axis=0)
    return Sizes(usual, np.hypot.reduce(found.sum(axis=1), axis=0) - usual)
