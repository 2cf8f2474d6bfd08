"""What a table's columns and cells mean, where it does not say. Each guess has one note."""

import re
from typing import Any

import numpy as np
from scipy import stats

from .._data.parts import shuffled
from .._errors import listing
from .._files.numerals import last_digit_unit
from .._files.runs import Columns
from .._problem.assumed import assume_input
from .._problem.choice import Choice, Levels, plain
from .._problem.column_forms import hot_words
from .._problem.disguised import idle_cells, one_hot_groups
from .._problem.inputs import Inputs
from .._problem.marginals import Bounds, Distribution, as_marginal
from .._problem.outputs import Outputs

_ROUNDED_VALUE, _ROUNDED_BOUND = 1e-5, 1e-3  # of its size, as in six digits; and at most so much of the range
_MARKER = re.compile(r"-1|-?9{2,}(\.9+)?|-?(1|9\.9+|3\.40\d*|1\.797\d*)e\+\d+")


def with_categories(columns: Columns) -> Columns:
    """One-hot columns become one input of words."""
    names, points = columns.names, columns.points
    free = np.array([j not in columns.choices or columns.choices[j].values == (0, 1) for j in range(len(names))])
    rows = points[~np.isnan(points[:, free & (np.isnan(points).mean(axis=0) < 0.1)]).any(axis=1)]
    if not (groups := one_hot_groups(rows, names, free) if len(rows) else {}):
        return columns
    first = {group["places"][0]: name for name, group in groups.items()}
    kept = [j for j in range(len(names)) if j in first or not any(j in each["places"] for each in groups.values())]
    own, choices = points[:, kept], {kept.index(j): each for j, each in columns.choices.items() if j in kept}
    for j, name in first.items():
        words = hot_words(groups[name], points[:, groups[name]["places"]])
        choices[kept.index(j)] = choice = Choice([word for word in words if word])
        own[:, kept.index(j)] = Inputs([name], [Levels(choice)]).codes(0, [word or "" for word in words])
    told = listing(f"{each['columns'][0]} to {each['columns'][-1]} as {name!r}" for name, each in groups.items())
    note = f"One-hot columns are taken as one input of words: {told}. If they vary apart, state the inputs."
    forms = {kept.index(j): {"one_hot": groups[name]} for j, name in first.items()}
    return Columns([first.get(j, names[j]) for j in kept], own, [*columns.notes, note], choices, forms)


def with_idle_cells_filled(columns: Columns, stated: Inputs | None) -> Columns:
    """They get values that are spread like the others, from which a fit learns that the input has no effect there."""
    names, points, notes, forms = columns.names, columns.points, list(columns.notes), dict(columns.forms)
    levels = stated.worded if stated else {j: Levels(each) for j, each in columns.choices.items()}

    def shown(j: int, values: np.ndarray) -> list[Any]:
        words = levels[j].words if j in levels else ()
        return [words[place] for place in levels[j].place(values)] if words else [*map(plain, values.tolist())]

    for j, kind, idle in idle_cells(columns.points):
        known = np.sort(points[np.isfinite(points[:, j]), j])
        rows, points = np.flatnonzero(np.isin(points[:, kind], idle)), points.copy()
        order, starts = shuffled(np.nan_to_num(points[rows]), j)  # so that repeats stay repeats
        shares = (np.searchsorted(starts, np.arange(len(rows)), "right") - 0.5) / len(starts)
        points[rows[order], j] = known[(shares * len(known)).astype(int)]
        blank = {"kind": names[kind], "levels": shown(kind, idle), "filler": shown(j, known[[len(known) // 2]])[0]}
        forms[j] = {**forms.get(j, {}), "blank": blank}
        notes.append(
            f"{names[j]} is blank wherever {names[kind]} is {listing(map(repr, blank['levels']))}, and is taken to "
            "have no effect there. If those are gaps, fill them in or drop their rows."
        )
    return columns._replace(points=points, notes=notes, forms=forms)


def _rounding(bound: float, width: float, bounds: np.ndarray) -> float:
    """How far a row may lie beyond it. One of one or two digits was chosen, unless most ``bounds`` have more."""
    units = last_digit_unit(np.append(bound, bounds))
    rounded = units <= np.abs(np.append(bound, bounds)) / 100
    unit = units[0] if rounded[0] else np.median(units[1:]) if rounded[1:].mean() > 0.5 else 0.0
    return float(min(max(_ROUNDED_VALUE * abs(bound), 0.501 * unit, 1e-7 * width), _ROUNDED_BOUND * width))


def with_rounding_allowed(columns: Columns, stated: Inputs) -> tuple[Columns, Inputs]:
    """A range grows to hold the rows that miss it only by rounding. With another law, those rows move."""
    marginals, points = list(stated.marginals), columns.points
    bounds = np.array([end for end in (*stated.low, *stated.high) if np.isfinite(end)])
    for j in np.flatnonzero((stated.outside(points) & np.isfinite(points)).any(axis=0)).tolist():
        own, column = marginals[j], points[:, j]
        if isinstance(own, Levels):
            nearest = own.nodes[own.place(np.nan_to_num(column))]
            near = np.abs(column - nearest) <= _ROUNDED_VALUE / 10 * np.abs(nearest)
        else:
            width, nearest = float(np.ptp(own.quantile(np.array([1e-3, 1 - 1e-3])))), np.clip(column, own.low, own.high)
            below, above = (_rounding(end, width, bounds) if np.isfinite(end) else 0.0 for end in (own.low, own.high))
            near = (column >= own.low - below) & (column <= own.high + above)
        ends = float(column[near].min(initial=own.low)), float(column[near].max(initial=own.high))
        if isinstance(own, Bounds):
            marginals[j] = Bounds(*ends)
        elif own.description.get("scipy") in ("loguniform", "reciprocal") and ends[0] > 0:
            marginals[j] = Distribution(stats.loguniform(*ends))
        else:
            points = points.copy()
            points[near, j] = nearest[near]
    return columns._replace(points=points), Inputs(
        stated.names, marginals, stated.groups, stated.outputs, stated.correlation
    )


def assumed_inputs(columns: Columns, points: np.ndarray) -> tuple[Inputs, str]:
    names = columns.names
    marginals = [
        as_marginal(columns.choices.get(j) or assume_input(points[:, j], len(names))) for j in range(len(names))
    ]
    laws = listing((f"{name} {law}" for name, law in zip(names, marginals, strict=True)), 12)
    return Inputs(names, marginals), (
        f"No inputs were given, so the mean, variance and indices assume independent ones, like the columns: {laws}. "
        "If that is not so, state the inputs."
    )


def _looks_like_marker(values: np.ndarray, value: float, everywhere: bool) -> bool:
    """The ``values`` of one output have it, far from the rest. ``everywhere`` means in all of several outputs too."""
    rest, count = values[values != value], int(np.sum(values == value))
    if 2 * count > len(values) or 2 * len(np.unique(rest[:1000])) < len(rest[:1000]):  # a plateau, or steps
        return False
    distance, usual = float(np.abs(rest - value).min() / np.ptp(rest)), bool(_MARKER.fullmatch(f"{value:.7g}"))
    if usual or everywhere:
        return distance > (0.5 if count > 1 else 10) or (usual and count > 1 and value < 0 <= rest.min())
    return value != 0 and count > 1 and distance > 10


def marker_notes(values: np.ndarray, outputs: Outputs) -> list[str]:
    """On values that may stand for a failed run. In an array, such a value fills the whole of it."""
    found: dict[float, dict[str, int]] = {}
    values = values[np.isfinite(values).any(axis=1)]
    alike = (values == values[:, :1]).all(axis=1) & (values.shape[1] > 1)
    for name, cells in outputs.cells.items():
        own = values[:, (cells.start + cells.stop) // 2]
        for value in {own[np.isfinite(own)].min(initial=np.inf), own[np.isfinite(own)].max(initial=-np.inf)} - {
            np.inf,
            -np.inf,
        }:
            rows = own == value
            everywhere = bool(alike[rows].all()) and (value != 0 or len(outputs.names) > 1)
            if (values[rows, cells] == value).all() and _looks_like_marker(own[np.isfinite(own)], value, everywhere):
                found.setdefault(float(value), {})[name] = int(rows.sum())
    return [
        f"{listing(own)} is {value:.10g} in {max(own.values()):,} of the rows, far from all others, and is fitted "
        f"as it stands. If that marks a failed run, give failure_value={value:.10g} or --failure-value {value:.10g}."
        for value, own in list(found.items())[:2]
    ]
