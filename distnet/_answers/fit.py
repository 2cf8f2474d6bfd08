"""A finished fit as plain data, and the notes on its quality.

A `Fit` has an `Output` for each of the model's outputs. An output is an array of *cells*, of which a scalar has one.
Answers are worked out by cell, and `Fit.arranged` gives them the shapes that users know, from the *layout*.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._emulators.series.output import Output, RunCounts, pooled_ratio
from .._errors import DistnetError, listing
from .._problem.inputs import Inputs
from .._problem.outputs import Outputs, Resampling
from .goal_answer import GoalAnswer

if TYPE_CHECKING:
    from .._emulators.series.emulator import SeriesEmulator
    from .._problem.conditions import Conditions

_SMALL_ERROR = 0.02  # of the standard deviation; a smaller error needs no note on its cause. Chosen by trial.
_NOISY_OR_ROUGH = (
    "Either the model is noisy, or it is too rough for these runs. Repeat a few runs to tell which, or give "
    "noisy=True or noisy=False."
)


class Origin(NamedTuple):
    """The fit as it came from the runs, and what has been changed about its inputs since."""

    inputs: Inputs
    fit: "Fit"
    conditions: "Conditions"


@dataclass(frozen=True)
class Fit:
    """The fitted outputs, with the counts of their runs and the settings that made them."""

    outputs: Sequence[Output]
    evaluations: int
    failures: int
    settings: dict[str, Any]  # JSON: the method, its arguments and the seed
    shapes: Outputs | None = None  # the layout, if any output is an array
    origin: Origin | None = None  # only after `Surrogate.given`

    @functools.cached_property
    def layout(self) -> Outputs:
        """The names and shapes of the outputs."""
        return self.shapes or Outputs([output.name for output in self.outputs])

    @property
    def seed(self) -> int:
        return int(self.settings["seed"])

    @property
    def runs(self) -> RunCounts:
        """The number of good runs, and the effective sample size.

        `Median` takes a median over several nets of ``2^m`` points each, which is only about as accurate as one of
        them. Other methods have no ``m``, and all their runs count.
        """
        good = self.evaluations - self.failures
        return RunCounts(good, min(good, 1 << self.settings.get("m", 62)))

    @property
    def judged(self) -> Sequence[Output]:
        """The outputs whose errors are reported one by one.

        Those are the `outputs`, except that a plain array without coords is split into its columns, which may each have
        another unit.
        """
        if not self.layout.has_loose_columns:
            return self.outputs
        [columns] = self.outputs
        unmasked = np.flatnonzero(~np.isnan(columns.series.offset))
        return [columns.cell(cell, f"y{cell + 1}") for cell in unmasked.tolist()]

    @property
    def aggregate_error(self) -> float:
        """One relative error for all outputs. A plain array's columns count by their variance, and others equally."""
        errors = np.array([output.accuracy.error_over_std for output in self.outputs])
        return pooled_ratio(errors * self.weights, self.weights)

    @property
    def weights(self) -> np.ndarray:
        """The weight of each output's relative error in a figure for all. An exact constant has none."""
        if self.layout.is_plain:
            return np.concatenate([output.deviations for output in self.outputs])
        varies = [output.accuracy.error_over_std != 0 or output.series.used.size > 0 for output in self.outputs]
        return np.array(varies, float)

    @property
    def notes(self) -> list[str]:
        return list(self.settings.get("notes", ()))

    @property
    def row_ranges(self) -> dict[str, list[float]]:
        """By input, the range of a table's column whose unbounded distribution was guessed, and not stated since."""
        stated = self.origin.conditions.laws if self.origin else {}
        return {name: ends for name, ends in self.settings.get("row_ranges", {}).items() if name not in stated}

    @property
    def answer(self) -> GoalAnswer | None:
        return GoalAnswer.restore(self.settings.get("answer"))

    def emulators(self, inputs: Inputs, *, of_a_run: bool = False) -> list["SeriesEmulator"]:
        """Return each output's series as an emulator of the model's mean, or `of_a_run` with its noise."""
        from .._emulators.series.emulator import SeriesEmulator, SeriesOrigin  # these load much of SciPy
        from .._problem.conditions import Conditions

        old_inputs, old_fit, conditions = self.origin or (inputs, self, Conditions())
        emulators = []
        first_free = inputs.dim
        for number, output in enumerate(self.outputs):
            origin = SeriesOrigin(old_inputs, old_fit.outputs[number], conditions)
            noise_scores = len(output.noise.loadings) if of_a_run and output.noise else 0
            noise_columns = range(first_free, first_free + noise_scores)
            first_free += noise_scores
            emulators.append(SeriesEmulator(inputs, output, self.runs, origin, noise_columns))
        return emulators

    def held(self) -> "Fit":
        """Return the same fit without need of a store."""
        return replace(self, outputs=[output.held() for output in self.outputs])

    def arranged(
        self, by_output: Sequence[np.ndarray], axis: int = 0, as_number: Callable[[np.ndarray], Any] = itemgetter(())
    ) -> Any:
        """Return an answer in the shape that users know, from each output's, which has its cells along ``axis``.

        A scalar's answer loses that axis, and then passes through ``as_number``.
        """
        layout = self.layout
        if not layout.arrays:  # the short way, since a small batch of predictions takes only microseconds
            return np.concatenate(by_output, axis) if len(by_output) > 1 else as_number(by_output[0].squeeze(axis))
        answers = [
            cells if name in layout.arrays else as_number(cells.squeeze(axis))
            for name, cells in zip(layout.names, by_output, strict=True)
        ]
        return layout.arranged(answers, axis)

    def only(self, what: str) -> Output:
        """Return the only output, a scalar, for a question that several outputs or cells would answer differently."""
        layout = self.layout
        if len(self.outputs) > 1 or layout.columns:
            raise DistnetError(
                f"Each output has its own {what}; choose one, as in surrogate[{layout.known_names[0]!r}].{what}."
            )
        [output] = self.outputs
        if layout.arrays:
            first_cell = ", ".join("0" * len(layout.sizes(output.name)))
            raise DistnetError(f"Each cell has its own {what}; choose one, as in surrogate[{first_cell}].{what}.")
        return output


def poor_fit_note(outputs: Sequence[Output], remedy: str, noisy: bool | None = False) -> list[str]:
    """Name the outputs that are fitted poorly. `noisy` is None if nothing has told noise from roughness."""
    poor = [output for output in outputs if output.accuracy.is_poor]
    if not poor:
        return []
    if not any(output.accuracy.is_poor_near_runs for output in poor):
        remedy = "It does better near the runs, so add runs where there are none."
    elif all(output.noise for output in poor):
        remedy = "That is the variance of the mean, which the noise hides. It takes more runs to show."
    elif noisy is None:
        remedy = f"{_NOISY_OR_ROUGH} {remedy}"
    shares = listing(f"{max(0, 1 - output.accuracy.error_over_std**2):.0%} for {output.name!r}" for output in poor)
    return [f"The surrogate explains little of the variance: {shares}. {remedy}"]


def scatter_note(outputs: Sequence[Output]) -> list[str]:
    """Say of these outputs that their runs scatter about the fit, though no repeats have shown noise."""
    sizes = listing(f"{output.accuracy.error_over_std:.0%} for {output.name!r}" for output in outputs)
    note = f"The runs scatter about the fit, by this share of the standard deviation: {sizes}. {_NOISY_OR_ROUGH}"
    return [note] if outputs else []


def noise_note(outputs: Sequence[Output]) -> list[str]:
    """Say which outputs are noisy, and what the answers then mean."""
    sizes = []
    for output in outputs:
        if output.noise:
            bound = "up to " if len(output.deviations) > 1 else ""
            sizes.append(f"{bound}{np.nanmax(output.noise.deviations):.3g} for {output.name!r}")
    note = (
        f"The model is noisy: its runs scatter with a standard deviation of {listing(sizes)}. Intervals, quantiles and "
        'chances are for a new run, with that noise; give of="mean" for the mean of many. The variance, the indices '
        "and the error figure are those of the mean."
    )
    return [note] if sizes else []


def coarse_steps_note(outputs: Sequence[Output], resampling: Mapping[str, Resampling]) -> list[str]:
    """Name the curves in which interpolation between the solver's steps causes over half of the squared error."""
    coarse = []
    for output in outputs:
        if output.name in resampling and output.accuracy.error_over_std > _SMALL_ERROR:
            share = output.evidence.pooled(resampling[output.name].errors, output.evidence.errors)
            if share**2 > 0.5:
                coarse.append(repr(output.name))
    note = f"Most of the error of {listing(coarse)} lies between the runs' steps. Make the solver give more."
    return [note] if coarse else []


def heavy_tail_note(output: Output, values: Callable[[], np.ndarray]) -> list[str]:
    """Warn if one run holds much of the variance, since runs that were not made may then hold more.

    A nearly exact fit needs no such note. `values` reads the runs. The thresholds were chosen by trial.
    """
    if not output.accuracy.error_over_std * output.accuracy.high_factor > _SMALL_ERROR:
        return []
    sample = values()
    sample = sample[np.isfinite(sample)]
    if not len(sample):
        return []
    squares = ((sample - np.median(sample)) / (np.abs(sample).max() or 1.0)) ** 2
    share = float(squares.max() / (squares.sum() or 1.0))
    note = (
        f"{output.name!r} has a heavy tail: one run of {len(sample):,} holds {share:.0%} of its variance. The true "
        "variance and error may be far larger than these points show. Fit its logarithm, or narrow the inputs."
    )
    return [note] if share > max(0.3, 20 / len(sample)) or share > 0.9 else []
