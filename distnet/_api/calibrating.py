"""Measurements against a surrogate, and a surrogate under what is known of its inputs."""

import contextlib
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._answers.calibration.from_runs import Matching, Quantities, RunsPredictor
from .._answers.calibration.from_series import SeriesPredictor
from .._answers.calibration.inference import Inference, infer
from .._answers.calibration.measurements import Measurements, measurements_of
from .._answers.calibration.posterior import Posterior, sampled_of
from .._answers.conditioned import conditioned
from .._answers.fit import Fit
from .._emulators.learner import Learner
from .._errors import ArgumentTypeError, DistnetError, StoreError, flag, whole_number
from .._files.measurements import read_measurements
from .._kernels.one_thread import one_thread
from .._problem.conditions import Conditions, JointSample
from .._problem.inputs import Inputs
from .._problem.names import position_of
from .._problem.widening import within_reach
from .._series.space import ScoreSpace
from .near_fit import near_fit
from .runs import KeptRuns, record_of

_ROUGH = 0.03  # error over the deviation
_ERROR_NOTE = (
    "The surrogate's error, and not the noise, sets the width of this posterior. To narrow it, choose runs for these "
    "data with the goal: Adaptive(budget, goal=distnet.Calibration(...)). On the same store, the runs so far count."
)
_UNMEASURED = "No points were held out, so the surrogate's error is unknown, and this posterior leaves it out."


def _goal_posterior(fit: Fit) -> Posterior | None:
    found = fit.answer and fit.answer.history[-1].result()
    return found if isinstance(found, Posterior) else None


def _from_runs(
    inputs: Inputs, fit: Fit, runs: KeptRuns, measurements: Measurements, rng: np.random.Generator
) -> Inference | None:
    """A series forgets a narrow place, and runs that were chosen for like data do not."""
    try:
        record = record_of(runs()) if runs and _goal_posterior(fit) else None
    except StoreError:  # the store that it was loaded from is gone
        return None
    if record is None or any(each.name not in record.outputs.as_curve().names for each in measurements.series):
        return None
    own, points = Quantities(measurements, record.outputs), record.points()
    quantities = own(record.values(), [record.raw.get(row) for row in range(len(record))])
    good = np.isfinite(quantities).all(axis=1) & within_reach(inputs, points)
    space = ScoreSpace(inputs, points[good])
    matching = Matching(inputs, measurements, own.columns, space, Learner(space.families, {}))
    known = space.at_points(points[good]), quantities[good]
    return infer(inputs, fit.layout, measurements, RunsPredictor(matching, *known, matching.learn(*known)), rng)


def calibrate(
    inputs: Inputs, fit: Fit, runs: KeptRuns, data: Any, noise: Any, over: Any, discrepancy: Any, seed: Any
) -> Posterior:
    rng, notes = np.random.default_rng(fit.seed if seed is None else whole_number("seed", seed, 0)), list[str]()
    if isinstance(data, str | os.PathLike):
        data, notes = read_measurements(data, inputs, fit.layout)
    measurements = measurements_of(inputs, fit.layout, data, noise, over, flag("discrepancy", discrepancy))
    if fit.answer and fit.answer.question == measurements.key() and (own := _goal_posterior(fit)):
        return own
    with one_thread():
        found = infer(inputs, fit.layout, measurements, predictor := SeriesPredictor(inputs, fit, measurements), rng)
        if found.error_rules and (near := _from_runs(inputs, fit, runs, measurements, rng)) and not near.error_rules:
            found = near
    notes += [_UNMEASURED] * any(np.isnan(each.accuracy.error) for each in predictor.outputs)
    found.sampled.notes.extend([_ERROR_NOTE] * found.error_rules + notes)
    return Posterior(found.sampled)


def _of_posterior(inputs: Inputs, posterior: Posterior) -> Conditions:
    """It may come from another surrogate, whose words have other codes."""
    columns = {}
    for name, values in zip(posterior.names, posterior.samples.T, strict=True):
        j, is_worded = position_of("input", name, inputs.names), name in sampled_of(posterior).words
        columns[name] = inputs.codes(j, values) if is_worded and j in inputs.worded else values
        if is_worded != (j in inputs.worded) or np.isnan(columns[name].astype(float)).any():
            raise DistnetError(f"The posterior has values of {name!r} that this surrogate's input cannot take.")
    return Conditions(
        {}, (JointSample({n: own.astype(float) for n, own in columns.items()}, sampled_of(posterior).worth),)
    )


def _largest_error(fit: Fit) -> float:
    return max(each.accuracy.error_over_std for each in fit.outputs)


def given(inputs: Inputs, fit: Fit, runs: KeptRuns, known: Any) -> tuple[Inputs, Fit]:
    if not isinstance(known, Posterior | Mapping):
        raise ArgumentTypeError(f'given takes a Posterior, or a dict such as {{"a": 0.5}}; got {type(known).__name__}.')
    if isinstance(known, Mapping):
        known = {inputs.names[position_of("input", key, inputs.names)]: each for key, each in known.items()}
    old, plain, earlier = fit.origin or (inputs, fit, Conditions())
    later = _of_posterior(old, known) if isinstance(known, Posterior) else Conditions.of(old, known)
    with one_thread():
        conditions = earlier.then(later, old)
        found = conditioned(old, plain, conditions)
    if later.samples and runs and _goal_posterior(plain) and _largest_error(found[1]) > _ROUGH:
        with contextlib.suppress(StoreError):
            if near := near_fit(old, plain, runs(), later.samples[0]):
                with one_thread():
                    return min(found, conditioned(*near, conditions), key=lambda each: _largest_error(each[1]))
    return found
