"""Assemble the report, and write its parts about the study as a whole. Those about one output are in `sections`."""

import os
from importlib import resources
from pathlib import Path

from ..._answers.calibration.posterior import Posterior
from ..._answers.fit import Fit
from ..._answers.optimum.result import Optimum
from ..._api.summary import outputs_table
from ..._api.surrogate import Surrogate, contents
from ..._errors import ArgumentTypeError
from ..._files.output_files import OutputFile
from ..._markup import element, table, tag
from ..._problem.inputs import Inputs
from ..._version import __version__
from .sections import OutputSections, answer_section, optimum_section, posterior_section
from .words import fixable

_DETAILED_OUTPUTS = 24  # outputs that get sections of their own
_OPEN_VERDICTS = 3  # outputs whose verdicts show at once; the others are folded away
_LONGEST_SETTING = 200  # characters
# The Content Security Policy, by which the browser loads nothing from outside the file.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"


def _asset(name: str) -> str:
    return (resources.files(__package__) / name).read_text(encoding="utf-8")


def _setting_text(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key}: {_setting_text(item)}" for key, item in value.items() if item is not None)
    text = str(value)
    return text if len(text) < _LONGEST_SETTING else text[:_LONGEST_SETTING] + "…"


def _settings(fit: Fit) -> str:
    """Return the folded table of settings, without those that the page shows elsewhere."""
    rows = [
        (key, _setting_text(value))
        for key, value in fit.settings.items()
        if value is not None and key not in ("notes", "failed", "answer")
    ]
    return element("details", tag("summary", "Settings") + table(["setting", "value"], rows))


def _verdicts(sections: list[OutputSections]) -> list[str]:
    """Return the opening sentences about each output."""
    verdicts = []
    for section in sections:
        heading = tag("h3", section.name) if len(sections) > 1 else ""
        verdicts.append(heading + "".join(tag("p", sentence) for sentence in section.verdict()))
    if len(verdicts) <= _OPEN_VERDICTS:
        return verdicts
    folded = element("details", tag("summary", "More outputs") + "".join(verdicts[_OPEN_VERDICTS:]))
    return [*verdicts[:_OPEN_VERDICTS], folded]


def _warnings(fit: Fit) -> list[str]:
    """Return the fit's notes, and an account of the failed runs."""
    parts = [tag("p", note, class_="warning") for note in fit.notes]
    if fit.failures and fit.settings.get("method") != "fit":  # the notes of a fit to a table already name its rows
        listed = fit.settings.get("failed", [])
        text = f"{fit.failures:,} of {fit.evaluations:,} points failed, and the fit did without them."
        if 0 < len(listed) < fit.failures:
            text += f" The first {len(listed)} are listed."
        parts.append(tag("p", text, class_="warning"))
        if listed:
            parts.append(table(["failed point", "reason"], listed))
    return parts


def _inputs(inputs: Inputs) -> list[str]:
    """Return the tables of the inputs' distributions and correlations."""
    names = inputs.names
    header = ["input", "distribution"]
    rows = [[name, marginal] for name, marginal in zip(names, inputs.marginals, strict=True)]
    if inputs.groups:
        header.append("group")
        for name, row in zip(names, rows, strict=True):
            row.append(inputs.groups.get(name, ""))
    parts = [tag("h2", "Inputs"), table(header, rows)]
    pairs = [(names[i], names[j], f"{value:.6g}") for (i, j), value in inputs.correlation.items()]
    if pairs:
        parts.append(table(["input", "with", "correlation of normal scores"], pairs))
    return parts


def report(
    surrogate: Surrogate,
    path: str | os.PathLike[str],
    *,
    answer: Posterior | Optimum | None = None,
    overwrite: bool = False,
) -> Path:
    """Write one self-contained HTML page that explains a surrogate.

    The page gives the surrogate's accuracy, the inputs that matter, and sliders for trying it out.
    It needs the ``plot`` extra.

    Parameters
    ----------
    surrogate : Surrogate
        The surrogate to describe. The first 24 outputs are described in detail.
    path : str or os.PathLike
        The file to write.
    answer : Posterior or Optimum, optional
        An answer to show with the surrogate. By default it is the answer to its goal, if it had one.
    overwrite : bool, default False
        Whether to replace a file that distnet did not write, or that has changed since.

    Returns
    -------
    pathlib.Path
        The path of the page.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import distnet
    >>> method = distnet.Adaptive(32, effort="quick")
    >>> surrogate = distnet.approximate(lambda x: x[:, 0] + x[:, 1] ** 2, 2, method, seed=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     distnet.report(surrogate, pathlib.Path(folder, "beam.html")).name
    'beam.html'
    """
    if not isinstance(surrogate, Surrogate):
        raise ArgumentTypeError("report takes a Surrogate; for a store, pass distnet.load(store).")
    if not isinstance(answer, Posterior | Optimum | None):
        raise ArgumentTypeError(f"answer must be a Posterior or an Optimum; got {type(answer).__name__}.")
    page = _page(surrogate, answer or surrogate.answer)
    OutputFile(path, overwrite).write_text(lambda file: file.write(page))
    return Path(path)


def _body(surrogate: Surrogate, answer: object) -> list[str]:
    """Return the blocks of the page in order: verdicts and answers first, and the details after them."""
    inputs, fit = contents(surrogate)
    outputs = [surrogate] if len(fit.outputs) == 1 else list(surrogate)
    among_many = len(outputs) > _OPEN_VERDICTS
    sections = [OutputSections(output, among_many) for output in outputs[:_DETAILED_OUTPUTS]]

    body = [
        tag("h1", "Surrogate report"),
        tag("p", f"This is a fast stand-in for a model of {inputs.dim:,} inputs, made from {fit.evaluations:,} runs."),
        *answer_section(surrogate),
        *_verdicts(sections),
    ]
    if len(outputs) > _DETAILED_OUTPUTS:
        text = f"Only the first {_DETAILED_OUTPUTS} outputs are described. For another, report surrogate[name]."
        body.append(tag("p", text))
    if len(fit.judged) > 1:
        body += [tag("h3", "All outputs together"), tag("p", fixable(surrogate, "any output's"))]
    body += _warnings(fit)
    if isinstance(answer, Posterior):
        body += posterior_section(answer)
    if isinstance(answer, Optimum):
        body += optimum_section(surrogate, answer)

    body.append(outputs_table(fit))
    for section in sections:
        body += section.body()
    body += _inputs(inputs)
    body += [tag("h2", "For specialists"), _settings(fit)]
    for section in sections:
        body += section.decay()
    body += [tag("p", f"Made by distnet {__version__}."), element("script", _asset("sliders.js"))]
    return body


def _page(surrogate: Surrogate, answer: object) -> str:
    body = "\n".join(block for block in _body(surrogate, answer) if block)
    head = [
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        tag("title", "Surrogate report"),
        element("style", _asset("page.css")),
    ]
    page = element("html", element("head", "".join(head)) + element("body", body), lang="en")
    return f"<!doctype html>\n{page}\n"
