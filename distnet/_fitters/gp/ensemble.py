"""The Gaussian processes that a fit has kept: their stored form, and their joint posterior in the user's units."""

import numpy as np

from ..._data.scaling import Scaling
from ..._kernels.one_thread import one_thread
from ..._problem.inputs import Inputs
from ..._series.families import Families, variables_at
from ..candidate import Processes, ProcessRecord
from .covariance import Covariance
from .matern import Matern
from .process import GaussianProcess, Hyperparameters, Link
from .weighted import WeightedPrior

_COVARIANCES: dict[str, type[Covariance]] = {each.kind: each for each in (Matern, WeightedPrior)}


def record_of(process: GaussianProcess, used: np.ndarray) -> ProcessRecord:
    link, covariance, parameters, nugget, amplitude = process.hyperparameters
    settings = {"inputs": used.tolist(), "link": [*link.scaling[:2], *link[1:]], "nugget": nugget}
    return ProcessRecord(settings | {"amplitude": amplitude, covariance.kind: covariance.describe()}, parameters)


def _hyperparameters(record: ProcessRecord, inputs: Inputs) -> Hyperparameters:
    settings, families = record.settings, Families(inputs)
    [kind], (offset, scale, *rest) = settings.keys() & _COVARIANCES.keys(), settings["link"]
    covariance = _COVARIANCES[kind].restore(settings[kind], [families[j] for j in settings["inputs"]])
    link = Link(Scaling(offset, scale), *rest)
    return Hyperparameters(link, covariance, record.parameters, settings["nugget"], settings["amplitude"])


def conditioned(inputs: Inputs, processes: Processes) -> list[GaussianProcess]:
    variables = variables_at(inputs, processes.points, processes.records[0].settings["inputs"])
    with one_thread():
        return [
            GaussianProcess(_hyperparameters(each, inputs), variables, processes.values) for each in processes.records
        ]


def suits(record: ProcessRecord, values: np.ndarray) -> bool:
    """A process on the logarithm needs values of its sign."""
    sign = record.settings["link"][2]
    return not sign or bool(np.all(sign * values > 0))


class Ensemble:
    """The mixture of the processes, by their stacking weights. If none has a weight, it is the best one alone.

    Points are ``(n, inputs)``.
    """

    def __init__(self, inputs: Inputs, processes: Processes) -> None:
        self._inputs = inputs
        records = [each for each in processes.records if each.settings["weight"]] or [processes.records[0]]
        weights = np.array([each.settings["weight"] or 1.0 for each in records])
        self._members = conditioned(inputs, processes._replace(records=tuple(records)))
        self._weights, self._used = weights / weights.sum(), records[0].settings["inputs"]
        self._scale = self._members[0].hyperparameters.link.scaling.scale

    def _at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The variables, the mean, and each process's weighted distance from it, over the scale."""
        variables = variables_at(self._inputs, points, self._used)
        means = np.array([each.mean(variables) for each in self._members])
        mean = self._weights @ means
        return variables, mean, np.sqrt(self._weights)[:, None] * (means - mean) / self._scale

    def mean(self, points: np.ndarray) -> np.ndarray:
        with one_thread():
            return self._at(points)[1]

    def variance(self, points: np.ndarray, *, noisy: bool = False) -> np.ndarray:
        """Of the model's mean, or if ``noisy`` of a new run."""
        with one_thread():
            variables, _, spread = self._at(points)
            within = self._weights @ [each.variance(variables, noisy=noisy) for each in self._members]
        return (within + np.sum(spread**2, axis=0)) * self._scale * self._scale
