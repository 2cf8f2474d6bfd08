"""Sliders for the leading inputs. The page gets the series as it is with all other inputs at their medians.

Each slider has fixed stops, and a table of its input's functions at them, so the page needs to know no basis.
The script ``sliders.js`` reads that data as JSON, and evaluates the series in the browser.
"""

import json
import math
from typing import Any, NamedTuple

import numpy as np

from ..._api.surrogate import Surrogate, contents
from ..._emulators.series.output import Output
from ..._markup import element, tag
from ..._problem.choice import Levels
from ..._problem.copula import couple, scores_of
from ..._problem.inputs import Inputs
from ..._problem.marginals import Bounds
from ..._problem.outputs import Shape
from ..._problem.results import is_curve
from ..._series.bundle import Bundle
from ..influence import used_inputs

_MOST_SLIDERS = 6
_STOPS = 41  # positions of a slider, at evenly spaced quantiles; an odd number puts one at the median
_MOST_LEVELS = 256  # a discrete input with no more values than this gets a stop at each
_TAIL = 0.005  # the probability that a slider leaves out at each end of a distribution
_LARGEST_SCORE = 2.6  # the normal score at that probability, which also stands for the ends of a bounded input
# These limits keep the page small, and quick to follow a slider.
_MOST_TERMS = 4000
_MOST_COEFFICIENTS = 40_000  # terms times components
_MOST_CURVE_CELLS = 400
_MOST_MAP_SIDE = 40  # cells


class _ReducedSeries(NamedTuple):
    """A series in the sliders' inputs alone."""

    indices: np.ndarray  # (terms, sliders): which function of each input a term has, where 0 is the constant
    coefficients: np.ndarray  # (terms, components)


def _median(inputs: Inputs, j: int) -> np.ndarray:
    return inputs.marginals[j].quantile(np.array([0.5]))


def _stops(inputs: Inputs, j: int) -> np.ndarray:
    """Return the values that the slider of input ``j`` can take."""
    marginal = inputs.marginals[j]
    if isinstance(marginal, Levels) and len(marginal.nodes) <= _MOST_LEVELS:
        return marginal.nodes
    tail = 0 if isinstance(marginal, Bounds) else _TAIL
    return np.unique(marginal.quantile(np.linspace(tail, 1 - tail, _STOPS)))


def _reduced(bundle: Bundle, inputs: Inputs, moving: list[int]) -> _ReducedSeries:
    """Fix all but the ``moving`` inputs at their medians, and merge the terms that then coincide."""
    terms = bundle.terms  # sparse, with an entry for each input of each term
    term_of_entry = terms.owners
    by_input = np.argsort(terms.inputs, kind="stable")
    starts = np.searchsorted(terms.inputs[by_input], bundle.used)

    indices = np.zeros((terms.size, len(moving)), np.int64)
    scales = np.ones(terms.size)  # the product of each term's fixed factors
    for j, entries in zip(bundle.used.tolist(), np.split(by_input, starts[1:]), strict=True):
        if j in moving:
            indices[term_of_entry[entries], moving.index(j)] = terms.values[entries]
        else:
            functions, function_of_entry = np.unique(terms.values[entries], return_inverse=True)
            at_median = bundle.shared.factors(inputs, j, functions, _median(inputs, j))
            scales[term_of_entry[entries]] *= at_median[function_of_entry, 0]

    merged_indices, merged_term = np.unique(indices, axis=0, return_inverse=True)
    coefficients = np.zeros((len(merged_indices), bundle.matrix.shape[1]))
    np.add.at(coefficients, merged_term.ravel(), bundle.matrix * scales[:, None])
    return _ReducedSeries(merged_indices, coefficients)


def _cell_positions(shape: Shape, cells: np.ndarray) -> list[float] | None:
    """Return where a curve's cells lie on its axis, from 0 to 1. None means that they are evenly spaced."""
    if not is_curve(shape):
        return None
    labels = np.asarray(shape[0].labels, float)
    if not np.ptp(labels):
        return None
    return _rounded((labels[cells] - labels.min()) / np.ptp(labels), 4)


def _shown_cells(sizes: tuple[int, ...]) -> np.ndarray:
    """Return the indices of the cells to draw, as ``(rows, columns)``. Only an array with two axes has several rows."""
    cells = np.arange(math.prod(sizes)).reshape(sizes).squeeze()
    if cells.ndim == 2:
        rows, columns = cells.shape
        return cells[:: math.ceil(rows / _MOST_MAP_SIDE), :: math.ceil(columns / _MOST_MAP_SIDE)]
    return cells.reshape(1, -1)[:, :: math.ceil(cells.size / _MOST_CURVE_CELLS)]


def _rounded(values: np.ndarray, digits: int = 8) -> list[Any]:
    """Return nested lists for JSON, rounded to significant digits, with None for what is not finite."""
    if values.ndim > 1:
        return [_rounded(row, digits) for row in values]
    return [float(f"{value:.{digits}g}") if math.isfinite(value) else None for value in values.tolist()]


def _copula_form(inputs: Inputs, moving: list[int]) -> np.ndarray:
    """Return the moving inputs' part of ``inv(R) - I``, where ``R`` is the correlation matrix of the normal scores.

    The Gaussian copula's density is proportional to ``exp(-z' (inv(R) - I) z / 2)``. So the page can tell from this
    quadratic form when the correlations make a point unlikely.
    """
    assert inputs.copula is not None
    columns = inputs.copula.with_blocks(np.array(moving))
    blocks = [block for block in inputs.copula.among(columns) if block.rows is None]
    identity = np.eye(len(columns))
    factor = couple(blocks, np.eye(len(columns)))
    form = np.linalg.inv(factor.T @ factor) - identity
    positions = np.searchsorted(columns, moving)
    return form[np.ix_(positions, positions)]


def _slider(bundle: Bundle, inputs: Inputs, j: int, indices: np.ndarray) -> dict[str, Any]:
    """Return the data of one slider. ``indices`` says which function of input ``j`` each term has."""
    stops = _stops(inputs, j)
    functions, rows = np.unique(np.append(0, indices), return_inverse=True)  # the constant always comes first
    table = np.ones((len(functions), len(stops)))
    if len(functions) > 1:
        table[1:] = bundle.shared.factors(inputs, j, functions[1:], stops)
    scores = scores_of(inputs.marginals[j].probability(stops))
    return {
        "labels": [stop if isinstance(stop, str) else f"{stop:.6g}" for stop in inputs.shown(j, stops).tolist()],
        "start": int(np.abs(stops - _median(inputs, j)).argmin()),
        "scores": _rounded(np.clip(scores, -_LARGEST_SCORE, _LARGEST_SCORE), 3),
        "table": table.astype(int).tolist() if np.all(np.abs(table) == 1) else _rounded(table),
        "rows": rows[1:].tolist(),
    }


def _page_data(inputs: Inputs, output: Output, shape: Shape, cells: np.ndarray, moving: list[int]) -> dict[str, Any]:
    """Return what ``sliders.js`` reads. If there are too many terms, the smallest are dropped and count as error."""
    bundle = output.series
    reduced = _reduced(bundle, inputs, moving)
    loadings = bundle.loadings[:, cells.ravel()]  # (components, cells)

    # A term's size is its root mean square over the cells. The triangular factor of the loadings gives the same norms
    # as they do, without an array of terms by cells. Sizes are in units of the largest loading, against overflow.
    unit = np.abs(loadings).max() or 1.0
    triangle = np.linalg.qr(loadings.T / unit, "r")
    sizes = np.linalg.norm(reduced.coefficients @ np.transpose(triangle), axis=1) / math.sqrt(cells.size)
    most_terms = min(_MOST_TERMS, _MOST_COEFFICIENTS // len(loadings))
    kept, dropped = np.split(np.argsort(-sizes), [most_terms])

    cell_errors = output.evidence.errors[~np.isnan(bundle.offset)]
    fit_error = float(np.hypot.reduce(cell_errors)) / math.sqrt(len(cell_errors))
    if bundle.link and bundle.link.kind == "logistic":  # a probability moves at most a quarter as far as its log-odds
        sizes = sizes / 4
    [error] = _rounded(np.hypot([fit_error], unit * np.linalg.norm(sizes[dropped])), 2)

    indices_by_slider = zip(moving, reduced.indices[kept].T, strict=True)
    return {
        "sliders": [_slider(bundle, inputs, j, indices) for j, indices in indices_by_slider],
        "coefficients": _rounded(reduced.coefficients[kept]),
        "loadings": _rounded(loadings),
        "offset": _rounded(bundle.offset[cells.ravel()], 17),
        "link": bundle.link.kind if bundle.link else None,
        "rows": len(cells),
        "places": _cell_positions(shape, cells.ravel()),
        "error": error,
        "tension": _rounded(_copula_form(inputs, moving), 4) if inputs.copula else None,
    }


def sliders(surrogate: Surrogate) -> list[str]:
    """Return the section with sliders for a surrogate of one output. It is empty if no input can have one."""
    inputs, fit = contents(surrogate)
    [output] = fit.outputs
    # In decoupled coordinates, one correlated input moves the others of its block too.
    coupled = inputs.copula.members.tolist() if inputs.copula and output.series.shared.decoupled else []
    moving = [j for j in used_inputs(surrogate) if j not in coupled][:_MOST_SLIDERS]
    if not moving:
        return []
    cells = _shown_cells(fit.layout.sizes(output.name))
    data = _page_data(inputs, output, fit.layout.arrays.get(output.name, ()), cells, moving)

    widgets = [
        element("label", f'{tag("span", inputs.names[j])}<input type="range">{tag("output", "")}') for j in moving
    ]
    prediction = f"{tag('span', output.name)}: {tag('strong', '')} {tag('small', '')}"
    widgets.append(element("p", prediction, aria_live="polite"))
    if cells.size > 1:
        widgets.append(tag("canvas", "", width=800, height=300))
    warning = "The correlations make this point unlikely, so the prediction is a guess."
    widgets.append(tag("p", warning, class_="warning", hidden=""))
    as_json = json.dumps(data, separators=(",", ":")).replace("<", r"\u003c")  # so that no label can end the script
    widgets.append(element("script", as_json, type="application/json"))

    parts = [tag("h3", "Try it")]
    if len(moving) < inputs.dim:
        parts.append(tag("p", "The other inputs are at their medians."))
    return [*parts, element("div", "".join(widgets), class_="sliders")]
