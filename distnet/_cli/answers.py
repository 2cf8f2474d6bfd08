"""A surrogate's answers, as text or as one long table."""

import csv
import json
import math
from collections.abc import Iterator
from dataclasses import asdict
from itertools import chain, islice
from typing import Any, NamedTuple, TextIO

import numpy as np

from .._answers.cell_indices import indices_of
from .._answers.estimate import Estimate, in_digits, title_of
from .._answers.groups import grouping, split_blocks
from .._answers.optimum.result import Optimum, output_of
from .._api.surrogate import Surrogate, contents
from .._errors import DistnetError, warn
from .._files.curves.labels import headings
from .._files.writing import as_cell, write_header
from .._markup import text_table

_USUAL_LEVELS, _MOST_UNASKED_CELLS = (0.05, 0.5, 0.95), 4096
_LISTED_MEANS = 12  # cells


class Row(NamedTuple):
    output: str  # or one of its cells
    statistic: str
    of: str  # an input, a group, a quantile's share, a limit, or a note's text
    value: float
    low: float = math.nan
    high: float = math.nan


def _levels(given: list[str]) -> list[float]:
    try:
        return [float(each) for text in given for each in text.split(",")]
    except ValueError:
        raise DistnetError(f"--quantile takes shares, as in 0.05,0.95; got {' '.join(given)!r}.") from None


def _groups(given: list[str]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for name, _, members in (text.partition("=") for text in given):
        if not (name.strip() and members.strip()):
            raise DistnetError(f"--group takes a name and its inputs, as in hull=a,b; got {name!r}.")
        own = next(csv.reader([members], skipinitialspace=True))
        groups.setdefault(name.strip(), []).extend(each.strip() for each in own)
    return groups


class Answers:
    """All is worked out before a line is written."""

    def __init__(
        self,
        surrogate: Surrogate,
        quantile: list[str] | None,
        above: float | None,
        below: float | None,
        group: list[str] | None,
        of: str = "run",
        combine: str | None = None,
    ) -> None:
        self._surrogate, (inputs, self._fit) = surrogate, contents(surrogate)
        usual = _USUAL_LEVELS if self._fit.layout.width <= _MOST_UNASKED_CELLS else ()
        groups = _groups(group) if group else None
        self._shapley, own = surrogate.shapley(groups), grouping(inputs, groups)
        self._sobol: Any = None if split_blocks(inputs, own) else indices_of(self._fit, own)
        levels = _levels(quantile) if quantile else usual
        self._estimates = [("quantile", repr(level), surrogate.quantile(level, of=of)) for level in levels]
        limits = {side: limit for side, limit in (("above", above), ("below", below)) if limit is not None}
        answer = surrogate.answer
        self._joint: list[Any] = [("answer", answer)] * isinstance(answer, Estimate)
        self._answer = None if isinstance(answer, Estimate) else answer
        if combine:
            self._joint.append(("probability", surrogate.probability(above, below, of=of, combine=combine)))
        elif limits:
            words = " and ".join(f"{side} {limit!r}" for side, limit in limits.items())
            self._estimates.append(("probability", words, surrogate.probability(above, below, of=of)))
        self._notes = list(
            dict.fromkeys(
                [*surrogate.notes, *(note for *_, own in self._estimates + self._joint for note in own.notes)]
            )
        )

    def _by_cell(self, answer: Any) -> np.ndarray:
        return np.concatenate([np.ravel(each) for each in (answer.values() if isinstance(answer, dict) else [answer])])

    def _rows(self) -> Iterator[Row]:
        surrogate, cells = self._surrogate, list(headings(self._fit.layout))
        mean, error, over_std = (
            self._by_cell(getattr(surrogate, name)) for name in ("mean", "error", "error_over_std")
        )
        figures = [output.by_cell for output in self._fit.outputs]
        low, high = np.hstack([(cells.low_factor, cells.high_factor) for cells in figures])
        columns = [("mean", "", [mean, *self._by_cell(surrogate.mean_interval).reshape(-1, 2).T])]
        columns += [("standard_deviation", "", [np.hstack([each.moments.deviation for each in self._fit.outputs])])]
        columns += [("noise", "", [noise])] if (noise := self._by_cell(surrogate.noise)).any() else []
        columns += [("error", "", [error, error * low, error * high])]
        columns += [("error_over_std", "", [over_std, over_std * low, over_std * high])]
        if any(each.extrapolation.matters for each in figures):
            near = np.hstack([each.error_over_std * each.extrapolation.near for each in figures])
            columns += [("error_over_std_near_runs", "", [near])]
        for statistic, of, found in self._estimates:
            columns.append((statistic, of, [self._by_cell(each) for each in (found.value, found.low, found.high)]))
        for n, cell in enumerate(cells):
            yield from (Row(cell, statistic, of, *(each.item(n) for each in own)) for statistic, of, own in columns)
        kinds = [(self._sobol, kind, kind, f"{kind}_interval") for kind in ("first_order", "total_order")]
        kinds = [*kinds * bool(self._sobol), (self._shapley, "shapley", "effects", "interval")]
        for answer, statistic, *fields in kinds:
            for name, each in (answer if isinstance(answer, dict) else {surrogate.output_names[0]: answer}).items():
                shares = np.column_stack([getattr(each.aggregate, field) for field in fields]).tolist()
                yield from (Row(name, statistic, of, *own) for of, own in zip(each.names, shares, strict=True))
        for statistic, found in self._joint:
            yield Row("", statistic, title_of(found), found.value, found.low, found.high)
        if isinstance(best := self._answer, Optimum):
            yield Row(
                output_of(best), "optimum", "" if best.feasible else "not feasible", best.value, best.low, best.high
            )
            for name, at in best.x.items():
                yield Row("", "optimum_at", *((f"{name}={at}", math.nan) if isinstance(at, str) else (name, at)))
        elif posterior := self._answer:
            ends = np.column_stack([posterior.mean, posterior.interval()]).tolist()
            yield from (Row("", "posterior", name, *own) for name, own in zip(posterior.names, ends, strict=True))
        for own in surrogate.breaks:
            yield Row(own.output, own.kind.replace(" ", "_"), own.input, own.at, own.low, own.high)

    def _break_lines(self) -> list[str]:
        found = self._surrogate.breaks
        rows = [[each.output, each.kind, each.input, *in_digits(each.at, each.low, each.high)] for each in found]
        return ["Breaks", *text_table(["output", "kind", "input", "at", "from", "to"], rows)] if rows else []

    def to_text(self, file: TextIO) -> None:
        means = []
        if self._fit.layout.width <= _LISTED_MEANS:
            rows = islice((row for row in self._rows() if row.statistic == "mean"), self._fit.layout.width)
            means = ["Mean of {}: {} (95%: {} to {})".format(row.output, *in_digits(*row[3:])) for row in rows]
        asked: list[Any] = [each for each in self._joint if each[0] != "answer"]  # the summary has that
        estimates = [*means, *(repr(found).partition("\nnote: ")[0] for *_, found in self._estimates + asked)]
        estimates += [f"note: {note}" for note in self._notes[len(set(self._surrogate.notes)) :]]
        answer = self._answer and repr(self._answer).partition("\nnote: ")[0]
        parts = [
            self._surrogate,
            answer,
            "\n".join(estimates),
            self._sobol,
            self._shapley,
            "\n".join(self._break_lines()),
        ]
        file.write("\n\n".join(str(part) for part in parts if part) + "\n")

    def to_csv(self, file: TextIO) -> None:
        warn(self._surrogate.notes)
        write_header(file, Row._fields)
        for row in chain(self._rows(), (Row("", "note", note, math.nan) for note in self._notes)):
            numbers = ("" if math.isnan(each) else repr(each) for each in row[3:])
            file.write(",".join([*map(as_cell, row[:3]), *numbers]) + "\n")

    def to_json(self, file: TextIO) -> None:
        surrogate = self._surrogate
        rows = ([*row[:3], *(each if math.isfinite(each) else None for each in row[3:])] for row in self._rows())
        document = {
            "inputs": surrogate.input_names,
            "evaluations": surrogate.evaluations,
            "failures": surrogate.failures,
            "notes": self._notes,
            "breaks": [asdict(each) for each in surrogate.breaks],
            "answers": [dict(zip(Row._fields, row, strict=True)) for row in rows],
        }
        file.write(json.dumps(document, indent=1) + "\n")
