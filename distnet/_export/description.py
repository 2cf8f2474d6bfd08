"""What every exported file says about itself: the names and ranges of its inputs, its errors and its notes.

A *cell* is one element of an output. A categorical input's `words` are its categories.
"""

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
    """Escape line breaks and other unprintable characters, which XML or a compiler would refuse."""
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


def distinct(names: Sequence[str], key: Callable[[str], str] = str) -> list[str]:
    """Append underscores to each repeat of a name, until it is free. The first use of a name always keeps it.

    Two names count as the same if ``key`` gives the same for both.
    """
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
    """One input, as an export describes it. The value of a categorical input is its category's index, from 0."""

    name: str
    low: float
    high: float
    median: float  # the starting value in an FMU or a workbook
    categories: tuple[str, ...]  # empty for a numeric input
    is_continuous: bool
    description: str  # its range and distribution, or its categories


class OutputFacts(NamedTuple):
    """One output, as an export describes it."""

    name: str
    first_cell: int  # where it starts among the cells of all outputs
    shape: tuple[int, ...]  # empty for a scalar
    error: float  # root mean square, in the output's units
    error_over_std: float
    added_error: float  # from dropping terms, as a share of the standard deviation
    description: str  # its error and its axes

    @property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(self.shape)


class LoweredSurrogate(NamedTuple):
    """Everything that a format needs to print a surrogate: its straight-line program, and the facts about it."""

    program: Lowered
    inputs: list[InputFacts]
    outputs: list[OutputFacts]
    cells: list[str]  # a name for each number in a prediction
    title: str
    notes: list[str]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one prediction. Several outputs are flattened and joined."""
        return self.outputs[0].shape if len(self.outputs) == 1 else (len(self.cells),)

    def lines(self) -> list[str]:
        """Return the description that heads an exported file."""
        lines = [self.title, "", "Inputs:"]
        lines += [f"  x[{j}] {variable.name}: {variable.description}" for j, variable in enumerate(self.inputs)]
        lines += ["", "Outputs:"]
        for output in self.outputs:
            cells = f"y[{output.first_cell}]"
            if output.size > 1:
                cells += f" to y[{output.first_cell + output.size - 1}]"
            lines.append(f"  {cells} {output.name}: {output.description}")
        lines += ["", "Notes:"]
        lines += [f"  {note}" for note in self.notes]
        return [printable(line) for line in lines]


def _input_facts(inputs: Inputs, j: int) -> InputFacts:
    marginal = inputs.marginals[j]
    median = marginal.quantile(np.array([0.5]))
    if levels := inputs.categorical.get(j):
        numbering = ", ".join(f"{index} for {category!r}" for index, category in enumerate(levels.words))
        return InputFacts(
            name=inputs.names[j],
            low=0,
            high=len(levels.words) - 1,
            median=levels.place(median)[0],
            categories=levels.words,
            is_continuous=False,
            description=f"a word, as its number: {numbering}",
        )
    return InputFacts(
        name=inputs.names[j],
        low=marginal.low,
        high=marginal.high,
        median=float(median[0]),
        categories=(),
        is_continuous=inputs.is_continuous(j),
        description=f"from {float(marginal.low)!r} to {float(marginal.high)!r}; {marginal}",
    )


def _output_facts(fit: Fit, index: int, added_error: float) -> OutputFacts:
    output = fit.outputs[index]
    layout = fit.layout
    accuracy = output.accuracy
    shape = layout.sizes(output.name)

    low = accuracy.error * accuracy.low_factor
    high = accuracy.error * accuracy.high_factor
    text = f"error {accuracy.error:.2e} (95%: {low:.2e} to {high:.2e}), "
    text += f"{accuracy.error_over_std:.2e} of the standard deviation"
    if added_error:
        text += f"; dropping terms adds {added_error:.2e} of the standard deviation"
    if output.series.link:
        text += "; it is the probability of a yes"
    if shape:
        axes = zip(shape, layout.axis_names(output.name), strict=True)
        text += "; cells: " + " by ".join(f"{size} of {name}" for size, name in axes)
        if len(shape) > 1:
            text += ", the last running fastest"
    span = layout.curves.get(output.name)
    if span and span.is_scaled:
        text += f"; along {span.in_words()}"

    first_cell = layout.cells[output.name].start
    return OutputFacts(output.name, first_cell, shape, accuracy.error, accuracy.error_over_std, added_error, text)


def size_in_words(terms: int, weights: int) -> str:
    """Say how large a series is, given the numbers of its terms and of the weights in its directions."""
    text = f"{terms:,} terms"
    if weights:
        text += f" and {weights:,} weights of directions"
    return text


def described(
    inputs: Inputs, fit: Fit, program: Lowered, added_errors: Sequence[float], notes: list[str]
) -> LoweredSurrogate:
    """Join a program with its description. ``added_errors`` has, for each output, the error from dropping terms."""
    notes = [*fit.notes, *notes]
    pairs = [f"{inputs.names[i]} and {inputs.names[j]} {value:.3g}" for (i, j), value in inputs.correlation.items()]
    if pairs:
        notes.append(f"The error holds for these correlations of the inputs: {', '.join(pairs)}.")
    size = f"{size_in_words(len(program.terms), program.weight_count)} from {fit.evaluations:,} runs"
    return LoweredSurrogate(
        program=program,
        inputs=[_input_facts(inputs, j) for j in range(inputs.dim)],
        outputs=[_output_facts(fit, index, error) for index, error in enumerate(added_errors)],
        cells=list(headings(fit.layout)),
        title=f"A surrogate of {size}, written by distnet {__version__}.",
        notes=notes,
    )
