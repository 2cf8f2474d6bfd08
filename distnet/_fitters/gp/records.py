"""Gaussian processes in the form in which a store keeps them.

A `ProcessRecord` has the vector of parameters, and JSON `settings` with the rest. There, "link" is the transform, and
the covariance's description is under the name of its kind. The runs are stored once, for all of a fit's processes.
"""

from typing import Any

import numpy as np

from ..._data.scaling import Scaling
from ..._kernels.one_thread import one_thread
from ..._problem.inputs import Inputs
from ..._series.families import Families, Family, variables_at
from ..._series.space import ScoreSpace
from ..candidate import Processes, ProcessRecord
from .bounded import BoundedPrior
from .covariance import Covariance
from .matern import Matern, SquaredExponential
from .oblique import ObliqueMatern, ObliqueSquaredExponential
from .process import GaussianProcess, Hyperparameters
from .ridge import OnLeadingInputs, RidgeCovariance
from .transform import Transform
from .weighted import WeightedPrior

_COVARIANCES: dict[str, type[Covariance]] = {
    kind.kind: kind
    for kind in (
        Matern,
        SquaredExponential,
        ObliqueMatern,
        ObliqueSquaredExponential,
        WeightedPrior,
        BoundedPrior,
        OnLeadingInputs,
    )
}


def _link(transform: Transform) -> list[float | None]:
    """Return a linear or logarithmic transform as stores list it, with the sign 0 for a linear one.

    JSON has no infinity, so a transform without a ceiling has None.
    """
    sign = transform.sign if transform.kind == "log" else 0.0
    ceiling = transform.ceiling if np.isfinite(transform.ceiling) else None
    return [*transform.scaling[:2], sign, transform.centre, transform.deviation, ceiling]


def _transform(link: list[Any]) -> Transform:
    """Invert `_link`."""
    offset, scale, sign, centre, deviation, ceiling = link
    plain = Transform.logarithm(scale, sign) if sign else Transform(Scaling(offset, scale))
    return plain._replace(centre=centre, deviation=deviation, ceiling=np.inf if ceiling is None else ceiling)


def record_of(hyperparameters: Hyperparameters, used: np.ndarray) -> ProcessRecord:
    """Describe the hyperparameters of a process in the variables of the `used` inputs."""
    covariance = hyperparameters.covariance
    settings: dict[str, Any] = {
        "inputs": used.tolist(),
        "link": _link(hyperparameters.transform),
        "nugget": hyperparameters.nugget,
        "amplitude": hyperparameters.amplitude,
        covariance.kind: covariance.describe(),
    }
    if hyperparameters.remote_noise:
        settings["remote_noise"] = hyperparameters.remote_noise
    return ProcessRecord(settings, hyperparameters.parameters)


def hyperparameters_of(
    record: ProcessRecord, families: list[Family], space: ScoreSpace | None = None
) -> Hyperparameters:
    """Invert `record_of`, given the families of the inputs that the process uses, and a goal's `space`."""
    settings = record.settings
    covariance: Covariance
    if RidgeCovariance.kind in settings:
        covariance = RidgeCovariance.restore(settings[RidgeCovariance.kind], families, space)
    else:
        [kind] = settings.keys() & _COVARIANCES.keys()
        covariance = _COVARIANCES[kind].restore(settings[kind], families)
    transform = _transform(settings["link"])
    remote_noise = settings.get("remote_noise", 0.0)
    return Hyperparameters(
        transform, covariance, record.parameters, settings["nugget"], settings["amplitude"], remote_noise
    )


def variables_for(inputs: Inputs, processes: Processes, points: np.ndarray) -> np.ndarray:
    """Return the variables that a fit's processes take, at ``(n, inputs)`` points in the user's units."""
    return variables_at(inputs, points, processes.records[0].settings["inputs"])


def conditioned(inputs: Inputs, processes: Processes) -> list[GaussianProcess]:
    """Condition each of a fit's processes on its runs."""
    all_families = Families(inputs)
    families = [all_families[j] for j in processes.records[0].settings["inputs"]]
    variables = variables_for(inputs, processes, processes.points)
    with one_thread():
        return [
            GaussianProcess(hyperparameters_of(record, families), variables, processes.values)
            for record in processes.records
        ]


def suits(record: ProcessRecord, values: np.ndarray) -> bool:
    """Tell whether the process can take these values. One on the logarithm needs values of its sign."""
    return _transform(record.settings["link"]).accepts(values)
