"""A surrogate in a few lines."""

import numpy as np

from .._answers.accuracy import ErrorFigures
from .._answers.arrays import ArrayOutput
from .._answers.breaks import breaks_of, in_words
from .._answers.fit import Fit, Output
from .._errors import listing
from .._markup import table, tag
from .._problem.inputs import Inputs

_SHOWN, _LISTED = 12, 1024  # outputs


def span(values: np.ndarray, digits: int) -> str:
    return f"{np.nanmin(values):.{digits}g} to {np.nanmax(values):.{digits}g}"


def _moments(output: Output | ArrayOutput) -> tuple[str, str]:
    if isinstance(output, ArrayOutput):
        return span(output.moments.mean, 6), span(output.moments.deviation, 4)
    return f"{output.moments.mean:.6g}", f"{output.moments.deviation:.4g}"


def _terms(output: Output | ArrayOutput) -> str:
    return (
        f"{(output.series.shared if isinstance(output, ArrayOutput) else output.series).size:,} {output.series.basis}"
    )


def _error(accuracy: ErrorFigures) -> str:
    low, high = accuracy.error * accuracy.low_factor, accuracy.error * accuracy.high_factor
    return f"{accuracy.error:.2e} (95%: {low:.2e} to {high:.2e})"


def where_runs_lack(output: Output | ArrayOutput, inputs: Inputs) -> str:
    places = []
    if coverage := output.coverage:
        places += [coverage.lacking(inputs)] * bool(coverage.regions)
        places += [f"between the levels of {listing(inputs.names[j] for j in coverage.coarse)}"] * bool(coverage.coarse)
        places += [f"between the {coverage.groups:,} groups of alike runs"] * bool(coverage.groups)
    return ", and ".join(places) or "in the corners and tails of the inputs"


def _near_runs(output: Output | ArrayOutput, inputs: Inputs) -> list[str]:
    near = output.accuracy.error_over_std * output.accuracy.extrapolation.near
    text = f"at points like the runs, {near:.2e} of the standard deviation; runs are lacking "
    return [text + where_runs_lack(output, inputs)] if output.accuracy.extrapolation.matters else []


def _lines(output: Output | ArrayOutput, inputs: Inputs, fit: Fit) -> str:
    accuracy, what = output.accuracy, f"{_terms(output)} terms"
    if isinstance(output, ArrayOutput):
        bundle, layout = output.series, fit.layout
        name = f"y1 to y{layout.width}" if layout.columns else output.name
        axes = " by ".join(
            f"{axis.size:,}{f' ({axis.name})' if axis.name else ''}" for axis in layout.arrays[output.name]
        )
        masked = f", {count:,} masked" if (count := int(np.isnan(bundle.offset).sum())) else ""
        count = len(bundle.loadings)
        what = f"{axes} cells{masked}, {count} component{'s' * (count != 1)} of {what}\n   "
        what += f" along {own.in_words()}\n   " if (own := layout.curves.get(name)) and own.is_scaled else ""
    else:
        name, what = output.name, what + ","
    (mean, deviation), found = _moments(output), breaks_of(output, inputs, fit.runs.good)
    return (
        f"  {name}: {what} mean {mean}, standard deviation {deviation}\n"
        f"    error {_error(accuracy)}, {accuracy.error_over_std:.2e} of the standard deviation"
    ) + "".join(f"\n    {each}" for each in [*_near_runs(output, inputs), *[f"found {in_words(found)}"] * bool(found)])


def _title(inputs: Inputs, fit: Fit) -> str:
    failed = f", {fit.failures:,} failed" if fit.failures else ""
    return f"Surrogate of {listing(inputs.names, 6)}, from {fit.evaluations:,} evaluations{failed}"


def _answer(fit: Fit) -> list[str]:
    return [f"{each.title}: {each.in_words()}" for each in fit.answer.history[-1:]] if fit.answer else []


def summary(inputs: Inputs, fit: Fit) -> str:
    lines = [
        _title(inputs, fit),
        *(f"  {each}" for each in _answer(fit)),
        *(_lines(output, inputs, fit) for output in fit.outputs[:_SHOWN]),
    ]
    if len(fit.outputs) > _SHOWN:
        lines.append(f"  and {len(fit.outputs) - _SHOWN:,} more outputs")
    return "\n".join([*lines, *(f"  note: {note}" for note in fit.notes)])


def outputs_table(fit: Fit, caption: str = "") -> str:
    def row(output: Output | ArrayOutput) -> list[str]:
        name = fit.layout.only(output.name).in_words() if isinstance(output, ArrayOutput) else output.name
        accuracy, terms = output.accuracy, _terms(output)
        errors = (
            ["not measured"] * 2 if np.isnan(accuracy.error) else [f"{accuracy.error_over_std:.2e}", _error(accuracy)]
        )
        return [name, *_moments(output), *errors, terms]

    header = ["output", "mean", "standard deviation", "error / deviation", "normalized error", "terms"]
    return table(header, map(row, fit.judged if fit.layout.width <= _LISTED else fit.outputs), caption)


def findings(inputs: Inputs, fit: Fit) -> list[str]:
    found = ((output.name, breaks_of(output, inputs, fit.runs.good)) for output in fit.outputs[:_SHOWN])
    spans = [(name, own) for name, own in fit.layout.curves.items() if own.is_scaled][:_SHOWN]
    return [f"The runs of {name!r} show {in_words(breaks)}." for name, breaks in found if breaks] + [
        f"The moments, errors and indices of {name!r} are along {own.in_words()}." for name, own in spans
    ]


def summary_html(inputs: Inputs, fit: Fit) -> str:
    near = (
        f"The error of {each.name!r} is, {text}." for each in fit.outputs[:_SHOWN] for text in _near_runs(each, inputs)
    )
    remarks = (tag("p", each) for each in (*_answer(fit), *near, *findings(inputs, fit), *fit.notes))
    return outputs_table(fit, _title(inputs, fit)) + "".join(remarks)
