"""The work behind `Surrogate.calibrate` and `Surrogate.given`.

A posterior can be computed on the fitted series or, after a `Calibration` goal, on the Gaussian process that the goal
learned from its runs. This module chooses between the two. The inference itself is in `_answers.calibration`.

An `Inference` holds the samples of a posterior. Its `error_rules` says that the surrogate's error, and not the
measurements' noise, sets their spread.
"""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._answers.calibration.from_runs import KeptEmulator, Quantities, infer_from_runs, screened_predictor
from .._answers.calibration.from_series import SeriesPredictor
from .._answers.calibration.inference import Inference, infer
from .._answers.calibration.measurements import Measurements, measurements_of
from .._answers.calibration.posterior import Posterior, Sampled, sampled_of
from .._answers.conditioned import conditioned
from .._answers.fit import Fit
from .._answers.goal_answer import answer_generator
from .._data.record import Record
from .._data.regions import FAILED, standard_at
from .._emulators.processes.known_runs import KnownRuns
from .._errors import ArgumentTypeError, DistnetError, flag, whole_number
from .._files.measurements import read_measurements
from .._kernels.one_thread import one_thread
from .._problem.conditions import Conditions, JointSample
from .._problem.inputs import Inputs
from .._problem.names import position_of
from .goal_emulators import goal_runs
from .runs import KeptRuns

_ERROR_NOTE = (
    "The surrogate's error, and not the noise, sets the width of this posterior. To narrow it, choose runs for these "
    "data with the goal: Adaptive(budget, goal=distnet.Calibration(...)). On the same store, the runs so far count."
)
_UNMEASURED = "No points were held out, so the surrogate's error is unknown, and this posterior leaves it out."


def _goal_posterior(fit: Fit) -> Posterior | None:
    """Return the posterior that the fit's goal has left, if that was a `Calibration`."""
    answer = fit.answer.history[-1].result() if fit.answer else None
    return answer if isinstance(answer, Posterior) else None


def _from_runs(inputs: Inputs, fit: Fit, record: Record, measurements: Measurements, seed: int) -> Inference | None:
    """Calibrate as a goal does, with its kept emulator. The result is None if the runs lack an output of the data."""
    if any(series.name not in record.outputs.as_curve().names for series in measurements.series):
        return None
    at_measured_places = Quantities(measurements, record.outputs)
    quantities = at_measured_places(record.values(), record.results())
    runs = KnownRuns.of(inputs, record.points(), quantities, record.failed)
    details = fit.answer.history[-1].details if fit.answer else None
    kept = KeptEmulator.restore((details or {}).get("emulator"), runs.space)
    measurements, predictor = screened_predictor(runs, measurements, at_measured_places, kept)
    return infer_from_runs(runs, fit.layout, measurements, predictor, answer_generator(seed))


def _from_series(inputs: Inputs, fit: Fit, measurements: Measurements, seed: int) -> Inference:
    """Calibrate on the fitted series, and note where its error or failed runs affect the posterior."""
    predictor = SeriesPredictor(inputs, fit, measurements)
    inference = infer(inputs, fit.layout, measurements, predictor, np.random.default_rng(seed))
    if inference.error_rules:
        inference.sampled.notes.append(_ERROR_NOTE)
    if any(np.isnan(output.accuracy.error) for output in predictor.outputs):
        inference.sampled.notes.append(_UNMEASURED)
    is_failing = np.zeros(len(inference.points), bool)
    for output in predictor.outputs:
        failed_regions = output.coverage.of_kind(FAILED) if output.coverage else ()
        for region in failed_regions:
            is_failing |= region.depths(standard_at(inputs, region.columns, inference.points)) > 0
    inference.note_failures(is_failing)
    return inference


def _is_within(inference: Inference, goal: Sampled) -> bool:
    """Tell whether a posterior is centred where the goal's has samples, and so where the runs were made."""
    medians = dict(zip(inference.sampled.names, np.median(inference.sampled.samples, axis=0), strict=False))
    columns = zip(goal.names, goal.samples.T, strict=False)
    return all(column.min() <= medians[name] <= column.max() for name, column in columns if name in medians)


def _inference(inputs: Inputs, fit: Fit, runs: KeptRuns, measurements: Measurements, seed: int) -> Inference:
    """Calibrate on a goal's runs or on the series, whichever suits these measurements.

    The runs serve if the posterior lies where they were made. Elsewhere they serve only if the series' error would
    set the width of the posterior, and theirs would not.
    """
    record = goal_runs(fit, runs, "posterior")
    goal = _goal_posterior(fit)
    from_runs = _from_runs(inputs, fit, record, measurements, seed) if record else None
    if from_runs and goal and _is_within(from_runs, sampled_of(goal)):
        return from_runs
    from_series = _from_series(inputs, fit, measurements, seed)
    if from_runs and from_series.error_rules and not from_runs.error_rules:
        return from_runs
    return from_series


def calibrate(
    inputs: Inputs,
    fit: Fit,
    runs: KeptRuns,
    data: Any,
    noise: Any,
    over: Any,
    discrepancy: Any,
    seed: Any,
    failure_value: float | None,
    encoding: str | None = None,
) -> Posterior:
    """Answer `Surrogate.calibrate`."""
    seed = fit.seed if seed is None else whole_number("seed", seed, 0)
    notes: list[str] = []
    if isinstance(data, str | os.PathLike):
        data, notes = read_measurements(data, inputs, fit.layout, encoding)
    measurements = measurements_of(
        inputs, fit.layout, data, noise, over, flag("discrepancy", discrepancy), failure_value
    )
    with one_thread():
        sampled = _inference(inputs, fit, runs, measurements, seed).sampled
    sampled.notes.extend(notes)
    return Posterior(sampled)


def _posterior_conditions(inputs: Inputs, posterior: Posterior) -> Conditions:
    """Turn a posterior's samples into conditions on these inputs.

    The posterior may come from another surrogate, whose categories have other codes.
    """
    sampled = sampled_of(posterior)
    columns = {}
    for name, values in zip(posterior.names, posterior.samples.T, strict=True):
        j = position_of("input", name, inputs.names)
        is_categorical = name in sampled.words
        coded = inputs.codes(j, values) if is_categorical and j in inputs.categorical else values
        if is_categorical != (j in inputs.categorical) or np.isnan(coded.astype(float)).any():
            raise DistnetError(f"The posterior has values of {name!r} that this surrogate's input cannot take.")
        columns[name] = coded.astype(float)
    return Conditions({}, (JointSample(columns, effective_size=sampled.worth),))


def given(inputs: Inputs, fit: Fit, known: Mapping[str, object] | Posterior) -> tuple[Inputs, Fit]:
    """Answer `Surrogate.given`. New conditions are joined with earlier ones, and applied to the original fit."""
    if not isinstance(known, Posterior | Mapping):
        raise ArgumentTypeError(f'given takes a Posterior, or a dict such as {{"a": 0.5}}; got {type(known).__name__}.')
    # A fit that is already conditioned has an `origin`: the inputs and the fit before that, and the conditions.
    original_inputs, original_fit, earlier = fit.origin or (inputs, fit, Conditions())
    if isinstance(known, Posterior):
        later = _posterior_conditions(original_inputs, known)
    else:
        by_name = {inputs.names[position_of("input", key, inputs.names)]: value for key, value in known.items()}
        later = Conditions.of(original_inputs, by_name)
    with one_thread():
        return conditioned(original_inputs, original_fit, earlier.then(later, original_inputs))
