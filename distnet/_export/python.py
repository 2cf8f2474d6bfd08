"""Export a surrogate as one Python file that needs only NumPy.

The file holds the program as arrays, and a copy of ``templates/runtime.py.txt``, which interprets them.

The program is a list of steps on numbered floats, its *slots*, followed by sums of their products. The elements of an
output, its *cells*, are ``offset + sums @ loadings``.
"""

import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from .._kernels.one_point import LISTED_KINDS
from .._kernels.terms import offsets_of
from .._series.lowered.point import packed_steps
from .._series.lowered.steps import Cells, Lowered
from .description import LoweredSurrogate, OutputFacts
from .text import in_rows, template, wrapped

_LINK_CODES = {"logistic": 1, "clip": 2}  # the numbers by which the file knows the links of yes-or-no outputs


def _array(values: np.ndarray) -> str:
    """Return the source of an array. Its numbers are in one string, which imports far quicker than a list."""
    is_real = values.dtype.kind == "f"
    rows = in_rows(map(repr, values.ravel().tolist()), 5 if is_real else 16).replace(",", "")
    shape = f".reshape(-1, {values.shape[1]})" if values.ndim > 1 else ""
    return f'np.array("""\n{rows}""".split(), {"float" if is_real else "np.int64"}){shape}'


def _number(value: float) -> str:
    return repr(float(value)) if math.isfinite(value) else f'float("{value}")'


def _tuple(items: Iterable[str], per_row: int) -> str:
    """Return the source of a tuple of strings."""
    return f"(\n{in_rows(map(repr, items), per_row)})"


def _dict(items: dict[str, str]) -> str:
    """Return the source of a dict, from the source of each value."""
    return "{\n" + in_rows((f"{name!r}: {text}" for name, text in items.items()), 1) + "}"


def _link_code(output: Cells) -> int:
    """Return the number by which the file knows an output's link, which is 0 if it has none."""
    return _LINK_CODES[output.link.kind] if output.link else 0


def _arrays(program: Lowered, outputs: list[OutputFacts]) -> dict[str, np.ndarray]:
    """Return the arrays that the runtime interprets, by their names in the file."""
    records, constants = packed_steps(program)
    links = []  # for each sum, the link of its output
    cell_ranges = []  # for each sum, the cells that it contributes to
    for output, cells in zip(outputs, program.outputs, strict=True):
        for _ in program.means[cells.sums]:
            links.append(_link_code(cells))
            cell_ranges.append((output.first_cell, output.first_cell + output.size))
    return {
        "_STEPS": records,
        "_CONSTANTS": constants,
        "_PRODUCTS": program.all_products,
        "_ROUNDS": offsets_of(np.array([len(products) for products in program.products], int)),
        "_TERMS": program.terms,
        "_COEFFICIENTS": program.coefficients,
        "_STARTS": program.starts,
        "_MEANS": program.means,
        "_LINKS": np.array(links, int),
        "_CELLS": np.array(cell_ranges, int).reshape(-1, 2),
        "_LOADINGS": np.hstack(
            [1.0 if cells.loadings is None else cells.loadings.ravel() for cells in program.outputs]
        ),
        "_OFFSETS": np.hstack([0.0 if cells.offset is None else cells.offset for cells in program.outputs]),
    }


def _constants(surrogate: LoweredSurrogate) -> dict[str, str]:
    """Return the source of the constants at the top of the file, by their names."""
    inputs = surrogate.inputs
    outputs = surrogate.outputs
    bounds = {variable.name: f"({_number(variable.low)}, {_number(variable.high)})" for variable in inputs}
    constants = {
        "INPUTS": _tuple([variable.name for variable in inputs], 6),
        "BOUNDS": _dict(bounds),
        "DOMAINS": _dict({variable.name: repr(variable.description) for variable in inputs}),
        "WORDS": _dict({variable.name: repr(variable.categories) for variable in inputs if variable.categories}),
        "OUTPUTS": _dict({output.name: repr(output.shape) for output in outputs}),
        "CELLS": _tuple(surrogate.cells, 6),
        "ERROR": _dict({output.name: _number(output.error) for output in outputs}),
        "ERROR_OVER_STD": _dict({output.name: _number(output.error_over_std) for output in outputs}),
        "NOTES": _tuple(surrogate.notes, 1),
        "_DIM, _FACTORS": f"{surrogate.program.dim}, {len(surrogate.program.owners)}",
    }
    constants |= {f"_{kind.upper()}": str(code) for code, kind in enumerate(LISTED_KINDS)}
    constants |= {f"_{kind.upper()}_LINK": str(code) for kind, code in _LINK_CODES.items()}
    return constants


def files(surrogate: LoweredSurrogate, path: Path) -> dict[Path, bytes]:
    """Return the content of the Python file."""
    arrays = _arrays(surrogate.program, surrogate.outputs)
    parts = [
        "".join(f"# {line}".rstrip() + "\n" for line in wrapped(surrogate.lines())),
        "import unicodedata\n\nimport numpy as np\n",
        "".join(f"{name} = {source}\n" for name, source in _constants(surrogate).items()) + "\n",
        template("runtime.py.txt") + "\n",
        *(f"{name} = {_array(values)}" for name, values in arrays.items()),
    ]
    return {path: ("\n".join(parts) + "\n").encode()}
