"""A straight-line program as the formulas of three sheets.

A spreadsheet reads 15 digits of a number in a formula, so constants have cells. It also takes numbers that agree in 15
digits as equal, so a comparison at an edge is made on what is left after subtracting most of that edge.
"""

import itertools
from typing import Any

import numpy as np

from .._series.lowered import steps

LARGEST = 1e300


class Formula(str):
    """All other text stays text."""


def column_name(number: int) -> str:
    """From 0."""
    return (column_name(number // 26 - 1) if number >= 26 else "") + chr(ord("A") + number % 26)


def _split(edges: np.ndarray) -> np.ndarray:
    """Each as a short decimal, which saving keeps, and a small rest. A spreadsheet has no subnormal numbers."""
    edges = np.sign(edges) * np.clip(np.abs(edges), 1e-290, LARGEST)
    most = np.array([float(f"{each:.9g}") for each in edges - 1e-6 * np.abs(edges)])
    return np.column_stack([most, edges - most])


class Formulas:
    def __init__(self, dim: int) -> None:
        self.sheets: dict[str, list[list[Any]]] = {"Steps": [], "Terms": [], "Tables": []}
        self.checks: list[list[str]] = [[] for _ in range(dim)]  # by input, cells that must be true
        self._slots: list[str] = []

    def add(self, formula: str, *constants: Any) -> str:
        """A new step's cell. In the formula, ``{0}`` and so on are the constants beside it."""
        row = len(self.sheets["Steps"]) + 1
        places = (f"{column_name(n + 1)}{row}" for n in range(len(constants)))
        self.sheets["Steps"].append([Formula(formula.format(*places)), *constants])
        return f"A{row}"

    def table(self, rows: Any) -> str:
        first, listed = len(self.sheets["Tables"]) + 1, rows.tolist() if isinstance(rows, np.ndarray) else rows
        self.sheets["Tables"] += listed
        return f"Tables!$A${first}:${column_name(len(listed[0]) - 1)}${first + len(listed) - 1}"

    def _search(self, t: str, edges: np.ndarray) -> str:
        table = self.table(_split(np.append(edges, LARGEST)))
        most, rest = table.replace(":$B$", ":$A$"), table.replace("$A$", "$B$")
        return self.add(f"MIN(SUMPRODUCT(--({t}-{most}>={rest})),{len(edges)})")

    def _spline(self, rows: np.ndarray, t: str, piece: str) -> str:
        table = self.table(rows := np.hstack([_split(rows[:, 0]), rows[:, 1:]]))
        most, rest, scale, *own = (f"INDEX({table},{piece}+1,{n + 1})" for n in range(rows.shape[1]))
        t = self.add(f"({t}-{most}-{rest})*{scale}")
        return self.add(f"+{t}*(".join(own) + ")" * (len(own) - 1))

    def _polynomials(self, t: str, rows: list[Any]) -> list[str]:
        found = ["0", "1"]
        for row in rows:
            found.append(self.add(f"(({t}-{{0}})*{found[-1]}-{{1}}*{found[-2]})*{{2}}", *row))
        return found[2:]

    def _piecewise(self, step: steps.Piecewise, t: str, piece: str) -> list[str]:
        def picked(rows: np.ndarray) -> list[Formula]:
            table = self.table(rows.reshape(len(rows), -1))
            return [Formula(f"INDEX({table},{piece}+1,{n + 1})") for n in range(rows[0].size)]

        t, own = (
            self.add(f"IF({{1}}=0,{t},SQRT(SQRT(MAX({{1}}*({t}-{{0}}),0))))", *picked(step.anchors)),
            picked(step.recurrences),
        )
        table = ["1", *self._polynomials(t, [own[n : n + 3] for n in range(0, len(own), 3)])]
        sums = (zip(picked(rows), table, strict=True) for rows in step.coefficients.swapaxes(0, 1))
        return [self.add("+".join(map("*".join, each))) for each in sums]

    def _step(self, step: steps.Step) -> list[str]:
        t = self._slots[step.source]
        match step:
            case steps.Require():
                ends = np.clip(step[1:3], -LARGEST, LARGEST).tolist()
                self.checks[step.input].append("Steps!" + self.add(f"IFERROR(AND({t}>={{0}},{t}<={{1}}),FALSE)", *ends))
            case steps.Affine():
                return [self.add(f"({t}-{{0}})/{{1}}", step.shift, step.divisor)]
            case steps.Clip():
                ends = np.clip([step.low, step.high], -LARGEST, LARGEST).tolist()
                return [self.add(f"MIN(MAX({t},{{0}}),{{1}})", *ends)]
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
                return [self._search(t, step.edges)]
            case steps.Spline():
                return [self._spline(step.rows, t, self._slots[step.other])]
            case steps.Polynomials():
                return self._polynomials(t, step.recurrence.tolist())
            case steps.Piecewise():
                return self._piecewise(step, t, self._slots[step.other])
            case steps.Signs():
                signs = []
                for _ in range(step.digits):
                    signs.append(self.add(f"IF({t}-511/1024<1/1024,1,-1)"))
                    t = self.add(f"IF({signs[-1]}>0,2*{t},2*({t}-511/1024)-1/512)")
                return signs
        return []

    def sums(self, program: steps.Lowered, inputs: list[str]) -> list[str]:
        """From a formula for each input to one for each sum."""
        self._slots, terms = [*map(self.add, inputs), self.add("1")], self.sheets["Terms"]
        for _, step in program.steps:
            self._slots += self._step(step)
        for a, b in program.all_products.tolist():
            self._slots.append(self.add(f"{self._slots[a]}*{self._slots[b]}"))
        for (a, b), value in zip(program.terms.tolist(), program.coefficients.tolist(), strict=True):
            terms.append([Formula(f"B{len(terms) + 1}*Steps!{self._slots[a]}*Steps!{self._slots[b]}"), value])
        ranges = zip(itertools.pairwise(program.starts.tolist()), program.means.tolist(), strict=True)
        return ["Steps!" + self.add(f"SUM(Terms!A{a + 1}:A{b})+" * (b > a) + "{0}", mean) for (a, b), mean in ranges]
