"""The prior of the inputs that a calibration must find, in the coordinates that the sampler works in.

Three kinds of coordinate occur. The sampler's `scores` are independent standard normals, with the most important input
first. The `coupled` scores are in the order of the inputs, and have their correlations. `units` are the probabilities
of those, from 0 to 1, which each input's quantile function turns into the user's units.
"""

import numpy as np

from ..._problem.copula import Block, couple, decouple, scores_of, unit_of
from ..._problem.inputs import Inputs
from ..._problem.subsets import copula_given
from .measurements import Measurements


def _log_copula_density(block: Block, scores: np.ndarray) -> np.ndarray:
    """Return the log density of the members' scores over that of independent ones, up to a constant.

    A joint sample counts as a normal distribution here.
    """
    if block.rows is None:
        centre = block.centre
        covariance = block.factor @ block.factor.T
    else:
        centre = block.rows.mean(axis=0)
        covariance = np.cov(block.rows.T, bias=True) + 1e-9 * np.eye(len(block.members))
    offsets = scores - centre
    return np.asarray(np.sum(scores**2 - offsets @ np.linalg.inv(covariance) * offsets, axis=1) / 2)


class Unknowns:
    """The prior of the inputs that the data do not set, given those that have one value in all experiments.

    `active` are the inputs on which the prediction depends, the most important first. Only those are sampled, with
    the inputs that are tied to them. Together they are the `columns`.
    """

    def __init__(self, inputs: Inputs, measurements: Measurements, active: np.ndarray) -> None:
        self._inputs = inputs
        self._measurements = measurements
        free = np.setdiff1d(np.arange(inputs.dim), [*measurements.set_inputs, *inputs.fixed])
        copula = copula_given(inputs, free, measurements.constant_settings)
        self._free = free
        self._all_blocks = copula.blocks if copula else []

        # A place is a position among the free inputs. The sampler needs at least one.
        free_active = active[np.isin(active, free)]
        active_places = np.searchsorted(free, free_active) if len(free_active) else [0]
        places = copula.with_blocks(np.array(active_places)) if copula else np.sort(active_places)
        tied_places = np.setdiff1d(places, active_places)
        self._order = np.argsort(np.append(active_places, tied_places))  # for each column, its score's position
        self._blocks = copula.among(places) if copula else []
        self.columns = free[places]
        self.dim = len(places)
        self.leading = np.argsort(self._order)  # among the columns, in the order of the scores
        self.bounded = np.isfinite(inputs.high - inputs.low)[self.columns[self.leading]]

        self._setting_scores = scores_of(inputs.to_unit(measurements.settings.T, measurements.set_inputs).T)
        self.experiments = len(measurements.settings)

    def coupled(self, scores: np.ndarray) -> np.ndarray:
        """Turn the sampler's ``(points, dim)`` scores into the correlated normal scores of the `columns`."""
        return couple(self._blocks, scores[:, self._order])

    def decoupled(self, coupled: np.ndarray) -> np.ndarray:
        """Turn the ``(points, dim)`` correlated scores of the `columns` back into the sampler's."""
        return decouple(self._blocks, coupled)[:, self.leading]

    def by_experiment(self, coupled: np.ndarray) -> np.ndarray:
        """Join each point with each experiment's settings, as ``(points * experiments, inputs)`` scores."""
        scores = np.zeros((len(coupled), self.experiments, self._inputs.dim))
        scores[:, :, self.columns] = coupled[:, None]
        scores[:, :, self._measurements.set_inputs] = self._setting_scores
        return scores.reshape(-1, self._inputs.dim)

    def log_density(self, scores: np.ndarray) -> np.ndarray:
        """Return the prior's log density in the user's units, up to a constant."""
        coupled = self.coupled(scores)
        total = np.zeros(len(scores))
        for block in self._blocks:
            total += _log_copula_density(block, coupled[:, block.members])
        for j, unit in zip(self.columns.tolist(), unit_of(coupled).T, strict=True):
            marginal = self._inputs.marginals[j]
            values = marginal.quantile(unit)
            total += np.log(marginal.mass(values) if marginal.discrete else marginal.density(values))
        return np.asarray(total)

    def units(self, coupled: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        """Return the probabilities of all inputs. Those not sampled are drawn, or without `rng` are medians."""
        shape = len(coupled), len(self._free)
        scores = np.zeros((len(coupled), self._inputs.dim))
        free_scores = rng.standard_normal(shape) if rng else np.zeros(shape)
        scores[:, self._free] = couple(self._all_blocks, free_scores)
        scores[:, self.columns] = coupled
        return unit_of(scores)

    def at_units(self, units: np.ndarray, experiments: np.ndarray) -> np.ndarray:
        """Turn ``(points, inputs)`` probabilities into the user's units, with each point's experiment's settings."""
        points = self._inputs.from_unit(units.copy())
        points[:, self._measurements.set_inputs] = self._measurements.settings[experiments]
        return points
