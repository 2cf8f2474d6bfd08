"""The ``show`` command: the answers of a surrogate as text, or as one long table in CSV or JSON.

A *cell* is one element of an output: a scalar has one, and a curve or field has many.
"""

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from itertools import chain
from typing import Any, NamedTuple, TextIO

import numpy as np
from numpy.typing import ArrayLike

from .._answers.cell_indices import indices_of
from .._answers.estimate import Estimate, in_digits, title_of
from .._answers.groups import grouping, split_blocks
from .._answers.leading_directions import leading_directions
from .._answers.optimum.result import Optimum, output_of
from .._api.direction_words import directions_in_words
from .._api.questions import quantiles_apart
from .._api.surrogate import Surrogate, contents, kept_runs
from .._errors import warn
from .._files.curves.labels import headings
from .._files.writing import as_cell, write_header
from .._markup import text_table
from .options import parse_groups, parse_levels

_DEFAULT_LEVELS = (0.05, 0.5, 0.95)
_MOST_CELLS_WITH_QUANTILES = 4096  # With more cells, quantiles are slow, so they come only if asked for.
_MOST_CELLS_WITH_MEANS = 12  # With more cells, the text does not list the mean of each.


class Row(NamedTuple):
    """One line of the long table. `low` and `high` are the ends of a 95% interval, or NaN."""

    output: str  # or one of its cells
    statistic: str
    of: str  # an input, a group, a quantile's level, a limit, or a note's text
    value: float
    low: float = math.nan
    high: float = math.nan

    @property
    def labels(self) -> tuple[str, str, str]:
        return self.output, self.statistic, self.of

    @property
    def numbers(self) -> tuple[float, float, float]:
        return self.value, self.low, self.high


class _Question(NamedTuple):
    """A quantile or probability, with its estimate for every cell."""

    statistic: str
    of: str
    estimate: Estimate


class _CellStatistic(NamedTuple):
    """A statistic that has a row for every cell."""

    name: str
    arrays: list[np.ndarray]  # the value by cell and, if it has an interval, the low and high ends
    of: str = ""


class Answers:
    """Everything that the command shows. It is all worked out before a line is written."""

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
        self._surrogate = surrogate
        inputs, self._fit = contents(surrogate)
        self._inputs = inputs
        self._directions = {output.name: leading_directions(output, inputs) for output in self._fit.outputs}

        stated_groups = parse_groups(group) if group else None
        self._shapley = surrogate.shapley(stated_groups)
        groups = grouping(inputs, stated_groups)
        # Sobol' indices are undefined where correlated inputs lie in different groups.
        self._sobol = None if split_blocks(inputs, groups) else indices_of(self._fit, groups, with_pairs=False)

        default_levels = _DEFAULT_LEVELS if self._fit.layout.width <= _MOST_CELLS_WITH_QUANTILES else ()
        levels = parse_levels(quantile) if quantile else default_levels
        quantiles = quantiles_apart(inputs, self._fit, levels, of, kept_runs(surrogate)) if levels else []
        self._questions = [
            _Question("quantile", repr(level), estimate) for level, estimate in zip(levels, quantiles, strict=True)
        ]
        if quantiles:
            warn(quantiles[0].notes)

        answer = surrogate.answer
        self._goal_estimate = answer if isinstance(answer, Estimate) else None
        self._optimum_or_posterior = None if isinstance(answer, Estimate) else answer

        self._combined: Estimate | None = None  # one probability for all outputs and cells
        limits = [f"{side} {limit!r}" for side, limit in (("above", above), ("below", below)) if limit is not None]
        if combine:
            self._combined = surrogate.probability(above, below, of=of, combine=combine)
        elif limits:
            probability = surrogate.probability(above, below, of=of)
            self._questions.append(_Question("probability", " and ".join(limits), probability))

        notes = list(surrogate.notes)
        for estimate in [*(question.estimate for question in self._questions), self._goal_estimate, self._combined]:
            if estimate is not None:
                notes += estimate.notes
        self._notes = list(dict.fromkeys(notes))

    def to_text(self, file: TextIO) -> None:
        """Write the answers for a person to read."""
        lines = []
        cell_count = self._fit.layout.width
        if cell_count <= _MOST_CELLS_WITH_MEANS:
            for row in self._cell_rows():
                if row.statistic == "mean":
                    value, low, high = in_digits(*row.numbers)
                    lines.append(f"Mean of {row.output}: {value} (95%: {low} to {high})")
        lines += [_without_notes(question.estimate) for question in self._questions]
        if self._combined is not None:
            lines.append(_without_notes(self._combined))
        # The surrogate's summary has its own notes, and the estimate for its goal.
        lines += [f"note: {note}" for note in self._notes[len(set(self._surrogate.notes)) :]]

        answer = _without_notes(self._optimum_or_posterior) if self._optimum_or_posterior else None
        sections = [self._surrogate, answer, "\n".join(lines), self._sobol, self._shapley, self._breaks_as_text()]
        file.write("\n\n".join(str(section) for section in sections if section) + "\n")

    def to_csv(self, file: TextIO) -> None:
        """Write the long table, with a row for each note at its end."""
        warn(self._surrogate.notes)
        write_header(file, Row._fields)
        note_rows = (Row("", "note", note, math.nan) for note in self._notes)
        for row in chain(self._rows(), note_rows):
            numbers = ("" if math.isnan(number) else repr(number) for number in row.numbers)
            file.write(",".join([*map(as_cell, row.labels), *numbers]) + "\n")

    def to_json(self, file: TextIO) -> None:
        """Write the long table under the key ``answers``, with null for a number that is not finite."""
        answers = []
        for row in self._rows():
            numbers = (number if math.isfinite(number) else None for number in row.numbers)
            answers.append(dict(zip(Row._fields, [*row.labels, *numbers], strict=True)))
        surrogate = self._surrogate
        document = {
            "inputs": surrogate.input_names,
            "evaluations": surrogate.evaluations,
            "failures": surrogate.failures,
            "notes": self._notes,
            "capped": [output.name for output in self._fit.outputs if output.is_capped],
            "breaks": [asdict(break_) for break_ in surrogate.breaks],
            "directions": list(self._directions_as_json()),
            "answers": answers,
        }
        file.write(json.dumps(document, indent=1) + "\n")

    def _directions_as_json(self) -> Iterator[dict[str, object]]:
        """Yield an object for each output that has learned directions. Its lists have an entry for each of those."""
        for output, directions in self._directions.items():
            words = directions_in_words(directions, self._inputs)
            if words:
                yield {
                    "output": output,
                    "summary": words.as_sentences(output),
                    "shares": directions.shares.tolist(),
                    "straight": directions.is_straight.tolist(),
                    "weights": directions.weights.tolist(),
                }

    def _direction_rows(self) -> Iterator[Row]:
        """Yield for each direction the share that it explains with those before it, and then its weights."""
        for output, directions in self._directions.items():
            for number, share in enumerate(directions.shares.tolist(), 1):
                yield Row(output, "share_of_directions", str(number), share)
                for name, weight in zip(self._inputs.names, directions.weights[number - 1].tolist(), strict=True):
                    yield Row(output, f"direction_{number}", name, weight)

    def _rows(self) -> Iterator[Row]:
        """Yield the long table."""
        yield from self._cell_rows()
        if self._sobol:
            yield from self._index_rows(self._sobol, "first_order", "first_order", "first_order_interval")
            yield from self._index_rows(self._sobol, "total_order", "total_order", "total_order_interval")
        yield from self._index_rows(self._shapley, "shapley", "effects", "interval")
        yield from self._direction_rows()
        for statistic, estimate in (("answer", self._goal_estimate), ("probability", self._combined)):
            if estimate is not None:
                yield Row("", statistic, title_of(estimate), estimate.value, estimate.low, estimate.high)
        yield from self._optimum_or_posterior_rows()
        for break_ in self._surrogate.breaks:
            yield Row(break_.output, break_.kind.replace(" ", "_"), break_.input, break_.at, break_.low, break_.high)

    def _cell_rows(self) -> Iterator[Row]:
        statistics = self._cell_statistics()
        for cell, heading in enumerate(headings(self._fit.layout)):
            for statistic in statistics:
                yield Row(heading, statistic.name, statistic.of, *(array.item(cell) for array in statistic.arrays))

    def _cell_statistics(self) -> list[_CellStatistic]:
        """Collect the moments, errors, quantiles and probabilities of all cells."""
        surrogate = self._surrogate
        mean_low, mean_high = _by_cell(surrogate.mean_interval).reshape(-1, 2).T
        deviation = np.hstack([output.moments.deviation for output in self._fit.outputs])
        statistics = [
            _CellStatistic("mean", [_by_cell(surrogate.mean), mean_low, mean_high]),
            _CellStatistic("standard_deviation", [deviation]),
        ]
        noise = _by_cell(surrogate.noise)
        if noise.any():
            statistics.append(_CellStatistic("noise", [noise]))

        accuracies = [output.by_cell for output in self._fit.outputs]
        low_factor, high_factor = np.hstack([(accuracy.low_factor, accuracy.high_factor) for accuracy in accuracies])
        for name in ("error", "error_over_std"):
            error = _by_cell(getattr(surrogate, name))
            statistics.append(_CellStatistic(name, [error, error * low_factor, error * high_factor]))
        if any(accuracy.extrapolation.matters for accuracy in accuracies):
            near_runs = np.hstack([accuracy.error_over_std * accuracy.extrapolation.near for accuracy in accuracies])
            statistics.append(_CellStatistic("error_over_std_near_runs", [near_runs]))

        for statistic, of, estimate in self._questions:
            arrays = [_by_cell(estimate.value), _by_cell(estimate.low), _by_cell(estimate.high)]
            statistics.append(_CellStatistic(statistic, arrays, of))
        return statistics

    def _index_rows(self, indices: Any, statistic: str, value_field: str, interval_field: str) -> Iterator[Row]:
        """Yield a row for each output and input. `indices` is one output's result, or a dict of them by output."""
        by_output = indices if isinstance(indices, dict) else {self._surrogate.output_names[0]: indices}
        for output, result in by_output.items():
            values = getattr(result.aggregate, value_field)
            intervals = getattr(result.aggregate, interval_field)
            for name, numbers in zip(result.names, np.column_stack([values, intervals]).tolist(), strict=True):
                yield Row(output, statistic, name, *numbers)

    def _optimum_or_posterior_rows(self) -> Iterator[Row]:
        answer = self._optimum_or_posterior
        if isinstance(answer, Optimum):
            remark = "" if answer.feasible else "not feasible"
            yield Row(output_of(answer), "optimum", remark, answer.value, answer.low, answer.high)
            for name, value in answer.x.items():
                if isinstance(value, str):  # A category cannot stand in the column of numbers.
                    yield Row("", "optimum_at", f"{name}={value}", math.nan)
                else:
                    yield Row("", "optimum_at", name, value)
        elif answer:
            summaries = np.column_stack([answer.mean, answer.interval()]).tolist()
            for name, numbers in zip(answer.names, summaries, strict=True):
                yield Row("", "posterior", name, *numbers)

    def _breaks_as_text(self) -> str:
        """Return a table of the jumps, kinks and steep ends, or nothing if there are none."""
        rows = [
            [break_.output, break_.kind, break_.input, *in_digits(break_.at, break_.low, break_.high)]
            for break_ in self._surrogate.breaks
        ]
        if not rows:
            return ""
        return "\n".join(["Breaks", *text_table(["output", "kind", "input", "at", "from", "to"], rows)])


def _by_cell(statistic: ArrayLike | Mapping[str, ArrayLike]) -> np.ndarray:
    """Flatten a number, an array, or a dict of them by output, into one array over all cells."""
    by_output = statistic.values() if isinstance(statistic, Mapping) else [statistic]
    return np.concatenate([np.ravel(values) for values in by_output])


def _without_notes(answer: object) -> str:
    return repr(answer).partition("\nnote: ")[0]
