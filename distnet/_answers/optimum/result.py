"""`Optimum`, the public result of a design search: how it is built, printed and stored."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._errors import listing
from ..._markup import table, tag, text_table
from ..._moved import public
from ..._packing import packed, unpacked
from ..estimate import Estimate, in_digits, title_of
from .box import DesignBox
from .feasibility import BestDesign
from .question import DesignQuestion

# The most rows of a printed optimum.
_PRINTED = 24
# An interval that is narrower than this share of the value would not show in seven digits.
_UNPRINTED_WIDTH = 1e-8
# A note is due once a probability's interval reaches this many times the allowed one.
_TOO_LIKELY = 1.5


@public
@dataclass(frozen=True, repr=False, eq=False)
class Optimum:
    """The best design, with an interval for its value.

    It comes from `Surrogate.minimize`, or is the answer of a `Minimum` goal. ``float(optimum)`` gives the value.

    Attributes
    ----------
    x : dict
        The value of each chosen input, by name. It is a number, or the category of a categorical input.
    value : float
        The optimized output at `x`, or its mean if other inputs vary.
    low, high : float
        A 95% interval for the model's optimum. It counts the error of the output and that of the constraints.
    outputs : dict
        Each output at `x`, or its mean, by name. It is a float for a number, and an array for a curve or field.
    feasible : bool
        Whether `outputs` and `chances` meet every constraint. If not, no design was found that does, and this one
        violates them least.
    chances : dict of Estimate
        If other inputs vary, each constrained output's probability of leaving its range, by name.
    notes : tuple of str
        The warnings that came with the optimum.

    Examples
    --------
    >>> import distnet
    >>> method = distnet.Adaptive(16, effort="quick")
    >>> surrogate = distnet.approximate(lambda x: 1 + (x[:, 0] - 0.3) ** 2, {"width": (0, 1)}, method, seed=0)
    >>> optimum = surrogate.minimize()
    >>> round(optimum.x["width"], 2), round(optimum.value, 2)
    (0.3, 1.0)
    >>> optimum.feasible
    True
    """

    x: dict[str, Any]
    value: float
    low: float
    high: float
    outputs: dict[str, Any]
    feasible: bool
    chances: dict[str, Estimate] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    _title: str = ""
    _output: str = ""

    def __float__(self) -> float:
        return self.value

    def _heading(self) -> str:
        if self.low == self.high:
            figure = f"{self.value:.10g}"
        elif self.high - self.low < _UNPRINTED_WIDTH * abs(self.value):
            figure = f"{self.value:.7g}"
        else:
            figure = "{} (95%: {} to {})".format(*in_digits(self.value, self.low, self.high))
        return f"{self._title}: {figure}" if self.feasible else f"{self._title}: {figure}, which is not feasible"

    def _rows(self) -> list[list[str]]:
        """Return a table row for each chosen input and each output."""
        rows = [[name, value if isinstance(value, str) else f"{value:.7g}", ""] for name, value in self.x.items()]
        for name, value in self.outputs.items():
            chance = self.chances.get(name)
            if name == self._output and not chance:
                continue  # The heading already gives the objective.
            text = f"{np.nanmin(value):.6g} to {np.nanmax(value):.6g}" if np.ndim(value) else f"{value:.7g}"
            leaving = "{} ({} to {})".format(*in_digits(chance.value, chance.low, chance.high)) if chance else ""
            rows.append([name, text, leaving])
        columns = len(self._header())
        return [row[:columns] for row in rows]

    def _header(self) -> list[str]:
        header = ["", "value"]
        if self.chances:
            header.append("chance of leaving its range (95%)")
        return header

    def __repr__(self) -> str:
        rows = self._rows()
        lines = [self._heading(), *text_table(self._header(), rows[:_PRINTED])]
        if len(rows) > _PRINTED:
            lines.append(f"and {len(rows) - _PRINTED:,} more")
        return "\n".join([*lines, *(f"note: {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        return table(self._header(), self._rows(), self._heading()) + "".join(tag("p", note) for note in self.notes)


def output_of(optimum: Optimum) -> str:
    """Return the name of the output that was optimized."""
    return optimum._output  # noqa: SLF001 - which keeps the public class small


def title_of_optimum(optimum: Optimum) -> str:
    """Return the words that head the printed optimum, such as "Least cost"."""
    return optimum._title  # noqa: SLF001 - likewise


def optimum_record(optimum: Optimum) -> dict[str, Any]:
    """Return the optimum's fields in a form that JSON can hold."""
    outputs = {name: [np.shape(value), packed(np.array(value))] for name, value in optimum.outputs.items()}
    chances = {
        name: [chance.value, chance.low, chance.high, title_of(chance)] for name, chance in optimum.chances.items()
    }
    return vars(optimum) | {"outputs": outputs, "chances": chances}


def restore_optimum(record: dict[str, Any]) -> Optimum:
    """Rebuild an optimum from what `optimum_record` returned."""
    outputs = {}
    for name, (shape, text) in record["outputs"].items():
        value = unpacked(text).reshape(shape)
        outputs[name] = value.copy() if value.ndim else float(value)
    chances = {
        name: Estimate(probability, low, high, _title=title)
        for name, (probability, low, high, title) in record["chances"].items()
    }
    fields = dict(record)
    fields.update(notes=tuple(record["notes"]), x=dict(record["x"]), outputs=outputs, chances=chances)
    return Optimum(**fields)


def _chance_notes(question: DesignQuestion, chances: dict[str, Estimate], remedy: str) -> list[str]:
    """Warn of probability constraints that may be violated, and of outputs that are constrained only in their mean."""
    notes = []
    unsure = [
        repr(name)
        for name, allowed in question.allowed_chances.items()
        if not chances[name].high <= _TOO_LIKELY * allowed
    ]
    if unsure:
        notes.append(
            f"Within the surrogate's error, the chance for {listing(unsure)} may be over {_TOO_LIKELY:g} times the "
            f"allowed one. {remedy}"
        )
    on_the_mean = [repr(name) for name in chances if name not in question.chances]
    if on_the_mean:
        notes.append(
            f"Only the mean of {listing(on_the_mean)} is held within its range. To bound how often it leaves, give "
            "chance."
        )
    return notes


def optimum_at(question: DesignQuestion, box: DesignBox, design: BestDesign, remedy: str, notes: list[str]) -> Optimum:
    """Describe a design for the user. The `notes` go between those on its constraints and those on its ranges.

    The `remedy` says how to get a surer answer.
    """
    estimates = design.estimates
    point = design.points[0]
    violated = estimates.violated_outputs(question)
    if violated:
        first_notes = [
            f"No design meets the limits. This one violates them least, in {listing(map(repr, violated))}. Check "
            "their units, loosen them, or widen the inputs."
        ]
    else:
        first_notes = _chance_notes(question, estimates.chances, remedy)
    if design.risky_outputs:
        names = listing(map(repr, design.risky_outputs))
        advice = remedy if len(question.varying) else "Check it with a run."
        first_notes.append(f"Within the surrogate's error, the model may violate the limit of {names} here. {advice}")
    value = float(np.ravel(estimates.values[question.output])[0])
    low, high = question.interval(value, design.cost_errors)
    return Optimum(
        x=box.inputs.by_name(question.chosen, point),
        value=value,
        low=low,
        high=high,
        outputs=estimates.values,
        feasible=not violated,
        chances=estimates.chances,
        notes=(*first_notes, *notes, *box.notes(box.unit(point[None])[0]), *question.notes),
        _title=question.title,
        _output=question.output,
    )
