"""C99 with a header. It allocates nothing, keeps no state, and needs only math.h."""

import itertools
import re
import textwrap
from pathlib import Path

import numpy as np

from .._errors import DistnetError
from .._series.lowered.point import constants_of
from .._series.lowered.steps import Bisection, Combination, Lowered, Piecewise, Require, Spline, Step, width_of
from .._whole_files import encoded
from .c_names import is_free
from .description import Portable
from .horner import horner_sums
from .text import c_number, identifier, in_rows, template, wrapped

_MOST_UNROLLED = 1 << 13  # more take long to compile, and do not fit the cache for code
_LONGEST_TEXT = 4000  # bytes; C99 promises no more
# Some versions of the Windows SDK define NAN as a call, which cannot stand in a table, unless this macro is set.
_INCLUDE_MATH = """#if defined(_MSC_VER) && !defined(_UCRT_NOISY_NAN)
#define _UCRT_NOISY_NAN /* keeps NAN a constant */
#endif
#include <math.h>
"""


def _string(text: str) -> str:
    """Return a C literal of valid UTF-8. A NUL, which would end it, and a lone surrogate are spelled as escapes."""
    data = encoded(text.replace("\0", "\\x00"))
    data = data[:_LONGEST_TEXT].decode(errors="ignore").encode()  # without half a character at the cut
    characters = (chr(byte) if 32 <= byte < 127 and byte not in b'"\\?' else f"\\{byte:03o}" for byte in data)
    return '"' + "".join(characters) + '"'


def _comment(lines: list[str]) -> str:
    safe = (re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)|(?<=\\)$", "\u00b7", line) for line in wrapped(lines))
    return "/*\n" + "".join(f" * {line}".rstrip() + "\n" for line in safe) + " */\n"


class _Source:
    """STEM stands for the name until the end. No user's text is in it."""

    def __init__(self, program: Lowered) -> None:
        self._program, self._tables, self._names = program, list[str](), dict[bytes, str]()
        self._factors, self._is_unrolled = len(program.owners), len(program.terms) <= _MOST_UNROLLED

    def _declare(self, name: str, values: np.ndarray) -> str:
        items = values.ravel().tolist() or [0]  # C has no empty arrays
        if values.dtype.kind == "f":
            kind, rows = "double", in_rows(map(c_number, items), 4)
        else:
            kind, rows = "short" if max(items) < 1 << 15 else "long", in_rows(map(str, items), 16)
        self._tables.append(f"static const {kind} STEM_{name}[] = {{\n{rows}}};\n")
        return f"STEM_{name}"

    def _table(self, values: np.ndarray) -> str:
        if (key := values.tobytes()) not in self._names:
            self._names[key] = self._declare(f"table{len(self._names)}", values)
        return self._names[key]

    def _call(self, slot: int, step: Step) -> str:
        if isinstance(step, Require):
            ends = f"v[{step.source}] >= {c_number(step.low)} && v[{step.source}] <= {c_number(step.high)}"
            return f"if (!({ends})) return {step.input + 1};"
        scalars = [field for field in step if np.ndim(field) == 0]
        arguments = [slot, *(c_number(scalar) if isinstance(scalar, float) else scalar for scalar in scalars)]
        if len(scalars) < len(step):
            constants = constants_of(step)
            size = len(constants) if isinstance(step, Bisection | Combination) else width_of(step)
            arguments += [self._table(constants), step.rows.shape[1] if isinstance(step, Spline) else size]
            if isinstance(step, Piecewise):
                arguments.append(step.coefficients.shape[2])
        return f"STEM_{type(step).__name__.lower()}(v, d, {', '.join(map(str, arguments))});"

    def _unrolled(self) -> str:
        """Without tables of indices, a term costs one product and one sum."""
        parts = list[str]()

        def as_part(expression: str) -> str:
            lines = textwrap.wrap(f"return {expression};", 112, subsequent_indent="    ", break_on_hyphens=False)
            parts.append(_function(f"static double STEM_part{len(parts)}(const double *v)", lines))
            return f"STEM_part{len(parts) - 1}(v)"

        sums = [f"sums[{k}] = {own};" for k, own in enumerate(horner_sums(self._program, as_part))]
        return "".join(parts) + _function(
            "static void STEM_sums(const double *v, double *sums)", [*sums, "(void)v;", "(void)sums;"]
        )

    def _public(self, words: list[int]) -> str:
        program, values, slopes = self._program, list[str](), list[str]()
        ends = np.cumsum([0, *(each.size for each in program.outputs)]).tolist()
        for first, (own, loadings, offset, link) in zip(ends, program.outputs, strict=False):
            values += [f"sums[{k}] += {c_number(program.means[k])};" for k in range(own.start, own.stop)]
            gradient, count = f"gradient + {first * program.dim}", own.stop - own.start
            if loadings is None or offset is None:
                values.append(f"y[{first}] = sums[{own.start}];")
                slopes.append(f"STEM_slopes(v, d, {own.start}, {gradient});")
                if link:
                    values.append(f"y[{first}] = STEM_{link.kind}_link(y[{first}], 0);")
                    before_link = f"sums[{own.start}] + {c_number(program.means[own.start])}"
                    slopes.append(f"STEM_{link.kind}_link({before_link}, {gradient});")
            else:
                tables = f"{self._table(offset)}, {self._table(loadings)}, {len(offset)}"
                values.append(f"STEM_cells(y + {first}, {tables}, sums + {own.start}, {count});")
                slopes.append(f"STEM_cell_slopes({gradient}, {tables}, v, d, {own.start}, {count});")
        slopes += [f"for (long c = 0; c < STEM_OUTPUTS; c++) gradient[c * STEM_INPUTS + {j}] = NAN;" for j in words]
        refusal = "if (outside) {{\n        for (long n = 0; n < {}; n++) {}[n] = NAN;\n        return outside;\n    }}"
        start = ["double v[STEM_FACTORS], sums[STEM_SUMS + 1];", "const int outside = STEM_factors(x, v, 0);"]
        start += [refusal.format("STEM_OUTPUTS", "y"), "STEM_sums(v, sums);"]
        text = _function("int STEM(const double *x, double *y)", [*start, *values, "return 0;"])
        start = ["double v[STEM_FACTORS], d[STEM_FACTORS];", "const int outside = STEM_factors(x, v, d);"]
        start += [refusal.format("(long)STEM_OUTPUTS * STEM_INPUTS", "gradient")]
        if any(cells.link for cells in program.outputs):
            start += ["double sums[STEM_SUMS + 1];", "STEM_sums(v, sums);"]
        own_gradient = _function("int STEM_gradient(const double *x, double *gradient)", [*start, *slopes, "return 0;"])
        return text + own_gradient * program.is_smooth

    def text(self, stem: str, words: list[int]) -> str:
        program, has_cells = self._program, any(each.offset is not None for each in self._program.outputs)
        start = ["for (int j = 0; j <= STEM_INPUTS; j++) {", "    v[j] = j < STEM_INPUTS ? x[j] : 1;"]
        start += ["    if (d) d[j] = j < STEM_INPUTS;", "}", *itertools.starmap(self._call, program.steps), "return 0;"]
        own = "/* Fills v with the functions of each input, and d, if given, with their slopes. */\n"
        own += _function("static inline int STEM_factors(const double *x, double *v, double *d)", start)
        own += (self._unrolled() if self._is_unrolled else "") + self._public(words)
        wanted = {type(step).__name__ for _, step in program.steps} | ({"cells"} if has_cells else set())
        wanted |= {f"{cells.link.kind}_link" for cells in program.outputs if cells.link}
        if program.is_smooth or not self._is_unrolled:
            wanted |= {"product"} | (set() if self._is_unrolled else {"sums"})
            for name in ("terms", "coefficients", "starts"):
                self._declare(name, getattr(program, name))
            self._declare("products", program.all_products)
        if program.is_smooth:
            wanted |= {"slopes"} | ({"cell_slopes"} if has_cells else set())
            self._declare("owners", program.owners)
        _, *pieces = re.split(r"/\* part: (\w+) \*/\n", template("steps.c") + "\n")
        helpers = [body for name, body in zip(pieces[::2], pieces[1::2], strict=True) if name in wanted]
        sizes = f"enum {{ STEM_FACTORS = {self._factors}, STEM_SUMS = {len(program.means)} }};\n"
        return "\n".join([sizes, *self._tables, "".join([*helpers, own])]).replace("STEM", stem)


def _function(signature: str, lines: list[str]) -> str:
    return f"{signature} {{\n" + "".join(f"    {line}\n" for line in lines) + "}\n\n"


def sources(portable: Portable, stem: str) -> tuple[str, str]:
    """The C file, and its header."""
    program, inputs = portable.program, portable.inputs
    facts = {
        ("char *const", "input_names", "INPUTS"): [_string(entry.name) for entry in inputs],
        ("char *const", "output_names", "OUTPUTS"): [*map(_string, portable.cells)],
        ("double", "low", "INPUTS"): [c_number(entry.low) for entry in inputs],
        ("double", "high", "INPUTS"): [c_number(entry.high) for entry in inputs],
    }
    declared = {f"const {kind} {stem}_{name}[{stem}_{size}]": own for (kind, name, size), own in facts.items()}
    gradient = f"/* The slope of y[i] by x[j] is at i * {stem}_INPUTS + j. It is NaN for a word. */\n"
    gradient += f"int {stem}_gradient(const double *x, double *gradient);"
    header = template("header.h").replace("STEM", stem)
    header = header.format(
        inputs=program.dim,
        outputs=program.width,
        gradient=gradient if program.is_smooth else "/* A Walsh series is piecewise constant, and has no gradient. */",
        facts="".join(f"extern {each};\n" for each in declared),
    )
    about = _comment(portable.lines())
    body = _Source(program).text(stem, [j for j, each in enumerate(inputs) if each.words])
    listed = "\n".join(f"{name} = {{\n{in_rows(own, 4)}}};\n" for name, own in declared.items())
    return f'{about}{_INCLUDE_MATH}\n#include "{stem}.h"\n\n{body}{listed}', about + header


def check(path: Path) -> None:
    if not is_free(path.stem):
        other = identifier(path.stem) if is_free(identifier(path.stem)) else f"{identifier(path.stem)}_model"
        raise DistnetError(
            f"The C function takes the file's name, and {path.stem!r} is no free name in C and C++. Write {other}.c."
        )


def files(portable: Portable, path: Path) -> dict[Path, bytes]:
    texts = sources(portable, path.stem)
    return {own: text.encode() for own, text in zip((path, path.with_suffix(".h")), texts, strict=True)}
