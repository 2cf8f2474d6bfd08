"""Users' questions about an output's values, checked and put to each output."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._answers.chances import CellAnswers, OutputDistribution
from .._answers.estimate import Estimate
from .._answers.event import (
    Event,
    as_numbers,
    chance_title,
    check_combination,
    limits_by_output,
    misfit,
    require_a_limit,
    require_order,
)
from .._answers.fit import Fit
from .._answers.intervals import point_interval
from .._answers.joint import JointDistribution
from .._data.regions import FAILED, UNTRIED
from .._emulators.series.output import Output
from .._errors import DistnetError, listing, real_number
from .._problem.inputs import Inputs
from .goal_emulators import GoalEmulators
from .runs import KeptRuns

LEAST_CHANCE = 1e-10
_ENOUGH_RUNS = 3  # in a tail
_ROUGH = 0.05  # error over the standard deviation
_UNMEASURED = "No points were held out, so the error is unknown. Run again on the same store, with validation above 0."


def _is_of_a_run(of: Any) -> bool:
    if not (isinstance(of, str) and of in ("run", "mean")):
        raise DistnetError(
            f'of must be "run", for a new run with its noise, or "mean", for the mean of many; got {of!r}.'
        )
    return of == "run"


def _off_the_goal(outputs: Iterable[Output]) -> list[str]:
    note = (
        "The runs were chosen for another question, and this answer comes from the series, which is rough. For a "
        "chance, run the same study again with it as the goal. On the same store, the runs so far count toward it."
    )
    return [note] if any(output.accuracy.error_over_std > _ROUGH for output in outputs) else []


def _notes(inputs: Inputs, fit: Fit, output: Output, answers: Iterable[tuple[CellAnswers, bool]]) -> list[str]:
    """Return the warnings on one output's answers. Each answer comes with whether sampling settled all its cells."""
    by_question, settled = zip(*answers, strict=True)
    whole = CellAnswers(*np.stack(by_question, axis=1))  # each field is (questions, cells)
    runs = fit.runs.good
    live = ~np.isnan(whole.value)
    varies = (output.moments.variance > 0) | (output.by_cell.error > 0)
    notes = []
    beyond = live & varies & ((whole.tail * runs < 1) | (whole.foreign > 0)) & (whole.runs < _ENOUGH_RUNS)
    if beyond.any():
        count = int(whole.runs[beyond].min())
        where = f" in {beyond.any(axis=0).sum():,} cells" if output.name in fit.layout.arrays else ""
        few = f"only {count}" if count else "next to none"
        notes.append(
            f"This tail of {output.name!r} lies beyond the data{where}: {few} of the {runs:,} runs "
            f"{'is' if count == 1 else 'are'} in it. The answer holds only if the model does nothing new there. Check "
            "it with a few runs in that region."
        )
    missed = live & (whole.runs >= _ENOUGH_RUNS) & (whole.scattered > 2 * whole.tail)
    if missed.any():
        notes.append(
            f"At least {int(whole.runs[missed].min())} of the {runs:,} runs of {output.name!r} lie in this tail, which "
            "the surrogate smooths away: the model is noisy or rough. Go by the range, and not by the value. Repeat "
            "some runs, so that `fit` can measure the noise."
        )
    if output.coverage and (unknown := np.nanmax(whole.unknown, initial=0)):
        notes.append(
            f"{output.name!r} has no value from a run {output.coverage.lacking(inputs, FAILED, UNTRIED)}. The range "
            f"counts up to {100 * unknown:.2g}% of the inputs as unknown for that."
        )
    if not all(settled):
        notes.append(
            f"Some cells of {output.name!r} have too few samples in this tail, so their value is rough and their range "
            "may be too narrow. Ask for such a cell alone, as in surrogate[name][i]."
        )
    if fit.answer and np.isfinite(whole.points).any():
        notes += _off_the_goal([output])
    if np.isnan(output.accuracy.error):
        notes.append(_UNMEASURED)
    return notes


def _about_noise(outputs: Iterable[Output], of: str) -> str:
    if not any(output.noise for output in outputs):
        return ""
    return ", for a new run" if of == "run" else ", for the mean of many runs"


def _estimate(
    inputs: Inputs,
    fit: Fit,
    answers: list[list[tuple[CellAnswers, bool]]],
    shape: tuple[int, ...],
    title: str,
    of: str,
    notes: list[str],
) -> Estimate:
    """``answers`` are by output, and then by question. The questions have this ``shape``."""

    def gathered(field: str) -> Any:
        tables = [np.array([getattr(cells, field) for cells, _ in by_question]) for by_question in answers]
        by_output = [table.reshape(*shape, -1) for table in tables]
        return fit.arranged(by_output, len(shape), np.asarray if shape else float)

    for output, by_question in zip(fit.outputs, answers, strict=True):
        notes = notes + _notes(inputs, fit, output, by_question)
    title += _about_noise(fit.outputs, of)
    return Estimate(gathered("value"), gathered("low"), gathered("high"), tuple(dict.fromkeys(notes)), title)


def _as_cell_answers(estimate: Estimate, notes: list[str]) -> tuple[CellAnswers, bool]:
    """Give an emulator's answer the form of the series' answers, and add its notes to these."""
    notes.extend(estimate.notes)
    return CellAnswers.settled(estimate.value, estimate.low, estimate.high), True


def _distributions(inputs: Inputs, fit: Fit, of: Any) -> Iterable[OutputDistribution]:
    noisy = _is_of_a_run(of)
    return (OutputDistribution(output, inputs, fit.runs, fit.seed, noisy) for output in fit.outputs)


def quantile(
    inputs: Inputs, fit: Fit, q: Any, of: Any = "run", *, among_many: bool = False, runs: KeptRuns = None
) -> Estimate:
    """Answer `Surrogate.quantile`. Given the `runs`, it asks a goal's emulators where it can."""
    levels = as_numbers("q", q)
    if (wrong := levels[np.minimum(levels, 1 - levels) < 0.999 * LEAST_CHANCE]).size:
        raise DistnetError(
            f"q must be a share from {LEAST_CHANCE:g} to 1 - {LEAST_CHANCE:g}, as 0.95 is for the 95th percentile; "
            f"got {wrong[0]:g}."
        )
    shares = levels.ravel().tolist()
    emulators = GoalEmulators.of(inputs, fit, runs, _is_of_a_run(of))
    notes: list[str] = []

    def answer(name: str, distribution: OutputDistribution, share: float) -> tuple[CellAnswers, bool]:
        if emulators and (emulated := emulators.quantile(name, share)):
            return _as_cell_answers(emulated, notes)
        return distribution.quantile(share, among_many)

    answers = [
        [answer(name, distribution, share) for share in shares]
        for name, distribution in zip(fit.layout.names, _distributions(inputs, fit, of), strict=True)
    ]
    title = f"Quantile at {listing(f'{share:.10g}' for share in shares)}"
    return _estimate(inputs, fit, answers, levels.shape, title, of, notes)


def _combined(inputs: Inputs, fit: Fit, event: Event, title: str, of: Any) -> Estimate:
    noisy, named = _is_of_a_run(of), {output.name: output for output in fit.outputs}
    outputs = [named[each.name] for each in event.limits]
    each_alone = [OutputDistribution(output, inputs, fit.runs, fit.seed, noisy) for output in outputs]
    value, low, high, unknown = JointDistribution(event, each_alone, fit.seed).chance()
    notes = [
        f"This event lies beyond the data: it is too rare for {fit.runs.good:,} even runs to meet. The answer "
        "holds only if the model does nothing new there. Choose runs for it, with goal=distnet.Probability(...)."
    ] * bool(min(value, 1 - value) * fit.runs.good < 1)
    notes += [
        f"Some outputs have no value from a run on up to {100 * unknown:.2g}% of the inputs, which the range "
        "counts as unknown."
    ] * bool(unknown)
    notes += _off_the_goal(outputs if fit.answer else ())
    if any(np.isnan(output.accuracy.error) for output in outputs):
        low, high, notes = np.nan, np.nan, [*notes, _UNMEASURED]
    return Estimate(value, low, high, tuple(notes), title + _about_noise(outputs, of))


def probability(
    inputs: Inputs, fit: Fit, above: Any, below: Any, of: Any = "run", combine: Any = None, runs: KeptRuns = None
) -> Estimate:
    """Answer `Surrogate.probability`. Given the `runs`, it asks a goal's emulators where it can."""
    require_a_limit(above, below)
    check_combination(combine)
    title, layout = chance_title(above, below, combine), fit.layout
    emulators = GoalEmulators.of(inputs, fit, runs, _is_of_a_run(of))
    if combine and layout.width > 1:
        event = Event.of(layout, above, below, combine)
        if emulators and (emulated := emulators.probability(above, below, combine)):
            return replace(emulated, _title=title + _about_noise(fit.outputs, of))
        return _combined(inputs, fit, event, title, of)
    sides = limits_by_output(layout, "above", above, -np.inf), limits_by_output(layout, "below", below, np.inf)
    limits = list(zip(*sides, strict=True))
    sizes = [fit.layout.sizes(name) for name in fit.layout.names]
    try:
        shapes = [
            np.broadcast_shapes(low.shape, high.shape, own) for (low, high), own in zip(limits, sizes, strict=True)
        ]
        shape = np.broadcast_shapes(*(whole[: len(whole) - len(own)] for whole, own in zip(shapes, sizes, strict=True)))
        pairs = [
            np.array([np.broadcast_to(each, shape + own) for each in pair]).reshape(2, -1, int(np.prod(own)))
            for pair, own in zip(limits, sizes, strict=True)
        ]
    except ValueError:
        raise misfit(layout) from None
    for name, (low, high) in zip(fit.layout.names, pairs, strict=True):
        if (isinstance(above, Mapping) or isinstance(below, Mapping)) and np.all((low == -np.inf) & (high == np.inf)):
            raise DistnetError(f"There is no limit for {name!r}. Give one, or choose an output, as in surrogate[name].")
        require_order(low, high)
    notes = list[str]()

    def chance(name: str, each: OutputDistribution, low: np.ndarray, high: np.ndarray) -> tuple[CellAnswers, bool]:
        if emulators and len(low) == 1 and (emulated := emulators.probability({name: low[0]}, {name: high[0]})):
            return _as_cell_answers(emulated, notes)
        return each.chance(low, high)

    answers = [
        [chance(name, each, low, high) for low, high in zip(*pair, strict=True)]
        for name, each, pair in zip(layout.names, _distributions(inputs, fit, of), pairs, strict=True)
    ]
    return _estimate(inputs, fit, answers, shape, title, of, notes)


def interval(inputs: Inputs, fit: Fit, points: np.ndarray, level: Any, of: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each output's low and high ends, by point and cell."""
    level, noisy = real_number("level", level, 0, 1, "()"), _is_of_a_run(of)
    for output in fit.outputs:
        if output.error_map is None and not np.isnan(output.series.mean).all():  # a masked cell has none
            raise DistnetError(
                _UNMEASURED
                if np.isnan(output.accuracy.error)
                else "This surrogate is from a store of format 1, which does not say where its errors lie. Run the "
                "same call or job again on the run's store, and use or save that result. It needs no new evaluations."
            )
    return [point_interval(output, inputs, points, level, noisy) for output in fit.outputs]
