"""The inputs that the data do not set, as the sampler's independent normal scores."""

import numpy as np

from ..._problem.copula import couple, decouple, scores_of, unit_of
from ..._problem.inputs import Inputs
from ..._problem.subsets import restricted
from .measurements import Measurements


class Unknowns:
    """``active`` are the inputs on which the prediction depends, the most important first. Only those are sampled."""

    def __init__(self, inputs: Inputs, measurements: Measurements, active: np.ndarray) -> None:
        self._inputs, self._measurements = inputs, measurements
        free = np.setdiff1d(np.arange(inputs.dim), [*measurements.set_inputs, *inputs.fixed])
        self._free, self._prior = free, restricted(inputs, free)
        places = np.searchsorted(free, [j for j in active.tolist() if j in set(free.tolist())] or free[:1])
        tied = self._prior.copula.with_blocks(places) if self._prior.copula else np.sort(places)
        self._order = np.argsort(np.append(places, np.setdiff1d(tied, places)))
        self._blocks = self._prior.copula.among(tied) if self._prior.copula else []
        self.columns, self.dim = free[tied], len(tied)
        self.leading = np.argsort(self._order)  # among the columns, in the order of the scores
        self.bounded = np.isfinite(inputs.high - inputs.low)[self.columns[self.leading]]
        settings = inputs.to_unit(measurements.settings.T, measurements.set_inputs).T
        self._setting_scores, self.experiments = scores_of(settings), len(settings)

    def coupled(self, scores: np.ndarray) -> np.ndarray:
        """The normal scores of the `columns` themselves."""
        return couple(self._blocks, scores[:, self._order])

    def decoupled(self, coupled: np.ndarray) -> np.ndarray:
        return decouple(self._blocks, coupled)[:, self.leading]

    def by_experiment(self, coupled: np.ndarray) -> np.ndarray:
        """``(points * experiments, inputs)``: the scores of all inputs."""
        scores = np.zeros((len(coupled), self.experiments, self._inputs.dim))
        scores[:, :, self.columns] = coupled[:, None]
        scores[:, :, self._measurements.set_inputs] = self._setting_scores
        return scores.reshape(-1, self._inputs.dim)

    def log_density(self, scores: np.ndarray) -> np.ndarray:
        """Of the prior, in the user's units and up to a constant."""
        coupled, total = self.coupled(scores), np.zeros(len(scores))
        for members, factor, rows, _ in self._blocks:  # a joint sample counts as a Gaussian copula here
            matrix = factor @ factor.T if rows is None else rows.T @ rows / len(rows) + 1e-9 * factor
            total += (
                np.sum(coupled[:, members] @ (np.eye(len(members)) - np.linalg.inv(matrix)) * coupled[:, members], 1)
                / 2
            )
        for j, unit in zip(self.columns.tolist(), unit_of(coupled).T, strict=True):
            marginal = self._inputs.marginals[j]
            total += np.log((marginal.mass if marginal.discrete else marginal.density)(marginal.quantile(unit)))
        return np.asarray(total)

    def units(self, coupled: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The probabilities of all inputs. Those that were not sampled are drawn."""
        scores = np.zeros((len(coupled), self._inputs.dim))
        blocks = self._prior.copula.blocks if self._prior.copula else []
        scores[:, self._free] = couple(blocks, rng.standard_normal((len(coupled), len(self._free))))
        scores[:, self.columns] = coupled
        return unit_of(scores)

    def at_units(self, units: np.ndarray, experiments: np.ndarray) -> np.ndarray:
        """Points in the user's units."""
        points = self._inputs.from_unit(units.copy())
        points[:, self._measurements.set_inputs] = self._measurements.settings[experiments]
        return points
