"""One Python file that needs only NumPy."""

import math
from pathlib import Path

import numpy as np

from .._kernels.one_point import KINDS
from .._kernels.terms import offsets_of
from .._series.lowered.point import packed_steps
from .._series.lowered.steps import Cells
from .description import Portable
from .text import in_rows, template, wrapped

_LINK_CODES = {"logistic": 1, "clip": 2}


def _array(values: np.ndarray) -> str:
    """As text, which imports far quicker than a list."""
    is_real = values.dtype.kind == "f"
    rows = in_rows(map(repr, values.ravel().tolist()), 5 if is_real else 16).replace(",", "")
    shape = f".reshape(-1, {values.shape[1]})" if values.ndim > 1 else ""
    return f'np.array("""\n{rows}""".split(), {"float" if is_real else "np.int64"}){shape}'


def _number(value: float) -> str:
    return repr(float(value)) if math.isfinite(value) else f'float("{value}")'


def _dict(items: dict[str, str]) -> str:
    return "{\n" + in_rows((f"{name!r}: {text}" for name, text in items.items()), 1) + "}"


def _link_code(output: Cells) -> int:
    """Return the number by which the file knows an output's link, which is 0 if it has none."""
    return _LINK_CODES[output.link.kind] if output.link else 0


def files(portable: Portable, path: Path) -> dict[Path, bytes]:
    program, inputs, outputs = portable.program, portable.inputs, portable.outputs
    records, constants = packed_steps(program)
    pairs = list(zip(outputs, program.outputs, strict=True))
    cells = [(own.first, own.first + own.size) for own, each in pairs for _ in program.means[each.own]]
    arrays = {
        "_STEPS": records,
        "_CONSTANTS": constants,
        "_PRODUCTS": program.all_products,
        "_ROUNDS": offsets_of(np.array([*map(len, program.products)], int)),
        "_TERMS": program.terms,
        "_COEFFICIENTS": program.coefficients,
        "_STARTS": program.starts,
        "_MEANS": program.means,
        "_LINKS": np.array([_link_code(output) for output in program.outputs for _ in program.means[output.own]], int),
        "_CELLS": np.array(cells, int).reshape(-1, 2),
        "_LOADINGS": np.hstack([1.0 if own.loadings is None else own.loadings.ravel() for own in program.outputs]),
        "_OFFSETS": np.hstack([0.0 if own.offset is None else own.offset for own in program.outputs]),
    }
    facts = {
        "INPUTS": f"(\n{in_rows((repr(own.name) for own in inputs), 6)})",
        "BOUNDS": _dict({own.name: f"({_number(own.low)}, {_number(own.high)})" for own in inputs}),
        "DOMAINS": _dict({own.name: repr(own.law) for own in inputs}),
        "WORDS": _dict({own.name: repr(own.words) for own in inputs if own.words}),
        "OUTPUTS": _dict({own.name: repr(own.shape) for own in outputs}),
        "CELLS": f"(\n{in_rows(map(repr, portable.cells), 6)})",
        "ERROR": _dict({own.name: _number(own.error) for own in outputs}),
        "ERROR_OVER_STD": _dict({own.name: _number(own.error_over_std) for own in outputs}),
        "NOTES": f"(\n{in_rows(map(repr, portable.notes), 1)})",
        "_DIM, _FACTORS": f"{program.dim}, {len(program.owners)}",
    } | {f"_{kind.upper()}": str(number) for number, kind in enumerate(KINDS)}
    facts |= {f"_{kind.upper()}_LINK": str(code) for kind, code in _LINK_CODES.items()}
    parts = [
        "".join(f"# {line}".rstrip() + "\n" for line in wrapped(portable.lines())),
        "import unicodedata\n\nimport numpy as np\n",
        "".join(f"{name} = {text}\n" for name, text in facts.items()) + "\n",
        template("runtime.py.txt") + "\n",
        *(f"{name} = {_array(own)}" for name, own in arrays.items()),
    ]
    return {path: ("\n".join(parts) + "\n").encode()}
