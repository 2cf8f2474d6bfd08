"""One output or one cell of a fit, as ``surrogate[...]`` names it."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from .._answers.fit import Fit
from .._errors import DistnetError, whole_number
from .._problem.names import position_of
from .._problem.outputs import Outputs, default_names
from .._series.bundle import OneCell, tidied


def _cell_number(place: tuple[Any, ...], sizes: tuple[int, ...]) -> int:
    if len(place) != len(sizes):
        raise DistnetError(f"A cell of the shape {sizes} needs {len(sizes)} whole numbers; got {place!r}.")
    own = [whole_number("A cell's place", at, -size, size - 1) % size for at, size in zip(place, sizes, strict=True)]
    return int(np.ravel_multi_index(own, sizes))


def located(layout: Outputs, output: Any) -> tuple[int, int | None, str]:
    """The output's number, the cell's if one is meant, and the name of either."""
    names, first, sizes = tuple(layout.known_names), layout.names[0], layout.sizes(layout.names[0])
    # Released programs know labelled outputs by the names of an array's columns.
    if isinstance(output, str) and output not in names:
        unnamed = default_names(layout.width if len(sizes) == len(layout.names) == 1 else len(names))
        output = unnamed.index(output) if output in unnamed else output
    if len(layout.names) == 1 and layout.arrays:
        place = (position_of("output", output, names),) if layout.columns else output
        place = (place,) if isinstance(place, numbers.Integral) and len(sizes) == 1 else place
        if isinstance(place, tuple):
            name = names[place[0]] if layout.columns else f"{first}[{', '.join(map(str, place))}]"
            return 0, _cell_number(place, sizes), name
    return (number := position_of("output", output, names)), None, layout.names[number]


def part_of(fit: Fit, output: Any) -> Fit:
    """Return the fit of the output or the cell that ``surrogate[output]`` names."""
    layout = fit.layout
    number, cell, name = located(layout, output)
    if fit.origin:
        fit = replace(fit, origin=fit.origin._replace(fit=part_of(fit.origin.fit, output)))
    part = fit.outputs[number]
    if cell is None:
        return replace(fit, outputs=[part], shapes=layout.only(name) if name in layout.arrays else None)
    part = part.cell(cell, name)
    return replace(fit, outputs=[replace(part, series=OneCell(tidied(part.series.shared)))], shapes=None)


def cells_of(layout: Outputs, output: Any) -> tuple[Outputs, slice]:
    """The same part of a row of values."""
    _, cell, name = located(layout, output)
    return (layout.only(name), layout.cells[name]) if cell is None else (Outputs([name]), slice(cell, cell + 1))
