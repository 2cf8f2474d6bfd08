"""The report as a whole, and what it says of the run."""

import os
from importlib import resources
from pathlib import Path
from typing import Any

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
from .sections import Sections, answer_section, optimum_section, posterior_section
from .words import fixable

_DETAILED_OUTPUTS, _OPEN_VERDICTS, _LONGEST = 24, 3, 200
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"


def _asset(name: str) -> str:
    return (resources.files(__package__) / name).read_text(encoding="utf-8")


def _in_words(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key}: {_in_words(item)}" for key, item in value.items() if item is not None)
    return str(value) if len(str(value)) < _LONGEST else str(value)[:_LONGEST] + "…"


def _verdicts(sections: list[Sections]) -> list[str]:
    parts = [
        tag("h3", each.name) * (len(sections) > 1) + "".join(tag("p", sentence) for sentence in each.verdict())
        for each in sections
    ]
    rest = element("details", tag("summary", "More outputs") + "".join(parts[_OPEN_VERDICTS:]))
    return parts[:_OPEN_VERDICTS] + [rest] * (len(parts) > _OPEN_VERDICTS)


def _warnings(fit: Fit) -> list[str]:
    parts = [tag("p", note, class_="warning") for note in fit.notes]
    if fit.failures and fit.settings.get("method") != "fit":  # its notes name the rows
        listed = fit.settings.get("failed", [])
        text = f"{fit.failures:,} of {fit.evaluations:,} points failed, and the fit did without them."
        text += f" The first {len(listed)} are listed." * (0 < len(listed) < fit.failures)
        parts += [tag("p", text, class_="warning"), table(["failed point", "reason"], listed) * bool(listed)]
    return parts


def _inputs(inputs: Inputs) -> list[str]:
    names, grouped = inputs.names, bool(inputs.groups)
    rows = [
        [name, marginal, *[inputs.groups.get(name, "")] * grouped]
        for name, marginal in zip(names, inputs.marginals, strict=True)
    ]
    pairs = [(names[i], names[j], f"{value:.6g}") for (i, j), value in inputs.correlation.items()]
    tied = table(["input", "with", "correlation of normal scores"], pairs) * bool(pairs)
    return [tag("h2", "Inputs"), table(["input", "distribution", *["group"] * grouped], rows), tied]


def report(
    surrogate: Surrogate,
    path: str | os.PathLike[str],
    *,
    answer: Posterior | Optimum | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a page that explains the surrogate, with sliders, and return its path. Needs the plot extra.

    ``answer`` is a `Posterior` or an `Optimum` to show with it. By default it is the goal's. A file that distnet did
    not write, or that has changed since, is replaced only with ``overwrite``.
    """
    if not isinstance(surrogate, Surrogate):
        raise ArgumentTypeError("report takes a Surrogate; for a store, pass distnet.load(store).")
    if not isinstance(answer, Posterior | Optimum | None):
        raise ArgumentTypeError(f"answer must be a Posterior or an Optimum; got {type(answer).__name__}.")
    page = _page(surrogate, answer or surrogate.answer)
    OutputFile(path, overwrite).write_text(lambda file: file.write(page))
    return Path(path)


def _page(surrogate: Surrogate, answer: object) -> str:
    inputs, fit = contents(surrogate)
    outputs = [surrogate] if len(fit.outputs) == 1 else list(surrogate)
    sections = [Sections(one, len(outputs) > _OPEN_VERDICTS) for one in outputs[:_DETAILED_OUTPUTS]]
    given = {**fit.settings, "notes": None, "failed": None, "answer": None}
    settings = [(key, _in_words(value)) for key, value in given.items() if value is not None]
    left_out = f"Only the first {_DETAILED_OUTPUTS} outputs are described. For another, report surrogate[name]."
    body = [
        tag("h1", "Surrogate report"),
        tag("p", f"This is a fast stand-in for a model of {inputs.dim:,} inputs, made from {fit.evaluations:,} runs."),
        *answer_section(surrogate),
        *_verdicts(sections),
        tag("p", left_out) if len(outputs) > _DETAILED_OUTPUTS else "",
        *(
            [tag("h3", "All outputs together"), tag("p", fixable(surrogate, "any output's"))]
            if len(fit.judged) > 1
            else []
        ),
        *_warnings(fit),
        *(posterior_section(answer) if isinstance(answer, Posterior) else ()),
        *(optimum_section(surrogate, answer) if isinstance(answer, Optimum) else ()),
        outputs_table(fit),
        *(part for each in sections for part in each.body()),
        *_inputs(inputs),
        tag("h2", "For specialists"),
        element("details", tag("summary", "Settings") + table(["setting", "value"], settings)),
        *(part for each in sections for part in each.decay()),
        tag("p", f"Made by distnet {__version__}."),
        element("script", _asset("sliders.js")),
    ]
    head = [
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        tag("title", "Surrogate report"),
        element("style", _asset("page.css")),
    ]
    page = element("html", element("head", "".join(head)) + element("body", "\n".join(filter(None, body))), lang="en")
    return f"<!doctype html>\n{page}\n"
