"""Predictions at points like the rows of a table whose columns are tied.

A series is distilled over all of the inputs, and may miss its Gaussian processes on the thin part with the rows.
"""

import numpy as np

from .._emulators.processes.mixture import ProcessMixture
from .._emulators.series.output import Output
from .._fitters.gp.records import variables_for
from .._kernels.one_thread import one_thread
from .._problem.inputs import Inputs

_LEAST_WEIGHT, _MISS, _LOOKED_AT = 0.8, 0.3, 1024  # of the processes in the fit; of their error; and rows


def misses_its_processes(inputs: Inputs, output: Output) -> bool:
    """Tell whether a number's series departs from the processes that it was distilled from, at their runs."""
    if not (output.selections and (processes := output.processes[0])):
        return False
    if sum(record.settings["weight"] for record in processes.records) < _LEAST_WEIGHT:
        return False
    points = processes.points[:_LOOKED_AT]
    error = min(output.selections[0].errors.values()) * processes.values.std()
    departures = process_mean(inputs, output, points) - output.series.values(inputs, points)[:, 0]
    return bool(np.std(departures) > _MISS * error)


def process_mean(inputs: Inputs, output: Output, points: np.ndarray) -> np.ndarray:
    processes = output.processes[0]
    assert processes
    with one_thread():
        return ProcessMixture.of_fit(inputs, processes).median(variables_for(inputs, processes, points))
