"""Selecting one output or one cell of a fit, as ``surrogate[...]`` does.

A *cell* is one element of a curve or field. For example, ``surrogate["drag"]`` selects an output, and ``surrogate[3]``
selects a cell if the only output is a curve.
"""

import numbers
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from .._answers.fit import Fit
from .._errors import DistnetError, listing, whole_number
from .._problem.names import position_of
from .._problem.outputs import Outputs, default_names
from .._series.bundle import OneCell, tidied
from .runs import Narrowing

# What users put in the brackets: an output's name or position, or the index of a cell.
OutputKey: TypeAlias = str | int | tuple[int, ...]


class OutputPart(NamedTuple):
    """One output, or one cell of the only output."""

    position: int  # of the output
    cell: int | None  # the flat index of the cell, or None for the whole output
    name: str


def _flat_index(index: tuple[int, ...], sizes: tuple[int, ...]) -> int:
    """Return a cell's position in the flattened array. Negative entries of `index` count from the end."""
    if len(index) != len(sizes):
        raise DistnetError(f"A cell of the shape {sizes} needs {len(sizes)} whole numbers; got {index!r}.")
    wrapped = [
        whole_number("A cell's place", at, -size, size - 1) % size for at, size in zip(index, sizes, strict=True)
    ]
    return int(np.ravel_multi_index(wrapped, sizes))


def _position(layout: Outputs, output: OutputKey) -> int:
    """Return the position of an output. A name such as ``y2`` for an output that has its own gets special advice."""
    names = tuple(layout.known_names)
    try:
        return position_of("output", output, names)  # type: ignore[arg-type]  # it refuses a tuple
    except KeyError as unknown_name:
        is_one_curve = len(layout.names) == 1 and len(layout.sizes(layout.names[0])) == 1
        unnamed = default_names(layout.width if is_one_curve else len(names))
        if not isinstance(output, str) or output not in unnamed:
            raise
        raise type(unknown_name)(
            f"There is no output {output!r}: only outputs without names of their own are called y, or y1, y2 and so "
            f"on. Select by position, as in surrogate[{unnamed.index(output)}], or by name: {listing(names)}."
        ) from None


def located(layout: Outputs, output: OutputKey) -> OutputPart:
    """Work out which output or cell ``surrogate[output]`` means."""
    if len(layout.names) == 1 and layout.arrays:
        [array_name] = layout.names
        sizes = layout.sizes(array_name)
        if layout.columns:  # a plain (n, outputs) array, whose cells users know as the outputs y1, y2, ...
            column = _position(layout, output)
            return OutputPart(0, _flat_index((column,), sizes), layout.known_names[column])
        if array_name == "y" and len(sizes) == 1 and isinstance(output, str) and output != "y":
            # A very wide plain array is one curve from the start, but its columns answer to the same names.
            column_names = default_names(layout.width)
            if output in column_names:
                output = column_names.index(output)
        index = (output,) if isinstance(output, numbers.Integral) and len(sizes) == 1 else output
        if isinstance(index, tuple):
            return OutputPart(0, _flat_index(index, sizes), f"{array_name}[{', '.join(map(str, index))}]")

    position = _position(layout, output)
    return OutputPart(position, cell=None, name=layout.names[position])


def part_of(fit: Fit, output: OutputKey) -> Fit:
    """Return the fit of the output or the cell that ``surrogate[output]`` names."""
    layout = fit.layout
    position, cell, name = located(layout, output)
    if fit.origin:
        fit = replace(fit, origin=fit.origin._replace(fit=part_of(fit.origin.fit, output)))
    part = fit.outputs[position]
    if cell is None:
        return replace(fit, outputs=[part], shapes=layout.only(name) if name in layout.arrays else None)
    part = part.cell(cell, name)
    return replace(fit, outputs=[replace(part, series=OneCell(tidied(part.series.shared)))], shapes=None)


def cells_of(layout: Outputs, output: OutputKey) -> Narrowing:
    """Return the part of a run's row of values that ``surrogate[output]`` names."""
    _, cell, name = located(layout, output)
    if cell is None:
        return Narrowing(layout.only(name), layout.cells[name])
    return Narrowing(Outputs([name]), slice(cell, cell + 1))
