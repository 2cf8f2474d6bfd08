"""One self-contained HTML page about a surrogate."""

import base64
import html
import io
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from .._answers.arrays import ArrayOutput
from .._api.summary import span
from .._api.surrogate import Surrogate, contents
from .._errors import ArgumentTypeError, import_extra
from . import plots
from .arrays import ArrayPlots

_TABLE_ROWS, _DETAILED_OUTPUTS = 15, 24
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h1, h2, h3, p, td:first-child { overflow-wrap: anywhere; }
h2 { border-top: 1px solid #ccc; margin-top: 2.5rem; padding-top: 1rem; }
table { border-collapse: collapse; margin: .5rem 0; font-variant-numeric: tabular-nums; }
th, td { padding: .15rem 1.2rem .15rem 0; text-align: left; vertical-align: top; border-bottom: 1px solid #eee; }
img { max-width: 100%; }
summary { cursor: pointer; color: #2a6fb0; }
.warning { background: #fff3d6; border-left: 4px solid #e08a2c; padding: .5rem 1rem; }
"""


def _tag(name: str, text: object, attributes: str = "") -> str:
    """All text enters the page through here."""
    return f"<{name}{attributes}>{html.escape(str(text))}</{name}>"


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Rows past the first few fold away."""

    def markup(part: list[Sequence[object]]) -> str:
        lines = [
            "".join(_tag("th", cell) for cell in header),
            *("".join(_tag("td", cell) for cell in row) for row in part),
        ]
        return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"

    rows = list(rows)
    if len(rows) <= _TABLE_ROWS:
        return markup(rows)
    rest = _tag("summary", f"{len(rows) - _TABLE_ROWS:,} more") + markup(rows[_TABLE_ROWS:])
    return f"{markup(rows[:_TABLE_ROWS])}<details>{rest}</details>"


def _image(
    draw: Callable[..., Any],
    surrogate: Surrogate,
    caption: str,
    size: tuple[float, float],
    grid: tuple[int, int] = (1, 1),
) -> str:
    matplotlib = import_extra("matplotlib", "plot")
    figure = import_extra("matplotlib.figure", "plot").Figure(figsize=size, layout="constrained")
    stream = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "font.size": 9}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser's fonts draw the text
        draw(surrogate, figure.subplots(*grid, sharey=True))
        figure.savefig(stream, format="svg", metadata={"Date": None, "Creator": None})
    return f'<img alt="{caption}" src="data:image/svg+xml;base64,{base64.b64encode(stream.getvalue()).decode()}">'


def _with_bounds(value: float, bounds: np.ndarray) -> str:
    low, high = bounds
    return f"{value:.3g} ({low:.3g} to {high:.3g})"


def _sensitivity(surrogate: Surrogate) -> list[str]:
    indices = surrogate.sobol().aggregate
    if indices.constant:
        return [_tag("p", "The output is constant, so no input matters.")]
    order = np.argsort(-indices.total_order, kind="stable")
    kinds = (indices.first_order, indices.first_order_bounds), (indices.total_order, indices.total_order_bounds)
    rows = [(indices.names[j], *(_with_bounds(index[j], bounds[j]) for index, bounds in kinds)) for j in order]
    leading = list(indices.interactions.items())[:10]
    pairs = [(" with ".join(names), _with_bounds(share, indices.bounds(share))) for names, share in leading]
    panels = min(8, len(surrogate.input_names))
    grid = (-(-panels // 4), min(4, panels))
    return [
        _tag("h3", "Sobol' indices"),
        _tag(
            "p",
            f"The surrogate leaves {indices.unexplained:.2g} of the variance unexplained. The low and high values hold "
            "wherever that share belongs, but not if every run has missed a spike.",
        ),
        _image(plots.index_bars, surrogate, "Sobol' indices", (7, 0.9 + 0.26 * min(15, len(order)))),
        _table(["input", "first order", "total"], rows),
        *([_tag("h3", "Largest interactions"), _table(["inputs", "share"], pairs)] if pairs else []),
        _tag("h3", "Main effects"),
        _image(plots.main_effects, surrogate, "main effects", (2.5 * grid[1] + 0.3, 2.1 * grid[0]), grid),
    ]


def _array_section(surrogate: Surrogate) -> list[str]:
    maps = min(3, len(surrogate.sobol().names))
    sizes = [((7.4, 3), (1, 2)), ((9.6, 5.4), (2, 3)), ((3.3 * maps, 2.8), (1, maps))]
    mean, examples, indices = sizes if ArrayPlots(surrogate).is_map else [((9.6, 3), (1, 1))] * 3
    return [
        _tag("h3", "Mean and spread"),
        _image(plots.mean, surrogate, "mean and spread", *mean),
        _tag("h3", "Unseen runs against their predictions"),
        _image(plots.predicted_vs_actual, surrogate, "predicted against actual", *examples),
        _tag("h3", "Total indices, cell by cell"),
        _image(plots.sobol, surrogate, "total indices by cell", *indices),
        _tag("p", "The indices below weigh each cell by its variance. Main effects are on the average of the cells."),
    ]


def _number_section(surrogate: Surrogate) -> list[str]:
    return [
        _tag("h3", "Predicted against actual on unseen points, and coefficient decay"),
        _image(plots.predicted_vs_actual, surrogate, "predicted against actual", (4.6, 3.3)),
        _image(plots.coefficient_decay, surrogate, "coefficient decay", (4.6, 3.3)),
    ]


def _output_section(surrogate: Surrogate) -> list[str]:
    [output] = contents(surrogate)[1].outputs
    parts = [_tag("h2", f"Output {output.name}")]
    if output.accuracy.is_poor:
        text = "The surrogate explains little of this output's variance. Use more evaluations before relying on it."
        parts.append(_tag("p", text, ' class="warning"'))
    own = _array_section if isinstance(output, ArrayOutput) else _number_section
    return [*parts, *own(surrogate), *_sensitivity(surrogate)]


def _summary_row(one: Surrogate) -> list[object]:
    [output], layout = contents(one)[1].outputs, contents(one)[1].layout
    accuracy, series = output.accuracy, output.series
    low, high = accuracy.error * accuracy.low_factor, accuracy.error * accuracy.high_factor
    error = "not measured" if np.isnan(accuracy.error) else f"{accuracy.error:.2e} ({low:.2e} to {high:.2e})"
    if isinstance(output, ArrayOutput):
        name, moments = layout.in_words(), [span(output.series.mean, 6), span(output.series.deviation, 4)]
    else:
        name, moments = output.name, [f"{series.mean:.6g}", f"{series.variance**0.5:.4g}"]
    return [name, series.basis, f"{series.terms.size:,}", *moments, error, f"{accuracy.error_over_std:.2e}"]


def _in_words(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key}: {_in_words(item)}" for key, item in value.items() if item is not None)
    return str(value) if len(str(value)) < 200 else str(value)[:200] + "…"


def report(surrogate: Surrogate, path: Any) -> Path:
    """Write a page with the settings, errors, indices and plots, and return its path. Needs the plot extra."""
    if not isinstance(surrogate, Surrogate):
        raise ArgumentTypeError("report takes a Surrogate; for a store, pass distnet.load(store).")
    inputs, fit = contents(surrogate)
    outputs = [surrogate] if len(fit.outputs) == 1 else list(surrogate)
    settings = {
        **fit.settings,
        "notes": None,
        "evaluations": f"{surrogate.evaluations:,}",
        "failed points": surrogate.failures,
    }
    body = [
        _tag("h1", "Surrogate report"),
        _tag(
            "p",
            f"{inputs.dim:,} inputs, {surrogate.evaluations:,} evaluations. Errors are L2 norms on unseen points.",
        ),
        *(_tag("p", note, ' class="warning"') for note in fit.notes),
        _table(
            [
                "output",
                "basis",
                "terms",
                "mean",
                "standard deviation",
                "normalized error (95% interval)",
                "error / deviation",
            ],
            map(_summary_row, surrogate if fit.layout.has_loose_columns else outputs),
        ),
        *(part for one in outputs[:_DETAILED_OUTPUTS] for part in _output_section(one)),
    ]
    if len(outputs) > _DETAILED_OUTPUTS:
        body.append(
            _tag("p", f"Only the first {_DETAILED_OUTPUTS} outputs are plotted. For another, report surrogate[name].")
        )
    body += [
        _tag("h2", "Settings"),
        _table(["setting", "value"], [(key, _in_words(value)) for key, value in settings.items() if value is not None]),
        _tag("h2", "Inputs"),
        _table(["input", "distribution"], zip(inputs.names, inputs.marginals, strict=True)),
        _tag("p", f"Made by distnet {__version__}."),
    ]
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>Surrogate report</title>'
    page = f'<!doctype html>\n<html lang="en"><head>{head}<style>{_STYLE}</style></head><body>\n'
    Path(path).write_text(page + "\n".join(body) + "\n</body></html>\n", encoding="utf-8")
    return Path(path)
