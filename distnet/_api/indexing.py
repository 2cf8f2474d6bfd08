"""One output or one cell of a fit, as ``surrogate[...]`` names it."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from .._answers.arrays import ArrayOutput
from .._answers.fit import Fit, cell_of
from .._errors import DistnetError, whole_number
from .._problem.names import position_of
from .._problem.outputs import default_names
from .._series.bundle import tidied


def _cell_number(place: tuple[Any, ...], sizes: tuple[int, ...]) -> int:
    if len(place) != len(sizes):
        raise DistnetError(f"A cell of the shape {sizes} needs {len(sizes)} whole numbers; got {place!r}.")
    own = [whole_number("A cell's place", at, -size, size - 1) % size for at, size in zip(place, sizes, strict=True)]
    return int(np.ravel_multi_index(own, sizes))


def part_of(fit: Fit, output: Any) -> Fit:
    layout, names = fit.layout, tuple(fit.layout.known_names)
    first, sizes = fit.outputs[0], layout.sizes(layout.names[0])
    # Released programs know labelled outputs by the names of an array's columns.
    if isinstance(output, str) and output not in names:
        unnamed = default_names(layout.width if len(sizes) == len(fit.outputs) == 1 else len(names))
        output = unnamed.index(output) if output in unnamed else output
    if len(fit.outputs) == 1 and isinstance(first, ArrayOutput):
        place = (position_of("output", output, names),) if layout.columns else output
        place = (place,) if isinstance(place, numbers.Integral) and len(sizes) == 1 else place
        if isinstance(place, tuple):
            name = names[place[0]] if layout.columns else f"{first.name}[{', '.join(map(str, place))}]"
            cell = cell_of(first, _cell_number(place, sizes), name)
            return replace(fit, outputs=[replace(cell, series=tidied(cell.series))], shapes=None)
    chosen = fit.outputs[position_of("output", output, names)]
    return replace(fit, outputs=[chosen], shapes=layout.only(chosen.name) if chosen.name in layout.arrays else None)
