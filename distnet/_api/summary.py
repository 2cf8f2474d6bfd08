"""The summary of a surrogate: as text for its ``repr``, and as HTML for notebooks and the report.

An output's `coverage` lists where its runs leave gaps: regions without a run, and the space between clusters of runs.
"""

import numpy as np

from .._answers.breaks import breaks_of, in_words
from .._answers.fit import Fit
from .._answers.leading_directions import active_ridge, leading_directions
from .._emulators.series.accuracy import ErrorFigures
from .._emulators.series.output import Output
from .._errors import listing
from .._markup import table, tag
from .._problem.inputs import Inputs
from .._problem.outputs import Outputs
from .direction_words import directions_in_words

# The most outputs that are described in sentences, so that a summary stays short.
_SHOWN = 12
# The most cells for which the table has the rows of `Fit.judged`. Beyond this, it has one row for each output.
_LISTED = 1024
_RAISE_THE_CAP = "a larger term_factor may lower the error without new runs"


def _span(by_cell: np.ndarray, digits: int) -> str:
    """Return the range of the cells' values in words, or the value if there is one cell."""
    if len(by_cell) == 1:
        return f"{by_cell[0]:.{digits}g}"
    return f"{np.nanmin(by_cell):.{digits}g} to {np.nanmax(by_cell):.{digits}g}"


def _moments(output: Output) -> tuple[str, str]:
    """Return an output's mean and standard deviation in words."""
    return _span(output.moments.mean, 6), _span(output.moments.deviation, 4)


def _terms(output: Output, noun: str = "") -> str:
    """Return the number and the kind of an output's terms, as in "12 polynomial", with the `noun` in its place."""
    count = f"{output.series.shared.size:,}"
    words = [count, output.series.basis, noun]
    if active_ridge(output.series):
        words = [count, noun, "with directions"]
    return " ".join(word for word in words if word)


def _error(accuracy: ErrorFigures) -> str:
    """Return the relative error with its 95% interval, in words."""
    low = accuracy.error * accuracy.low_factor
    high = accuracy.error * accuracy.high_factor
    return f"{accuracy.error:.2e} (95%: {low:.2e} to {high:.2e})"


def where_runs_lack(output: Output, inputs: Inputs) -> str:
    """Say where the runs leave gaps, as the end of a sentence."""
    places = []
    if coverage := output.coverage:
        if coverage.regions:
            places.append(coverage.lacking(inputs))
        if coverage.coarse:
            places.append(f"between the levels of {listing(inputs.names[j] for j in coverage.coarse)}")
        if coverage.groups:
            places.append(f"between the {coverage.groups:,} groups of alike runs")
    return ", and ".join(places) or "in the corners and tails of the inputs"


def _near_runs(output: Output, inputs: Inputs) -> list[str]:
    """Say how large the error is near the runs, if it differs much from that over all the inputs."""
    if not output.accuracy.extrapolation.matters:
        return []
    error = output.accuracy.error_near_runs
    gaps = where_runs_lack(output, inputs)
    return [f"at points like the runs, {error:.2e} of the standard deviation; runs are lacking {gaps}"]


def _noise_share(output: Output) -> list[str]:
    """Say how much of the variance of a run is noise, if there is any."""
    if not output.noise:
        return []
    return [
        f"noise {_span(output.noise.deviations, 3)}, which is {100 * output.noise_share:.3g}% of the variance of a run"
    ]


def _heading(output: Output, layout: Outputs) -> str:
    """Return an output's name and what it is made of, up to where its moments follow."""
    terms = _terms(output, "terms")
    if link := output.series.link:
        terms = f"the probability of a yes, from {terms}" + (" of its log-odds" if link.kind == "logistic" else "")
    if output.name not in layout.arrays:
        return f"{output.name}: {terms},"
    name = f"y1 to y{layout.width}" if layout.columns else output.name
    axes = [f"{axis.size:,} ({axis.name})" if axis.name else f"{axis.size:,}" for axis in layout.arrays[output.name]]
    cells = " by ".join(axes) + " cells"
    if masked := np.isnan(output.series.offset).sum():
        cells += f", {masked:,} masked"
    count = len(output.series.loadings)
    heading = f"{name}: {cells}, {count} {'component' if count == 1 else 'components'} of {terms}\n   "
    own_axis = layout.curves.get(name)
    if own_axis and own_axis.is_scaled:
        heading += f" along {own_axis.in_words()}\n   "
    return heading


def _lines(output: Output, inputs: Inputs, fit: Fit) -> str:
    """Return the indented lines of the text summary that describe one output."""
    mean, deviation = _moments(output)
    lines = [
        f"  {_heading(output, fit.layout)} mean {mean}, standard deviation {deviation}",
        f"error {_error(output.accuracy)}, {output.accuracy.error_over_std:.2e} of the standard deviation",
        *_near_runs(output, inputs),
        *_noise_share(output),
    ]
    if words := directions_in_words(leading_directions(output, inputs), inputs):
        lines += [words.headline, *(f"  {detail}" for detail in words.details)]
    if breaks := breaks_of(output, inputs, fit.runs.good):
        lines.append(f"found {in_words(breaks)}")
    if output.is_capped:
        lines.append(f"the cap on terms binds: {_RAISE_THE_CAP}")
    return "\n    ".join(lines)


def _title(inputs: Inputs, fit: Fit) -> str:
    failed = f", {fit.failures:,} failed" if fit.failures else ""
    return f"Surrogate of {listing(inputs.names, 6)}, from {fit.evaluations:,} evaluations{failed}"


def _answer(fit: Fit) -> list[str]:
    """Return a line with the latest answer to the study's goal, if it has one."""
    if not (fit.answer and fit.answer.history):
        return []
    latest = fit.answer.history[-1]
    return [f"{latest.title}: {latest.in_words()}"]


def summary(inputs: Inputs, fit: Fit) -> str:
    """Describe a surrogate in a few lines of text."""
    lines = [_title(inputs, fit)]
    lines += [f"  {line}" for line in _answer(fit)]
    lines += [_lines(output, inputs, fit) for output in fit.outputs[:_SHOWN]]
    if len(fit.outputs) > _SHOWN:
        lines.append(f"  and {len(fit.outputs) - _SHOWN:,} more outputs")
    return "\n".join([*lines, *(f"  note: {note}" for note in fit.notes)])


def outputs_table(fit: Fit, caption: str = "") -> str:
    """Return an HTML table of each output's moments, errors and terms."""
    layout = fit.layout

    def row(output: Output) -> list[str]:
        accuracy = output.accuracy
        errors = [f"{accuracy.error_over_std:.2e}", _error(accuracy)]
        if np.isnan(accuracy.error):
            errors = ["not measured"] * 2
        return [layout.only(output.name).in_words(), *_moments(output), *errors, _terms(output)]

    header = ["output", "mean", "standard deviation", "error / deviation", "normalized error", "terms"]
    return table(header, map(row, fit.judged if layout.width <= _LISTED else fit.outputs), caption)


def findings(inputs: Inputs, fit: Fit) -> list[str]:
    """Return sentences on learned directions, the breaks that the runs show, rescaled axes and the cap on terms."""
    sentences = []
    for output in fit.outputs[:_SHOWN]:
        if words := directions_in_words(leading_directions(output, inputs), inputs):
            sentences.append(words.as_sentences(output.name))
        if breaks := breaks_of(output, inputs, fit.runs.good):
            sentences.append(f"The runs of {output.name!r} show {in_words(breaks)}.")
    scaled_axes = [(name, axis) for name, axis in fit.layout.curves.items() if axis.is_scaled]
    for name, axis in scaled_axes[:_SHOWN]:
        sentences.append(f"The moments, errors and indices of {name!r} are along {axis.in_words()}.")
    capped = [repr(output.name) for output in fit.outputs if output.is_capped]
    if capped:
        sentences.append(f"The cap on terms binds for {listing(capped)}, so {_RAISE_THE_CAP}.")
    return sentences


def summary_html(inputs: Inputs, fit: Fit) -> str:
    """Describe a surrogate as an HTML table, with a paragraph for each remark."""
    shown = fit.outputs[:_SHOWN]
    remarks = _answer(fit)
    remarks += [f"The error of {output.name!r} is, {text}." for output in shown for text in _near_runs(output, inputs)]
    remarks += [f"{output.name!r} has {text}." for output in shown for text in _noise_share(output)]
    remarks += findings(inputs, fit)
    remarks += fit.notes
    return outputs_table(fit, _title(inputs, fit)) + "".join(tag("p", remark) for remark in remarks)
