"""What every exported file says about itself: its inputs' ranges, its errors and its notes."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._answers.fit import Fit
from .._files.curves.labels import headings
from .._problem.inputs import Inputs
from .._series.lowered.steps import Lowered
from .._version import __version__


def printable(text: str) -> str:
    """On one line, and without characters that XML or a compiler refuses."""
    return "".join(each if each.isprintable() else each.encode("unicode_escape").decode() for each in text)


def distinct(names: Sequence[str], key: Callable[[str], str] = str) -> list[str]:
    """Append underscores to each repeat of a name, until it is free. The first use of a name always keeps it."""
    taken = set(map(key, names))
    seen = set()
    result = []
    for name in names:
        if key(name) in seen:
            while key(name) in taken:
                name += "_"
            taken.add(key(name))
        seen.add(key(name))
        result.append(name)
    return result


class InputFacts(NamedTuple):
    """A word counts as its place, from 0."""

    name: str
    low: float
    high: float
    usual: float
    words: tuple[str, ...]
    is_continuous: bool
    law: str


class OutputFacts(NamedTuple):
    name: str
    first: int
    shape: tuple[int, ...]
    error: float
    error_over_std: float
    added_error: float
    in_words: str

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Portable(NamedTuple):
    program: Lowered
    inputs: list[InputFacts]
    outputs: list[OutputFacts]
    cells: list[str]  # a name for each number that it gives
    title: str
    notes: list[str]

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one prediction, with outputs of different shapes side by side."""
        return self.outputs[0].shape if len(self.outputs) == 1 else (len(self.cells),)

    def lines(self) -> list[str]:
        def place(own: OutputFacts) -> str:
            return f"y[{own.first}]" + f" to y[{own.first + own.size - 1}]" * (own.size > 1)

        lines = [self.title, "", "Inputs:", *(f"  x[{j}] {own.name}: {own.law}" for j, own in enumerate(self.inputs))]
        lines += ["", "Outputs:", *(f"  {place(own)} {own.name}: {own.in_words}" for own in self.outputs)]
        return [*map(printable, [*lines, "", "Notes:", *(f"  {note}" for note in self.notes)])]


def _input(inputs: Inputs, j: int) -> InputFacts:
    marginal, usual = inputs.marginals[j], inputs.marginals[j].quantile(np.array([0.5]))
    if levels := inputs.worded.get(j):
        law = "a word, as its number: " + ", ".join(f"{n} for {word!r}" for n, word in enumerate(levels.words))
        return InputFacts(inputs.names[j], 0, len(levels.words) - 1, levels.place(usual)[0], levels.words, False, law)
    law = f"from {float(marginal.low)!r} to {float(marginal.high)!r}; {marginal}"
    return InputFacts(inputs.names[j], marginal.low, marginal.high, float(usual[0]), (), inputs.is_continuous(j), law)


def _output(fit: Fit, number: int, added: float) -> OutputFacts:
    output, layout = fit.outputs[number], fit.layout
    own, shape = output.accuracy, layout.sizes(output.name)
    text = f"error {own.error:.2e} (95%: {own.error * own.low_factor:.2e} to {own.error * own.high_factor:.2e}), "
    text += f"{own.error_over_std:.2e} of the standard deviation"
    text += f"; dropping terms adds {added:.2e} of the standard deviation" * bool(added)
    if output.series.link:
        text += "; it is the probability of a yes"
    if shape:
        axes = " by ".join(
            f"{size} of {name}" for size, name in zip(shape, layout.axis_names(output.name), strict=True)
        )
        text += f"; cells: {axes}" + ", the last running fastest" * (len(shape) > 1)
    if (span := layout.curves.get(output.name)) and span.is_scaled:
        text += f"; along {span.in_words()}"
    return OutputFacts(output.name, layout.cells[output.name].start, shape, own.error, own.error_over_std, added, text)


def described(inputs: Inputs, fit: Fit, program: Lowered, added: Sequence[float], notes: list[str]) -> Portable:
    ties = [f"{inputs.names[i]} and {inputs.names[j]} {own:.3g}" for (i, j), own in inputs.correlation.items()]
    notes = notes + [f"The error holds for these correlations of the inputs: {', '.join(ties)}."] * bool(ties)
    return Portable(
        program,
        [_input(inputs, j) for j in range(inputs.dim)],
        [_output(fit, number, own) for number, own in enumerate(added)],
        [*headings(fit.layout)],
        f"A surrogate of {len(program.terms):,} terms from {fit.evaluations:,} runs, written by distnet {__version__}.",
        [*fit.notes, *notes],
    )
