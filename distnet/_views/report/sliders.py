"""Sliders for the leading inputs. The page gets the series as it is with all other inputs at their medians.

Each slider has fixed stops, and a table of its input's functions at them, so the page needs to know no basis.
"""

import json
import math
from typing import Any

import numpy as np

from ..._api.surrogate import Surrogate, contents
from ..._markup import element, tag
from ..._problem.choice import Levels
from ..._problem.copula import couple, scores_of
from ..._problem.inputs import Inputs
from ..._problem.marginals import Bounds
from ..._problem.outputs import Shape
from ..._problem.results import is_curve
from ..._series.bundle import Bundle
from ..influence import used_inputs

_SLIDERS, _STOPS, _MOST_LEVELS = 6, 41, 256
_MOST_TERMS, _MOST_COEFFICIENTS = 4000, 40_000
_CURVE_CELLS, _MAP_SIDE = 400, 40


def _median(inputs: Inputs, j: int) -> np.ndarray:
    return inputs.marginals[j].quantile(np.array([0.5]))


def _stops(inputs: Inputs, j: int) -> np.ndarray:
    marginal = inputs.marginals[j]
    if isinstance(marginal, Levels) and len(marginal.nodes) <= _MOST_LEVELS:
        return marginal.nodes
    margin = 0 if isinstance(marginal, Bounds) else 0.005
    return np.unique(marginal.quantile(np.linspace(margin, 1 - margin, _STOPS)))


def _held(bundle: Bundle, inputs: Inputs, moving: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The terms' indices in the ``moving`` inputs, and their coefficients by component."""
    terms, owners = bundle.terms, bundle.terms.owners
    indices, scales = np.zeros((terms.size, len(moving)), np.int64), np.ones(terms.size)
    order = np.argsort(terms.inputs, kind="stable")
    starts = np.searchsorted(terms.inputs[order], bundle.used)
    for j, entries in zip(bundle.used.tolist(), np.split(order, starts[1:]), strict=True):
        if j in moving:
            indices[owners[entries], moving.index(j)] = terms.values[entries]
        else:
            own, which = np.unique(terms.values[entries], return_inverse=True)
            scales[owners[entries]] *= bundle.shared.factors(inputs, j, own, _median(inputs, j))[which, 0]
    indices, which = np.unique(indices, axis=0, return_inverse=True)
    matrix = np.zeros((len(indices), bundle.matrix.shape[1]))
    np.add.at(matrix, which.ravel(), bundle.matrix * scales[:, None])
    return indices, matrix


def _places(shape: Shape, cells: np.ndarray) -> Any:
    """Of a curve's cells from 0 to 1, where distnet or the user has spaced them."""
    if not is_curve(shape) or not np.ptp(labels := np.asarray(shape[0].labels, float)):
        return None
    return _rounded((labels[cells] - labels.min()) / np.ptp(labels), 4)


def _shown_cells(sizes: tuple[int, ...]) -> np.ndarray:
    """As a map if there are two axes, and else in a row."""
    cells = np.arange(math.prod(sizes)).reshape(sizes).squeeze()
    if cells.ndim == 2:
        return cells[:: -(-len(cells) // _MAP_SIDE), :: -(-cells.shape[1] // _MAP_SIDE)]
    return cells.reshape(1, -1)[:, :: -(-cells.size // _CURVE_CELLS)]


def _rounded(values: np.ndarray, digits: int = 8) -> Any:
    if values.ndim > 1:
        return [_rounded(row, digits) for row in values]
    return [float(f"{each:.{digits}g}") if math.isfinite(each) else None for each in values.tolist()]


def _tension(inputs: Inputs, moving: list[int]) -> np.ndarray:
    """The quadratic form in the normal scores that says how much less likely the correlations make a point."""
    assert inputs.copula is not None
    columns = inputs.copula.with_blocks(np.array(moving))
    blocks = [each for each in inputs.copula.among(columns) if each.rows is None]
    factor, places = couple(blocks, np.eye(len(columns))), np.searchsorted(columns, moving)
    return (np.linalg.inv(factor.T @ factor) - np.eye(len(columns)))[np.ix_(places, places)]


def _slider(bundle: Bundle, inputs: Inputs, j: int, indices: np.ndarray) -> dict[str, Any]:
    stops, (own, rows) = _stops(inputs, j), np.unique(np.append(0, indices), return_inverse=True)
    table = np.ones((len(own), len(stops)))
    if len(own) > 1:
        table[1:] = bundle.shared.factors(inputs, j, own[1:], stops)
    return {
        "labels": [each if isinstance(each, str) else f"{each:.6g}" for each in inputs.shown(j, stops).tolist()],
        "start": int(np.abs(stops - _median(inputs, j)).argmin()),
        "scores": _rounded(np.clip(scores_of(inputs.marginals[j].probability(stops)), -2.6, 2.6), 3),
        "table": table.astype(int).tolist() if np.all(np.abs(table) == 1) else _rounded(table),
        "rows": rows[1:].tolist(),
    }


def sliders(surrogate: Surrogate) -> list[str]:
    """For one output. There are none if nothing moves it."""
    inputs, fit = contents(surrogate)
    [output] = fit.outputs
    bundle = output.series
    # In decoupled coordinates, one correlated input moves the others of its block too.
    tied = inputs.copula.members.tolist() if inputs.copula and bundle.shared.decoupled else []
    if not (moving := [j for j in used_inputs(surrogate) if j not in tied][:_SLIDERS]):
        return []
    indices, matrix = _held(bundle, inputs, moving)
    cells = _shown_cells(fit.layout.sizes(output.name))
    loadings = bundle.loadings[:, cells.ravel()]
    unit = np.abs(loadings).max() or 1.0
    sizes = np.linalg.norm(matrix @ np.transpose(np.linalg.qr(loadings.T / unit, "r")), axis=1) / math.sqrt(cells.size)
    kept, dropped = np.split(np.argsort(-sizes), [min(_MOST_TERMS, _MOST_COEFFICIENTS // len(loadings))])
    errors = output.evidence.errors[~np.isnan(bundle.offset)]
    error = float(np.hypot.reduce(errors)) / math.sqrt(len(errors))
    if bundle.link and bundle.link.kind == "logistic":  # a probability moves at most a quarter as far as its log-odds
        sizes = sizes / 4
    data = {
        "sliders": [_slider(bundle, inputs, j, column) for j, column in zip(moving, indices[kept].T, strict=True)],
        "coefficients": _rounded(matrix[kept]),
        "loadings": _rounded(loadings),
        "offset": _rounded(bundle.offset[cells.ravel()], 17),
        "link": bundle.link.kind if bundle.link else None,
        "rows": len(cells),
        "places": _places(fit.layout.arrays.get(output.name, ()), cells.ravel()),
        "error": _rounded(np.hypot([error], unit * np.linalg.norm(sizes[dropped])), 2)[0],
        "tension": _rounded(_tension(inputs, moving), 4) if inputs.copula else None,
    }
    controls = [
        element("label", f'{tag("span", inputs.names[j])}<input type="range">{tag("output", "")}') for j in moving
    ]
    parts = [
        *controls,
        element("p", f"{tag('span', output.name)}: {tag('strong', '')} {tag('small', '')}", aria_live="polite"),
        tag("canvas", "", width=800, height=300) if cells.size > 1 else "",
        tag(
            "p", "The correlations make this point unlikely, so the prediction is a guess.", class_="warning", hidden=""
        ),
        element("script", json.dumps(data, separators=(",", ":")).replace("<", r"\u003c"), type="application/json"),
    ]
    held = [tag("p", "The other inputs are at their medians.")] if len(moving) < inputs.dim else []
    return [tag("h3", "Try it"), *held, element("div", "".join(parts), class_="sliders")]
