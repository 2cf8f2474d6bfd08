"""Users' questions about an output's values, checked and put to each output."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .._answers.arrays import ArrayOutput
from .._answers.chances import CellAnswers, OutputDistribution
from .._answers.estimate import Estimate
from .._answers.fit import Fit, Output
from .._answers.intervals import point_interval
from .._data.regions import FAILED, UNTRIED
from .._errors import ArgumentTypeError, DistnetError, listing, real_number
from .._problem.inputs import Inputs
from .._problem.names import position_of

LEAST_CHANCE = 1e-10
_ENOUGH_RUNS = 3  # in a tail
_UNMEASURED = "No points were held out, so the error is unknown. Run again on the same store, with validation above 0."


def _numbers(name: str, given: Any) -> np.ndarray:
    try:
        numbers = np.asarray(given)
    except ValueError:
        numbers = np.array(None)
    if numbers.dtype.kind not in "iuf" or not numbers.size or np.isnan(numbers).any():
        raise ArgumentTypeError(f"{name} must be a number or an array of numbers; got {given!r}.")
    return numbers.astype(float)


def _is_of_a_run(of: Any) -> bool:
    if not (isinstance(of, str) and of in ("run", "mean")):
        raise DistnetError(
            f'of must be "run", for a new run with its noise, or "mean", for the mean of many; got {of!r}.'
        )
    return of == "run"


def _notes(
    inputs: Inputs, fit: Fit, output: Output | ArrayOutput, answers: Iterable[tuple[CellAnswers, bool]]
) -> list[str]:
    found, settled = zip(*answers, strict=True)
    live = np.concatenate([~np.isnan(each.value) for each in found])
    varies = np.tile(np.ravel(output.moments.variance > 0) | (np.ravel(output.by_cell.error) > 0), len(found))
    whole, notes, runs = CellAnswers(*np.hstack([np.array(each) for each in found])), [], fit.runs.good
    beyond = live & varies & ((whole.tail * runs < 1) | (whole.foreign > 0)) & (whole.runs < _ENOUGH_RUNS)
    if beyond.any():
        cells, count = beyond.reshape(len(found), -1).any(axis=0).sum(), int(whole.runs[beyond].min())
        where = f" in {cells:,} cells" * isinstance(output, ArrayOutput)
        few = f"only {count}" if count else "next to none"
        notes.append(
            f"This tail of {output.name!r} lies beyond the data{where}: {few} of the {runs:,} runs "
            f"{'is' if count == 1 else 'are'} in it. The answer holds only if the model does nothing new there. Check "
            "it with a few runs in that region."
        )
    if (missed := live & (whole.runs >= _ENOUGH_RUNS) & (whole.scattered > 2 * whole.tail)).any():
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
    return notes + [_UNMEASURED] * bool(np.isnan(output.accuracy.error))


def _estimate(
    inputs: Inputs, fit: Fit, answers: list[list[tuple[CellAnswers, bool]]], shape: tuple[int, ...], title: str, of: str
) -> Estimate:
    """``answers`` are by output, and then by question. The questions have this ``shape``."""

    def gathered(field: str) -> Any:
        parts = [np.array([getattr(found, field) for found, _ in own]) for own in answers]
        shapes = [(*shape, -1) if isinstance(output, ArrayOutput) else shape for output in fit.outputs]
        own = [part.reshape(each) if each else float(part[0, 0]) for part, each in zip(parts, shapes, strict=True)]
        return fit.layout.arranged(own, len(shape))

    notes = [
        note for output, own in zip(fit.outputs, answers, strict=True) for note in _notes(inputs, fit, output, own)
    ]
    if any(output.noise for output in fit.outputs):
        title += ", for a new run" if of == "run" else ", for the mean of many runs"
    return Estimate(gathered("value"), gathered("low"), gathered("high"), tuple(dict.fromkeys(notes)), title)


def _distributions(inputs: Inputs, fit: Fit, of: Any) -> Iterable[OutputDistribution]:
    noisy = _is_of_a_run(of)
    return (OutputDistribution(output, inputs, fit.runs, fit.seed, noisy) for output in fit.outputs)


def quantile(inputs: Inputs, fit: Fit, q: Any, of: Any = "run") -> Estimate:
    levels = _numbers("q", q)
    if (wrong := levels[np.minimum(levels, 1 - levels) < 0.999 * LEAST_CHANCE]).size:
        raise DistnetError(
            f"q must be a share from {LEAST_CHANCE:g} to 1 - {LEAST_CHANCE:g}, as 0.95 is for the 95th percentile; "
            f"got {wrong[0]:g}."
        )
    answers = [[each.quantile(level) for level in levels.ravel().tolist()] for each in _distributions(inputs, fit, of)]
    return _estimate(
        inputs, fit, answers, levels.shape, f"Quantile at {listing(f'{each:.10g}' for each in levels.ravel())}", of
    )


def _limits(fit: Fit, name: str, given: Any, default: float) -> list[np.ndarray]:
    """By output, with the axes of the questions and then those of the output."""
    layout = fit.layout
    if not isinstance(given, Mapping):
        limits = _numbers(name, default if given is None else given)
        if layout.arrays or len(layout.names) == 1 or not limits.ndim:
            return [limits] * len(layout.names)
        if limits.shape[-1] not in (1, len(layout.names)):
            raise DistnetError(f"{name} needs one limit, or one for each of the outputs: {listing(layout.names)}.")
        return list(np.moveaxis(limits + np.zeros(len(layout.names)), -1, 0))
    named = {position_of("output", key, layout.known_names): _numbers(name, own) for key, own in given.items()}
    own = [named.get(number, np.array(default)) for number in range(len(layout.known_names))]
    return [np.stack(np.broadcast_arrays(*own), axis=-1)] if layout.columns else own


def probability(inputs: Inputs, fit: Fit, above: Any, below: Any, of: Any = "run") -> Estimate:
    if above is None and below is None:
        raise DistnetError("Give a limit: probability(above=...), probability(below=...), or both for a range.")
    limits = list(zip(_limits(fit, "above", above, -np.inf), _limits(fit, "below", below, np.inf), strict=True))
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
        raise DistnetError(
            f"The limits do not fit the outputs: {fit.layout.in_words()}. Give a number, an array shaped like one "
            "prediction, or a dict by output."
        ) from None
    for name, (low, high) in zip(fit.layout.names, pairs, strict=True):
        if (isinstance(above, Mapping) or isinstance(below, Mapping)) and np.all((low == -np.inf) & (high == np.inf)):
            raise DistnetError(f"There is no limit for {name!r}. Give one, or choose an output, as in surrogate[name].")
        if np.any((low >= high) & np.isfinite(low) & np.isfinite(high)):
            raise DistnetError(
                "With both limits, the chance is that of a value between them, so above must be less than below. For "
                "a value outside a range, add the chances of the two sides."
            )
    answers = [
        [each.chance(low, high) for low, high in zip(*pair, strict=True)]
        for each, pair in zip(_distributions(inputs, fit, of), pairs, strict=True)
    ]
    words = [
        f"{side} {f'{limit:.10g}' if isinstance(limit, int | float) else 'the limit'}"
        for side, limit in (("above", above), ("below", below))
        if limit is not None
    ]
    return _estimate(inputs, fit, answers, shape, f"Chance of a value {' and '.join(words)}", of)


def interval(inputs: Inputs, fit: Fit, points: np.ndarray, level: Any, of: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    """By output."""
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
