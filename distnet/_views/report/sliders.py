"""Sliders for the leading inputs. The page gets the series as it is with all other inputs at their medians.

Each slider has fixed stops, and a table of its input's functions at them, so the page needs to know no basis.
A learned direction gets such a table too, on a grid between whose nodes the page interpolates.
The script ``sliders.js`` reads that data as JSON, and evaluates the series in the browser.

A `Bundle` holds an output's series as a few components, from which its elements, the *cells*, follow:
``cells = offset + components @ loadings``. A *direction* is a weighted sum of functions of single inputs.
"""

import json
import math
from typing import Any, NamedTuple

import numpy as np

from ..._answers.leading_directions import Projection
from ..._api.surrogate import Surrogate, contents
from ..._emulators.series.output import Output, cell_rms
from ..._markup import element, tag
from ..._problem.choice import Levels
from ..._problem.copula import couple, scores_of
from ..._problem.inputs import Inputs
from ..._problem.marginals import Bounds
from ..._problem.outputs import Shape
from ..._problem.results import is_curve
from ..._series.bundle import Bundle
from ..._series.ridge import RidgeSeries, direction_inputs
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
_MOST_NODES = 512  # of a direction's grid
# That grid starts evenly spaced. An interval is then halved, up to so many times, while interpolation errs too much.
_FIRST_NODES = 17
_MOST_HALVINGS = 20
_GRID_MARGIN = 0.01  # past what the sliders can reach, so that the grid has a width even if they do not move it
# Interpolation may err by this share of the fit's error, or else by this share of the output's standard deviation.
_TOLERANCE_OF_ERROR = 0.1
_TOLERANCE_OF_DEVIATION = 1e-4


class _ReducedSeries(NamedTuple):
    """A series in the moving variables alone: the sliders' inputs, and then any directions."""

    indices: np.ndarray  # (terms, variables): which function of each variable a term has, where 0 is the constant
    coefficients: np.ndarray  # (terms, components)


class _DirectionTable(NamedTuple):
    """Some functions of one direction on a grid."""

    nodes: np.ndarray
    table: np.ndarray  # (functions, nodes), with the constant first
    error: float  # the root mean square that linear interpolation adds to the output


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
    """Fix all but the ``moving`` variables at their medians, and merge the terms that then coincide.

    Variables are numbered as in the terms. Every direction in use must be among the moving ones.
    """
    terms = bundle.terms  # sparse, with an entry for each input of each term
    term_of_entry = terms.owners
    by_input = np.argsort(terms.inputs, kind="stable")
    starts = np.searchsorted(terms.inputs[by_input], terms.used)

    indices = np.zeros((terms.size, len(moving)), np.int64)
    scales = np.ones(terms.size)  # the product of each term's fixed factors
    for j, entries in zip(terms.used.tolist(), np.split(by_input, starts[1:]), strict=True):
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


def _direction_table(
    series: RidgeSeries, number: int, functions: np.ndarray, sizes: np.ndarray, ends: np.ndarray, tolerance: float
) -> _DirectionTable:
    """Tabulate `functions` of one direction between two `ends`, finely where they bend, as at a kink or a jump.

    `sizes` says how much each function is multiplied by in the output, in the unit of the `tolerance`.
    """
    directions = direction_inputs(series.directions.count)

    def table_at(places: np.ndarray) -> np.ndarray:
        return series.profile.factors(directions, number, functions, places)

    def midpoint_errors(nodes: np.ndarray) -> np.ndarray:
        table = table_at(nodes)
        interpolated = (table[:, 1:] + table[:, :-1]) / 2
        return np.asarray(sizes @ np.abs(table_at((nodes[1:] + nodes[:-1]) / 2) - interpolated))

    nodes = np.linspace(ends[0], ends[1], _FIRST_NODES)
    errors = midpoint_errors(nodes)
    for _ in range(_MOST_HALVINGS):
        worst_first = np.argsort(-errors, kind="stable")
        halved = worst_first[: min(int(np.sum(errors > tolerance)), _MOST_NODES - len(nodes))]
        if not len(halved):
            break
        nodes = np.union1d(nodes, (nodes[halved] + nodes[halved + 1]) / 2)
        errors = midpoint_errors(nodes)
    error = math.sqrt(np.average(errors**2, weights=np.diff(nodes)))
    return _DirectionTable(nodes, np.vstack([np.ones(len(nodes)), table_at(nodes)]), error)


def _moved_sums(projection: Projection, inputs: Inputs, moving: list[int]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return all directions at the inputs' medians, and what each slider adds to them, as ``(directions, stops)``."""
    medians = inputs.from_unit(np.full((1, inputs.dim), 0.5))
    blocks = [medians]
    for j in moving:
        stops = _stops(inputs, j)
        points = np.repeat(medians, len(stops), axis=0)
        points[:, j] = stops
        blocks.append(points)
    starts = np.cumsum([len(block) for block in blocks[:-1]])
    at_medians, *by_slider = np.split(projection.sums(np.vstack(blocks)), starts, axis=1)
    return at_medians[:, 0], [sums - at_medians for sums in by_slider]


def _directions(
    projection: Projection, inputs: Inputs, moving: list[int], indices: np.ndarray, sizes: np.ndarray, tolerance: float
) -> tuple[list[dict[str, Any]], float]:
    """Return the data of the directions in use, and the error that interpolating in their tables adds.

    `indices` says which function of each direction a term has. The terms' `sizes` are in the unit of the `tolerance`.
    """
    at_medians, shifts_by_slider = _moved_sums(projection, inputs, moving)
    data = []
    errors = []
    for number, direction_indices in zip(projection.series.profile.used.tolist(), indices.T, strict=True):
        functions, rows = np.unique(np.append(0, direction_indices), return_inverse=True)
        function_sizes = np.sqrt(np.bincount(rows[1:], sizes**2, len(functions)))
        shifts = [shifts[number] for shifts in shifts_by_slider]
        reach = np.sum([[shift.min(), shift.max()] for shift in shifts], axis=0)
        ends = at_medians[number] + reach + [-_GRID_MARGIN, _GRID_MARGIN]
        if len(functions) == 1:  # all of its terms were dropped
            continue
        grid = _direction_table(projection.series, number, functions[1:], function_sizes[1:], ends, tolerance)
        errors.append(grid.error)
        data.append(
            {
                "median": float(at_medians[number]),
                "shifts": [_rounded(shift, 10) for shift in shifts],
                "nodes": _rounded(grid.nodes, 12),
                "table": _rounded(grid.table, 6),
                "rows": rows[1:].tolist(),
            }
        )
    return data, math.hypot(*errors)


def _page_data(inputs: Inputs, output: Output, shape: Shape, cells: np.ndarray, moving: list[int]) -> dict[str, Any]:
    """Return what ``sliders.js`` reads. If there are too many terms, the smallest are dropped and count as error."""
    bundle = output.series
    projection = Projection.of(bundle, inputs)
    direction_variables = (inputs.dim + projection.series.profile.used).tolist() if projection else []
    reduced = _reduced(bundle, inputs, moving + direction_variables)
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
    page_error = float(np.linalg.norm(sizes[dropped]))

    slider_indices, direction_indices = np.hsplit(reduced.indices[kept], [len(moving)])
    directions: list[dict[str, Any]] = []
    if projection:
        tolerance = np.fmax(_TOLERANCE_OF_ERROR * fit_error, _TOLERANCE_OF_DEVIATION * cell_rms(output.deviations))
        directions, grid_error = _directions(
            projection, inputs, moving, direction_indices, sizes[kept], tolerance / unit
        )
        page_error = math.hypot(page_error, grid_error)
    [error] = _rounded(np.hypot([fit_error], unit * page_error), 2)

    return {
        "sliders": [_slider(bundle, inputs, j, indices) for j, indices in zip(moving, slider_indices.T, strict=True)],
        "directions": directions,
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
