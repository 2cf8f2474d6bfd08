"""Export a surrogate as a C99 file with a header. The code allocates nothing, keeps no state, and needs only math.h.

The surrogate comes as a straight-line program (`Lowered`). Its *steps* fill an array ``v`` of *slots*: first the
inputs, then the constant 1, and then the *factors*, which are functions of one input or direction each. ``d`` gets the
derivative of each slot by that input or direction, its *owner*. In outline, ``7 + 3 p_2(x)`` on [0, 10] becomes::

    if (!(v[0] >= 0.0 && v[0] <= 10.0)) return 1;
    STEM_affine(v, d, 2, 0, 0.0, 10.0);                 /* v[2] = (v[0] - 0) / 10 */
    STEM_affine(v, d, 3, 2, 0.5, 0.5);                  /* v[3] = (v[2] - 0.5) / 0.5 */
    STEM_polynomials(v, d, 4, 3, STEM_table0, 2);       /* v[4], v[5] = p_1, p_2 of v[3] */
    sums[0] = 3.0 * v[5];
    sums[0] += 7.0;                                     /* from `means` */
    y[0] = sums[0];

A curve or field has several sums, and its elements, the *cells*, are ``offset + sums @ loadings``. The gradient and
long sums loop over tables instead: the two slots of each term, the `starts` of each sum's terms, and the `products` of
slots that terms share. The helper functions are in ``templates/steps.c``.
"""

import re
import textwrap
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._errors import DistnetError
from .._series.lowered.point import constants_of
from .._series.lowered.steps import Bisection, Combination, Lowered, Piecewise, Require, Spline, Step, width_of
from .._whole_files import encoded
from .c_names import is_free
from .description import LoweredSurrogate
from .horner import horner_sums
from .text import c_number, identifier, in_rows, template, wrapped

_MOST_UNROLLED = 1 << 13  # terms; more take long to compile, and do not fit the instruction cache
_LONGEST_TEXT = 4000  # bytes in a string literal; C99 promises little more
_SHORT_LIMIT = 1 << 15  # integers below this fit a C short
_CODE_WIDTH = 112  # characters in a line of a long expression
# The places in a comment where */ would end it, /* would nest, ?? would start a trigraph, or \ would join two lines.
_UNSAFE_IN_COMMENT = re.compile(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)|(?<=\\)$")
# The line of ``templates/steps.c`` that a program without directions leaves out.
_THROUGH_DIRECTIONS = "    STEM_through_directions(d, weights);\n"
# Some versions of the Windows SDK define NAN as a call, which cannot stand in a table, unless this macro is set.
_INCLUDE_MATH = """#if defined(_MSC_VER) && !defined(_UCRT_NOISY_NAN)
#define _UCRT_NOISY_NAN /* keeps NAN a constant */
#endif
#include <math.h>
"""


class CSources(NamedTuple):
    """The texts of the ``.c`` file and of its ``.h`` file."""

    source: str
    header: str


def _string(text: str) -> str:
    """Return a C literal of valid UTF-8. A NUL, which would end it, and a lone surrogate are spelled as escapes."""
    data = encoded(text.replace("\0", "\\x00"))
    data = data[:_LONGEST_TEXT].decode(errors="ignore").encode()  # without half a character at the cut
    characters = (chr(byte) if 32 <= byte < 127 and byte not in b'"\\?' else f"\\{byte:03o}" for byte in data)
    return '"' + "".join(characters) + '"'


def _comment(lines: list[str]) -> str:
    """Return a block comment. A middle dot breaks up any characters that would mean something to the compiler."""
    safe_lines = (_UNSAFE_IN_COMMENT.sub("\u00b7", line) for line in wrapped(lines))
    return "/*\n" + "".join(f" * {line}".rstrip() + "\n" for line in safe_lines) + " */\n"


def _function(signature: str, lines: list[str]) -> str:
    return f"{signature} {{\n" + "".join(f"    {line}\n" for line in lines) + "}\n\n"


def _return_if_outside(array: str, size: str) -> str:
    """Return the statement that fills a result with NaN and returns, if an input is outside its range."""
    return (
        f"if (outside) {{\n        for (long n = 0; n < {size}; n++) {array}[n] = NAN;\n        return outside;\n    }}"
    )


class _Source:
    """Writes the tables and functions of the C file.

    ``STEM`` stands for the function's name until the end. That is safe, since no text of the user's is in this part.
    """

    def __init__(self, program: Lowered) -> None:
        self._program = program
        self._is_unrolled = len(program.terms) <= _MOST_UNROLLED  # otherwise the sums loop over tables of terms
        self._directions = program.directions
        self._declarations: list[str] = []
        self._table_names: dict[bytes, str] = {}  # by content

    def text(self, stem: str, categorical: list[int]) -> str:
        """Return the code for a function named ``stem``. ``categorical`` lists the inputs that have no derivative."""
        program = self._program
        functions = [self._factors_function()]
        if self._is_unrolled:
            functions.append(self._unrolled_sums())
        functions.append(self._value_function())
        if program.has_gradient:
            functions.append(self._gradient_function(categorical))

        if program.has_gradient or not self._is_unrolled:
            self._declare("terms", program.terms)
            self._declare("coefficients", program.coefficients)
            self._declare("starts", program.starts)
            self._declare("products", program.all_products)
        if program.has_gradient:
            self._declare("owners", program.owners)
            if self._directions:
                self._declare_directions()

        sizes = f"enum {{ STEM_FACTORS = {len(program.owners)}, STEM_SUMS = {len(program.means)} }};\n"
        code = "".join([*self._helpers(), *functions])
        return "\n".join([sizes, *self._declarations, code]).replace("STEM", stem)

    def _declare(self, name: str, values: np.ndarray) -> str:
        """Declare a flat constant array, and return its name in C."""
        items = values.ravel().tolist() or [0]  # C has no empty arrays
        if values.dtype.kind == "f":
            c_type = "double"
            rows = in_rows(map(c_number, items), 4)
        else:
            c_type = "short" if max(items) < _SHORT_LIMIT else "long"
            rows = in_rows(map(str, items), 16)
        self._declarations.append(f"static const {c_type} STEM_{name}[] = {{\n{rows}}};\n")
        return f"STEM_{name}"

    def _declare_directions(self) -> None:
        """Declare the tables that ``STEM_through_directions`` reads."""
        rows = [(slot, step.source, len(step.weights)) for slot, step in self._directions.items()]
        tables = in_rows([self._table(step.weights) for step in self._directions.values()], 4)
        self._declarations.append(f"enum {{ STEM_DIRECTIONS = {len(rows)} }};\n")
        self._declare("directions", np.array(rows))
        self._declarations.append(f"static const double *const STEM_direction_weights[] = {{\n{tables}}};\n")

    def _table(self, values: np.ndarray) -> str:
        """Return the name of an array with these values. Equal arrays are declared once."""
        content = values.tobytes()
        if content not in self._table_names:
            self._table_names[content] = self._declare(f"table{len(self._table_names)}", values)
        return self._table_names[content]

    def _helpers(self) -> list[str]:
        """Return the parts of ``templates/steps.c`` that this program calls."""
        program = self._program
        has_arrays = any(output.offset is not None for output in program.outputs)
        needed = {type(step).__name__ for _, step in program.steps}
        needed |= {f"{output.link.kind}_link" for output in program.outputs if output.link}
        if has_arrays:
            needed.add("cells")
        if not self._is_unrolled:
            needed |= {"product", "sums"}
        if program.has_gradient:
            needed |= {"product", "slopes"}
            if has_arrays:
                needed.add("cell_slopes")
        text = template("steps.c") + "\n"
        if program.has_gradient and self._directions:
            needed.add("directions")
        else:
            text = text.replace(_THROUGH_DIRECTIONS, "")
        _, *names_and_bodies = re.split(r"/\* part: (\w+) \*/\n", text)
        parts = zip(names_and_bodies[::2], names_and_bodies[1::2], strict=True)
        return [body for name, body in parts if name in needed]

    def _statement(self, slot: int, step: Step) -> str:
        """Return the statement for a step that fills the slots from ``slot`` on.

        A step's helper takes that slot, then the step's scalar fields, and then any arrays as one table with its sizes.
        So the order of a step's fields must match its helper's parameters. For example, ``Affine(source, shift,
        divisor)`` becomes ``STEM_affine(v, d, slot, source, shift, divisor)``.
        """
        if isinstance(step, Require):
            is_inside = f"v[{step.source}] >= {c_number(step.low)} && v[{step.source}] <= {c_number(step.high)}"
            return f"if (!({is_inside})) return {step.input + 1};"
        scalars = [field for field in step if np.ndim(field) == 0]
        arguments = [slot, *(c_number(scalar) if isinstance(scalar, float) else scalar for scalar in scalars)]
        if len(scalars) < len(step):
            constants = constants_of(step)
            arguments.append(self._table(constants))
            if isinstance(step, Bisection | Combination):
                arguments.append(len(constants))
            elif isinstance(step, Spline):
                arguments.append(step.rows.shape[1])
            else:
                arguments.append(width_of(step))
            if isinstance(step, Piecewise):
                arguments.append(step.coefficients.shape[2])
        call = f"STEM_{type(step).__name__.lower()}(v, d, {', '.join(map(str, arguments))});"
        if slot in self._directions:
            return (
                f"{call}\n    if (d) d[{slot}] = 1; /* a direction, by which the slopes of its functions are taken */"
            )
        return call

    def _factors_function(self) -> str:
        """Return the function that runs the steps. Its result is 0, or the number from 1 of an input out of range."""
        lines = [
            # The slot after the inputs holds the constant 1.
            "for (int j = 0; j <= STEM_INPUTS; j++) {",
            "    v[j] = j < STEM_INPUTS ? x[j] : 1;",
            "    if (d) d[j] = j < STEM_INPUTS;",
            "}",
            *(self._statement(slot, step) for slot, step in self._program.steps),
            "return 0;",
        ]
        comment = "/* Fills v with the functions of each input, and d, if given, with their slopes. */\n"
        return comment + _function("static inline int STEM_factors(const double *x, double *v, double *d)", lines)

    def _unrolled_sums(self) -> str:
        """Return ``STEM_sums`` with every term written out, so that a term costs one product and one addition."""
        parts: list[str] = []

        def extract(expression: str) -> str:
            name = f"STEM_part{len(parts)}"
            body = textwrap.wrap(f"return {expression};", _CODE_WIDTH, subsequent_indent="    ", break_on_hyphens=False)
            parts.append(_function(f"static double {name}(const double *v)", body))
            return f"{name}(v)"

        lines = [f"sums[{k}] = {expression};" for k, expression in enumerate(horner_sums(self._program, extract))]
        lines += ["(void)v;", "(void)sums;"]  # a constant output would leave them unused, and the compiler would warn
        return "".join(parts) + _function("static void STEM_sums(const double *v, double *sums)", lines)

    def _array_arguments(self, offset: np.ndarray, loadings: np.ndarray) -> str:
        """Return the arguments that describe a curve or field to ``STEM_cells`` and ``STEM_cell_slopes``."""
        return f"{self._table(offset)}, {self._table(loadings)}, {len(offset)}"

    def _value_function(self) -> str:
        """Return the public function that predicts the outputs."""
        program = self._program
        lines = [
            "double v[STEM_FACTORS], sums[STEM_SUMS + 1];",  # one spare, since C has no empty arrays
            "const int outside = STEM_factors(x, v, 0);",
            _return_if_outside("y", "STEM_OUTPUTS"),
            "STEM_sums(v, sums);",
        ]
        first_cell = 0
        for output in program.outputs:
            sums = range(output.sums.start, output.sums.stop)
            lines += [f"sums[{k}] += {c_number(program.means[k])};" for k in sums]
            if output.loadings is None or output.offset is None:
                lines.append(f"y[{first_cell}] = sums[{sums.start}];")
                if output.link:
                    lines.append(f"y[{first_cell}] = STEM_{output.link.kind}_link(y[{first_cell}], 0);")
            else:
                array = self._array_arguments(output.offset, output.loadings)
                lines.append(f"STEM_cells(y + {first_cell}, {array}, sums + {sums.start}, {len(sums)});")
            first_cell += output.size
        return _function("int STEM(const double *x, double *y)", [*lines, "return 0;"])

    def _gradient_function(self, categorical: list[int]) -> str:
        """Return the public function that fills the Jacobian, with a row for each cell."""
        program = self._program
        lines = [
            "double v[STEM_FACTORS], d[STEM_FACTORS];",
            "const int outside = STEM_factors(x, v, d);",
            _return_if_outside("gradient", "(long)STEM_OUTPUTS * STEM_INPUTS"),
        ]
        if any(output.link for output in program.outputs):  # the chain rule needs the link's argument
            lines += ["double sums[STEM_SUMS + 1];", "STEM_sums(v, sums);"]
        first_cell = 0
        for output in program.outputs:
            sums = range(output.sums.start, output.sums.stop)
            row = f"gradient + {first_cell * program.dim}"
            if output.loadings is None or output.offset is None:
                lines.append(f"STEM_slopes(v, d, {sums.start}, {row});")
                if output.link:
                    before_link = f"sums[{sums.start}] + {c_number(program.means[sums.start])}"
                    lines.append(f"STEM_{output.link.kind}_link({before_link}, {row});")
            else:
                array = self._array_arguments(output.offset, output.loadings)
                lines.append(f"STEM_cell_slopes({row}, {array}, v, d, {sums.start}, {len(sums)});")
            first_cell += output.size
        for j in categorical:
            lines.append(f"for (long c = 0; c < STEM_OUTPUTS; c++) gradient[c * STEM_INPUTS + {j}] = NAN;")
        return _function("int STEM_gradient(const double *x, double *gradient)", [*lines, "return 0;"])


def _public_arrays(surrogate: LoweredSurrogate, stem: str) -> dict[str, list[str]]:
    """Return the items of the arrays of names and bounds, by their declarations."""
    inputs = surrogate.inputs
    return {
        f"const char *const {stem}_input_names[{stem}_INPUTS]": [_string(variable.name) for variable in inputs],
        f"const char *const {stem}_output_names[{stem}_OUTPUTS]": [_string(cell) for cell in surrogate.cells],
        f"const double {stem}_low[{stem}_INPUTS]": [c_number(variable.low) for variable in inputs],
        f"const double {stem}_high[{stem}_INPUTS]": [c_number(variable.high) for variable in inputs],
    }


def _header(program: Lowered, stem: str, declarations: list[str]) -> str:
    if program.has_gradient:
        gradient = (
            f"/* The slope of y[i] by x[j] is at i * {stem}_INPUTS + j. It is NaN for a categorical input. */\n"
            f"int {stem}_gradient(const double *x, double *gradient);"
        )
    else:
        gradient = "/* A Walsh series is piecewise constant, and has no gradient. */"
    externs = "".join(f"extern {declaration};\n" for declaration in declarations)
    header = template("header.h").replace("STEM", stem)
    return header.format(inputs=program.dim, outputs=program.width, gradient=gradient, declarations=externs)


def sources(surrogate: LoweredSurrogate, stem: str) -> CSources:
    """Return the C file and the header for a function named ``stem``."""
    about = _comment(surrogate.lines())
    categorical = [j for j, variable in enumerate(surrogate.inputs) if variable.categories]
    code = _Source(surrogate.program).text(stem, categorical)
    arrays = _public_arrays(surrogate, stem)
    definitions = "\n".join(f"{declaration} = {{\n{in_rows(items, 4)}}};\n" for declaration, items in arrays.items())
    return CSources(
        source=f'{about}{_INCLUDE_MATH}\n#include "{stem}.h"\n\n{code}{definitions}',
        header=about + _header(surrogate.program, stem, list(arrays)),
    )


def check(path: Path) -> None:
    """Refuse a file whose name cannot also be the name of a C function, and suggest another."""
    if is_free(path.stem):
        return
    suggestion = identifier(path.stem)
    if not is_free(suggestion):
        suggestion += "_model"
    raise DistnetError(
        f"The C function takes the file's name, and {path.stem!r} is no free name in C and C++. Write {suggestion}.c."
    )


def files(surrogate: LoweredSurrogate, path: Path) -> dict[Path, bytes]:
    """Return the contents of the C file and of the header beside it."""
    texts = sources(surrogate, path.stem)
    return {path: texts.source.encode(), path.with_suffix(".h"): texts.header.encode()}
