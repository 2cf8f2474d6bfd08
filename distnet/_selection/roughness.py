"""Find the outputs that cheap fits to a design's first runs cannot follow.

Such an output is noisy, or only rough, and nothing but a repeated run can tell which. So the noise probe spends runs on
repeats only if this screen names a suspect. It tries sparse polynomials, then a Gaussian process, then Walsh functions.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._data.dataset import Dataset
from .._data.noise_evidence import CellProfile
from .._data.parts import ListedPart, NetPart
from .._data.scaling import Scaling
from .._data.tasks import Workspace
from .._fitters.gp.fitter import matern_for
from .._fitters.gp.likelihood import learn
from .._fitters.gp.process import GaussianProcess, Hyperparameters
from .._fitters.gp.transform import Transform
from .._fitters.sparse.race import race
from .._fitters.sparse.training import Training
from .._kernels.one_thread import one_thread
from .._problem.inputs import Inputs
from .._problem.outputs import Outputs
from .._series.families import Families, variables_at
from .._store.run import RunStore

# An error below this share of a cell's spread leaves no room for noise that matters.
NEGLIGIBLE_ERROR = 0.01
# Few runs leave any model a larger error. So this share, over the root of their number, is allowed too.
_ERROR_OF_ONE_RUN = 0.3
# Up to so many runs and inputs, a Gaussian process is cheap, and follows a smooth model far better than the search.
_PROCESS_RUNS = 128
_PROCESS_INPUTS = 32
# The evaluations of its likelihood. A rough optimum is enough to tell smooth from rough.
_PROCESS_STEPS = 12


class Suspect(NamedTuple):
    """A cell that may be noisy."""

    cell: int
    misses: np.ndarray  # by run, how far the cheap fit is off


class _CheapFit(NamedTuple):
    """How well a cheap fit follows one cell, in units of the cell's spread."""

    error: float  # at new points
    misses: np.ndarray  # by run


@dataclass(frozen=True, eq=False)
class _HeldNet(NetPart):
    """The first points of a net, with ``(runs, 1)`` values that are in memory."""

    held: np.ndarray = field(kw_only=True)

    def values(self, start: int, stop: int) -> np.ndarray:
        return self.held[start:stop]


class OnNets(NamedTuple):
    """Where runs lie on a store's nets, as Walsh functions must know."""

    store: RunStore
    addresses: np.ndarray  # (runs, 2): the index of each run's net, and that of its point in the net


def _walsh_error(inputs: Inputs, place: OnNets, values: np.ndarray) -> float:
    """Fit Walsh functions, which are exact for steps at simple fractions, and return their error."""
    nets, point_numbers = place.addresses.T
    parts = []
    for net in range(place.store.extent.replicates):
        is_on_net = nets == net
        size = int(point_numbers[is_on_net].max(initial=-1)) + 1
        held = np.full((size, 1), np.inf)  # a point without a good run counts as failed
        held[point_numbers[is_on_net], 0] = values[is_on_net]
        failed = np.flatnonzero(np.isinf(held))
        parts.append(_HeldNet(place.store, net, size, range(1), failed, held=held))
    training = Training(Dataset(inputs, Outputs(["y"]), tuple(parts)), Workspace())
    fitted, _ = race(training, "walsh")
    return fitted.own_error


def _by_search(inputs: Inputs, points: np.ndarray, values: np.ndarray, enough: float) -> _CheapFit:
    """Fit sparse polynomials, on no more of the runs than it takes to get the error below `enough`."""
    part = ListedPart(points, values[:, None], np.arange(len(values)))
    training = Training(Dataset(inputs, Outputs(["y"]), (part,)), Workspace())
    fitted, search = race(training, "polynomial", enough)
    if search.tested_error < enough:
        return _CheapFit(search.tested_error, np.zeros(len(values)))
    return _CheapFit(fitted.own_error, np.abs(values - fitted.series.values(inputs, points)))


def _by_process(inputs: Inputs, points: np.ndarray, values: np.ndarray) -> _CheapFit:
    """Learn one Gaussian process roughly, and leave each run out in turn."""
    variables = variables_at(inputs, points)
    families = Families(inputs)
    transform = Transform(Scaling.of(values)).standardized(values)
    latent = transform.forward(values)
    covariance = matern_for([families[j] for j in range(inputs.dim)], variables, latent)
    parameters = learn(covariance, covariance.features(variables), latent, _PROCESS_STEPS)
    process = GaussianProcess(Hyperparameters(transform, covariance, parameters), variables, values)
    misses = np.abs(values - process.leave_one_out.predictions)
    return _CheapFit(math.sqrt(np.mean(misses**2)), misses)


class RoughnessScreen:
    """Cheap fits to the first runs of a design.

    `thorough` says that the real fit will try Gaussian processes too, and `on_nets` that it may use Walsh functions.
    """

    def __init__(self, inputs: Inputs, points: np.ndarray, thorough: bool, on_nets: OnNets | None) -> None:
        self._on_nets = on_nets
        self._inputs = inputs
        self._points = points
        self._tries_process = thorough and len(points) <= _PROCESS_RUNS and inputs.dim <= _PROCESS_INPUTS
        self._allowed_error = max(NEGLIGIBLE_ERROR, _ERROR_OF_ONE_RUN / math.sqrt(len(points)))

    def _cheap_fit(self, values: np.ndarray) -> _CheapFit:
        """Fit one cell's values in ever dearer ways, until the error is small enough or no way is left."""
        fit = _by_search(self._inputs, self._points, values, self._allowed_error)
        if fit.error > self._allowed_error and self._tries_process:
            rival = _by_process(self._inputs, self._points, values)
            fit = rival if rival.error < fit.error else fit
        if fit.error > self._allowed_error and self._on_nets:
            fit = fit._replace(error=min(fit.error, _walsh_error(self._inputs, self._on_nets, values)))
        return fit

    def _first_suspect(self, values: np.ndarray, goes_first: np.ndarray) -> Suspect | None:
        """Return the first cell of one output that the cheap fits miss, given its ``(runs, cells)`` scaled values.

        The values must be centred. The cells that `goes_first` marks are tried before the others.

        This is a pivoted QR factorisation. A cell that is a combination of well-fitted ones needs no fit of its own,
        so a curve takes about as many fits as it has components. Noise is no such combination, even in a single cell.
        """
        unexplained = values.copy()
        while True:
            sizes = np.sqrt(np.mean(unexplained**2, axis=0))
            is_open = sizes > self._allowed_error
            if not is_open.any():
                return None
            candidates = is_open & goes_first if np.any(is_open & goes_first) else is_open
            cell = int(np.argmax(sizes * candidates))
            fit = self._cheap_fit(values[:, cell])
            if not fit.error <= self._allowed_error:  # which includes NaN
                return Suspect(cell, fit.misses)
            direction = unexplained[:, cell] / np.linalg.norm(unexplained[:, cell])
            unexplained -= np.outer(direction, direction @ unexplained)

    def suspects(self, values: np.ndarray, profile: CellProfile) -> list[Suspect]:
        """Return a cell of each output that the cheap fits miss, given the ``(runs, cells)`` values of good runs."""
        scaled = np.where(np.isfinite(values), values, 0) / profile.spreads
        scaled -= scaled.mean(axis=0)
        suspects = []
        with one_thread(), np.errstate(all="ignore"):
            for cells in profile.outputs.cells.values():
                # Whole numbers take more repeats than other cells, so they must not hide behind a rough one.
                suspect = self._first_suspect(scaled[:, cells], profile.is_whole[cells])
                if suspect:
                    suspects.append(suspect._replace(cell=cells.start + suspect.cell))
        return suspects
