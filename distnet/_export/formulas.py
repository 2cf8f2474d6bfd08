"""Translate a straight-line program into the formulas of three sheets of a workbook.

The sheet Steps has a row for each intermediate value, with its formula in column A and its constants beside it.
Terms has a row for each term, and Tables holds the data that formulas look up.

A spreadsheet reads 15 digits of a number in a formula, so constants have cells. It also takes numbers that agree in 15
digits as equal, so a comparison at an edge is made on what is left after subtracting most of that edge.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from .._series.lowered import steps

_LARGEST = 1e300  # stands for infinity, which no cell can hold
_SMALLEST = 1e-290  # the least size of an edge, since a spreadsheet has no subnormal numbers for its remainder

Row = Sequence[str | float | None]  # the values of a sheet's row, with None for an empty cell


class Formula(str):
    """A cell's formula, without its ``=``. Any other string is written as text, whatever it looks like."""


def column_name(index: int) -> str:
    """Return the letters of a column: A for 0, Z for 25, and AA for 26."""
    prefix = column_name(index // 26 - 1) if index >= 26 else ""
    return prefix + chr(ord("A") + index % 26)


def _split(edges: np.ndarray) -> np.ndarray:
    """Return ``(edges, 2)``: each edge as a short decimal, which survives saving, and a small remainder."""
    edges = np.sign(edges) * np.clip(np.abs(edges), _SMALLEST, _LARGEST)
    leading = np.array([float(f"{just_below:.9g}") for just_below in edges - 1e-6 * np.abs(edges)])
    return np.column_stack([leading, edges - leading])


def _finite_bounds(step: steps.Require | steps.Clip) -> list[float]:
    return np.clip([step.low, step.high], -_LARGEST, _LARGEST).tolist()


class Formulas:
    """The rows of the three calculation sheets. Methods refer to a value by the address of its cell in Steps."""

    def __init__(self, dim: int) -> None:
        self.sheets: dict[str, list[Row]] = {"Steps": [], "Terms": [], "Tables": []}
        self.checks: list[list[str]] = [[] for _ in range(dim)]  # by input, cells that are true if it is in range
        self._slots: list[str] = []  # the cell of each slot of the program
        self._ranges: dict[tuple[tuple[int, ...], bytes], str] = {}  # of the arrays in Tables, by shape and content

    def add(self, formula: str, *constants: str | float) -> str:
        """Add a row to Steps, and return its formula's cell. ``{0}``, ``{1}`` and so on stand for the constants."""
        row = len(self.sheets["Steps"]) + 1
        addresses = (f"{column_name(n + 1)}{row}" for n in range(len(constants)))
        self.sheets["Steps"].append([Formula(formula.format(*addresses)), *constants])
        return f"A{row}"

    def table(self, rows: np.ndarray | Sequence[Row]) -> str:
        """Add rows of equal length to Tables, and return their range. Equal arrays are added once."""
        if isinstance(rows, np.ndarray):
            key = (rows.shape, rows.tobytes())
            if key not in self._ranges:
                self._ranges[key] = self.table(rows.tolist())
            return self._ranges[key]
        first_row = len(self.sheets["Tables"]) + 1
        self.sheets["Tables"] += rows
        last_row = len(self.sheets["Tables"])
        return f"Tables!$A${first_row}:${column_name(len(rows[0]) - 1)}${last_row}"

    def _table_row(self, table: np.ndarray, index: str) -> list[Formula]:
        """Add a table, and return for each column the formula that looks up the row ``index``, counted from 0."""
        cells = self.table(table)
        return [Formula(f"INDEX({cells},{index}+1,{column + 1})") for column in range(table.shape[1])]

    def _count_edges(self, t: str, edges: np.ndarray) -> str:
        """Count the edges that are at most ``t``."""
        table = self.table(_split(np.append(edges, _LARGEST)))
        leading = table.replace(":$B$", ":$A$")
        remainders = table.replace("$A$", "$B$")
        return self.add(f"MIN(SUMPRODUCT(--({t}-{leading}>={remainders})),{len(edges)})")

    def _spline(self, rows: np.ndarray, t: str, piece: str) -> str:
        """Evaluate the polynomial of a piece, by Horner's scheme."""
        with_split_origins = np.hstack([_split(rows[:, 0]), rows[:, 1:]])
        leading, remainder, scale, *coefficients = self._table_row(with_split_origins, piece)
        local = self.add(f"({t}-{leading}-{remainder})*{scale}")
        return self.add(f"+{local}*(".join(coefficients) + ")" * (len(coefficients) - 1))

    def _polynomials(self, t: str, recurrence: Sequence[Sequence[str | float]]) -> list[str]:
        """Evaluate polynomials from degree 1 on, by the recurrence ``p_n = ((t - a) p_{n-1} - b p_{n-2}) c``."""
        polynomials = ["0", "1"]  # of degrees -1 and 0
        for a, b, c in recurrence:
            polynomials.append(self.add(f"(({t}-{{0}})*{polynomials[-1]}-{{1}}*{polynomials[-2]})*{{2}}", a, b, c))
        return polynomials[2:]

    def _piecewise(self, step: steps.Piecewise, t: str, piece: str) -> list[str]:
        """Evaluate learned functions, each a combination of the polynomials of a piece.

        On a piece with an anchor, the polynomials are in the fourth root of the distance from that anchor.
        """
        anchor, side = self._table_row(step.anchors, piece)  # the side is 0 if the piece has no anchor
        variable = self.add(f"IF({{1}}=0,{t},SQRT(SQRT(MAX({{1}}*({t}-{{0}}),0))))", anchor, side)
        flat_recurrence = self._table_row(step.recurrences.reshape(len(step.recurrences), -1), piece)
        recurrence = [flat_recurrence[n : n + 3] for n in range(0, len(flat_recurrence), 3)]
        polynomials = ["1", *self._polynomials(variable, recurrence)]
        functions = []
        for table in step.coefficients.swapaxes(0, 1):  # (pieces, degree + 1)
            pairs = zip(self._table_row(table, piece), polynomials, strict=True)
            functions.append(self.add("+".join(f"{coefficient}*{polynomial}" for coefficient, polynomial in pairs)))
        return functions

    def _signs(self, t: str, digits: int) -> list[str]:
        """Return 1 or -1 for each leading binary digit of ``t``, which is 0 or 1.

        Each round tests ``t < 1/2``, and then doubles ``t`` modulo 1. The half is subtracted as 511/1024 and 1/1024,
        so that a value just beside it is not taken as equal to it.
        """
        signs = []
        for _ in range(digits):
            sign = self.add(f"IF({t}-511/1024<1/1024,1,-1)")
            t = self.add(f"IF({sign}>0,2*{t},2*({t}-511/1024)-1/512)")
            signs.append(sign)
        return signs

    def _step(self, step: steps.Step) -> list[str]:
        """Add one step of the program, and return the cells of the slots that it fills."""
        t = self._slots[step.source]
        match step:
            case steps.Require():
                is_inside = self.add(f"IFERROR(AND({t}>={{0}},{t}<={{1}}),FALSE)", *_finite_bounds(step))
                self.checks[step.input].append(f"Steps!{is_inside}")
            case steps.Affine():
                return [self.add(f"({t}-{{0}})/{{1}}", step.shift, step.divisor)]
            case steps.Clip():
                return [self.add(f"MIN(MAX({t},{{0}}),{{1}})", *_finite_bounds(step))]
            case steps.Logarithm():
                return [self.add(f"LN({t})")]
            case steps.Fraction():
                return [self.add(f"{t}-ROUND({t},0)")]
            case steps.Replace():
                return [self.add(f"IF({self._slots[step.other]}>0,{{0}},{t})", step.value)]
            case steps.Combination():
                last = self._slots[step.source + len(step.weights) - 1]
                return [self.add(f"SUMPRODUCT({t}:{last},{self.table(step.weights[:, None])})")]
            case steps.Bisection():
                return [self._count_edges(t, step.edges)]
            case steps.Spline():
                return [self._spline(step.rows, t, self._slots[step.other])]
            case steps.Polynomials():
                return self._polynomials(t, step.recurrence.tolist())
            case steps.Piecewise():
                return self._piecewise(step, t, self._slots[step.other])
            case steps.Signs():
                return self._signs(t, step.digits)
        return []

    def sums(self, program: steps.Lowered, inputs: list[str]) -> list[str]:
        """Add the whole program, given a formula that reads each input. Return the cell of each sum."""
        self._slots = [self.add(formula) for formula in [*inputs, "1"]]
        for _, step in program.steps:
            self._slots += self._step(step)
        for left, right in program.all_products.tolist():
            self._slots.append(self.add(f"{self._slots[left]}*{self._slots[right]}"))

        terms = self.sheets["Terms"]
        for (left, right), coefficient in zip(program.terms.tolist(), program.coefficients.tolist(), strict=True):
            formula = Formula(f"B{len(terms) + 1}*Steps!{self._slots[left]}*Steps!{self._slots[right]}")
            terms.append([formula, coefficient])

        sums = []
        term_ranges = itertools.pairwise(program.starts.tolist())
        for (start, stop), mean in zip(term_ranges, program.means.tolist(), strict=True):
            total = f"SUM(Terms!A{start + 1}:A{stop})+{{0}}" if stop > start else "{0}"
            sums.append("Steps!" + self.add(total, mean))
        return sums
