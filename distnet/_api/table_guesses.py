"""Guesses about what a table's columns and cells mean, where the table does not say.

They cover one-hot columns, inputs that are blank because they do not apply, bounds that were rounded, the inputs'
distributions, and values that may mark failed runs. A guess that could mislead comes with a note for the user.
"""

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

# The relative error of a number that was written with six significant digits.
_ROUNDING_ERROR = 1e-5
# The least and the most that a row may lie beyond a bound by rounding, as shares of the input's range.
_LEAST_OVERSHOOT = 1e-7
_MOST_OVERSHOOT = 1e-3
# Rounding moves a number by half a unit of its last digit. This has a little more, for floating-point error.
_HALF_A_UNIT = 0.501
# The probability in each tail that the range of an unbounded input leaves out.
_TAIL = 1e-3
# A column with this share of blanks, or more, does not disqualify rows from the search for one-hot groups.
_MANY_BLANKS = 0.1
# The most inputs whose assumed distributions a note lists.
_LISTED_INPUTS = 12

# Values that programs often write for a failed run: -1, -999, 99.99, 1e+30, and the largest floats.
_CUSTOMARY_MARKER = re.compile(r"-1|-?9{2,}(\.9+)?|-?(1|9\.9+|3\.40\d*|1\.797\d*)e\+\d+")
# How far a suspected marker must lie from the other values, in multiples of their range: with further evidence for it,
# and without.
_APART = 0.5
_FAR_APART = 10
# The values that are looked at to tell whether an output has steps, which bounds the time.
_STEP_SAMPLE = 1000
# The most suspected markers that get a note.
_MOST_MARKER_NOTES = 2


def with_categories(columns: Columns) -> Columns:
    """Replace each group of one-hot columns by one categorical input, in the place of its first column."""
    names = columns.names
    points = columns.points
    may_be_hot = np.array([j not in columns.choices or columns.choices[j].values == (0, 1) for j in range(len(names))])
    is_mostly_filled = np.isnan(points).mean(axis=0) < _MANY_BLANKS
    complete_rows = points[~np.isnan(points[:, may_be_hot & is_mostly_filled]).any(axis=1)]
    groups = one_hot_groups(complete_rows, names, may_be_hot) if len(complete_rows) else {}
    if not groups:
        return columns

    group_starting_at = {group["places"][0]: name for name, group in groups.items()}
    grouped = {j for group in groups.values() for j in group["places"]}
    kept = [j for j in range(len(names)) if j in group_starting_at or j not in grouped]
    new_position = {j: position for position, j in enumerate(kept)}
    new_names = [group_starting_at.get(j, names[j]) for j in kept]
    new_points = points[:, kept]
    choices = {new_position[j]: choice for j, choice in columns.choices.items() if j in new_position}
    forms = {}
    for j, name in group_starting_at.items():
        position = new_position[j]
        categories = hot_words(groups[name], points[:, groups[name]["places"]])
        choices[position] = Choice([category for category in categories if category])
        coder = Inputs([name], [Levels(choices[position])])
        new_points[:, position] = coder.codes(0, [category or "" for category in categories])
        forms[position] = {"one_hot": groups[name]}

    merged = listing(f"{group['columns'][0]} to {group['columns'][-1]} as {name!r}" for name, group in groups.items())
    note = f"One-hot columns are taken as one input of words: {merged}. If they vary apart, state the inputs."
    return Columns(new_names, new_points, [*columns.notes, note], choices, forms)


def with_idle_cells_filled(columns: Columns, stated: Inputs | None) -> Columns:
    """Fill in an input that is blank wherever another has certain levels, as a radius is for a square section.

    The blanks get values that are spread like the column's others, from which a fit learns that the input has no
    effect there.
    """
    names = columns.names
    points = columns.points
    notes = list(columns.notes)
    forms = dict(columns.forms)
    levels = stated.categorical if stated else {j: Levels(choice) for j, choice in columns.choices.items()}

    def as_written(j: int, values: np.ndarray) -> list[Any]:
        """Return values of column j as the user knows them: categories for their codes, or else plain numbers."""
        if j in levels and levels[j].words:
            return [levels[j].words[place] for place in levels[j].place(values)]
        return [plain(value) for value in values.tolist()]

    for j, switch, idle_levels in idle_cells(columns.points):
        known = np.sort(points[np.isfinite(points[:, j]), j])
        idle_rows = np.flatnonzero(np.isin(points[:, switch], idle_levels))
        points = points.copy()
        # Each distinct point gets one quantile of the known values, so that repeated runs stay repeats.
        order, point_starts = shuffled(np.nan_to_num(points[idle_rows]), j)
        quantiles = (np.searchsorted(point_starts, np.arange(len(idle_rows)), "right") - 0.5) / len(point_starts)
        points[idle_rows[order], j] = known[(quantiles * len(known)).astype(int)]

        written_levels = as_written(switch, idle_levels)
        [median] = as_written(j, known[[len(known) // 2]])
        forms[j] = {**forms.get(j, {}), "blank": {"kind": names[switch], "levels": written_levels, "filler": median}}
        notes.append(
            f"{names[j]} is blank wherever {names[switch]} is {listing(map(repr, written_levels))}, and is taken to "
            "have no effect there. If those are gaps, fill them in or drop their rows."
        )
    return columns._replace(points=points, notes=notes, forms=forms)


def _allowed_overshoot(bound: float, width: float, all_bounds: np.ndarray) -> float:
    """Return how far rounding may put a row beyond a bound of an input whose range has this `width`.

    A bound with three or more significant digits may have been rounded. One with fewer was chosen and is exact, unless
    most of `all_bounds`, which are those of all inputs, have more.
    """
    if not np.isfinite(bound):
        return 0.0
    bounds = np.append(bound, all_bounds)
    units = last_digit_unit(bounds)
    looks_rounded = units <= np.abs(bounds) / 100
    if looks_rounded[0]:
        unit = units[0]
    elif looks_rounded[1:].mean() > 0.5:
        unit = np.median(units[1:])
    else:
        unit = 0.0
    overshoot = max(_ROUNDING_ERROR * abs(bound), _HALF_A_UNIT * unit, _LEAST_OVERSHOOT * width)
    return float(min(overshoot, _MOST_OVERSHOOT * width))


def with_rounding_allowed(columns: Columns, stated: Inputs) -> tuple[Columns, Inputs]:
    """Reconcile the stated inputs with rows that lie outside them only by rounding.

    A uniform or log-uniform range grows to hold those rows. With any other distribution, the rows move onto it.
    """
    marginals = list(stated.marginals)
    points = columns.points
    all_bounds = np.array([end for end in (*stated.low, *stated.high) if np.isfinite(end)])
    has_rows_outside = (stated.outside(points) & np.isfinite(points)).any(axis=0)
    for j in np.flatnonzero(has_rows_outside).tolist():
        marginal = marginals[j]
        column = points[:, j]
        if isinstance(marginal, Levels):
            nearest = marginal.nodes[marginal.place(np.nan_to_num(column))]
            is_near = np.abs(column - nearest) <= _ROUNDING_ERROR / 10 * np.abs(nearest)
        else:
            nearest = np.clip(column, marginal.low, marginal.high)
            width = float(np.ptp(marginal.quantile(np.array([_TAIL, 1 - _TAIL]))))
            lowest = marginal.low - _allowed_overshoot(marginal.low, width, all_bounds)
            highest = marginal.high + _allowed_overshoot(marginal.high, width, all_bounds)
            is_near = (column >= lowest) & (column <= highest)

        low = float(column[is_near].min(initial=marginal.low))
        high = float(column[is_near].max(initial=marginal.high))
        if isinstance(marginal, Bounds):
            marginals[j] = Bounds(low, high)
        elif marginal.description.get("scipy") in ("loguniform", "reciprocal") and low > 0:
            marginals[j] = Distribution(stats.loguniform(low, high))
        else:
            points = points.copy()
            points[is_near, j] = nearest[is_near]
    widened = Inputs(stated.names, marginals, stated.groups, stated.outputs, stated.correlation)
    return columns._replace(points=points), widened


def assumed_inputs(columns: Columns, points: np.ndarray) -> tuple[Inputs, str]:
    """Assume independent inputs that are distributed like the columns of `points`. Return a note that says so too."""
    names = columns.names
    marginals = [
        as_marginal(columns.choices.get(j) or assume_input(points[:, j], len(names))) for j in range(len(names))
    ]
    described = listing((f"{name} {marginal}" for name, marginal in zip(names, marginals, strict=True)), _LISTED_INPUTS)
    note = (
        "No inputs were given, so the mean, variance and indices assume independent ones, like the columns: "
        f"{described}. If that is not so, state the inputs."
    )
    return Inputs(names, marginals), note


def _looks_like_marker(values: np.ndarray, suspect: float, fills_its_rows: bool) -> bool:
    """Tell whether `suspect`, the least or greatest of one output's `values`, may stand for a failed run.

    `fills_its_rows` tells that wherever it occurs, all the other outputs and cells have it too.
    """
    others = values[values != suspect]
    count = int(np.sum(values == suspect))
    is_plateau = 2 * count > len(values)
    sample = others[:_STEP_SAMPLE]
    if is_plateau or 2 * len(np.unique(sample)) < len(sample):  # an output with few levels has real gaps between them
        return False

    distance = float(np.abs(others - suspect).min() / np.ptp(others))
    is_customary = bool(_CUSTOMARY_MARKER.fullmatch(f"{suspect:.7g}"))
    is_repeated = count > 1
    if is_customary and is_repeated and suspect < 0 <= others.min():
        return True
    if is_customary or fills_its_rows:
        return distance > (_APART if is_repeated else _FAR_APART)
    return suspect != 0 and is_repeated and distance > _FAR_APART


def marker_notes(values: np.ndarray, outputs: Outputs) -> list[str]:
    """Return notes on those of the ``(rows, cells)`` values that may stand for a failed run, such as -999.

    In a curve or field, such a value must fill all cells, so the middle cell is enough to find the suspects.
    """
    values = values[np.isfinite(values).any(axis=1)]
    is_constant_row = (values == values[:, :1]).all(axis=1) & (values.shape[1] > 1)
    row_counts: dict[float, dict[str, int]] = {}  # by marker, and then by output
    for name, cells in outputs.cells.items():
        column = values[:, (cells.start + cells.stop) // 2]
        finite = column[np.isfinite(column)]
        extremes = {finite.min(initial=np.inf), finite.max(initial=-np.inf)} - {np.inf, -np.inf}
        for suspect in extremes:
            rows = column == suspect
            # A single curve that is 0 throughout is often a real result.
            fills_its_rows = bool(is_constant_row[rows].all()) and (suspect != 0 or len(outputs.names) > 1)
            if (values[rows, cells] == suspect).all() and _looks_like_marker(finite, suspect, fills_its_rows):
                row_counts.setdefault(float(suspect), {})[name] = int(rows.sum())
    return [
        f"{listing(counts)} is {marker:.10g} in {max(counts.values()):,} of the rows, far from all others, and is "
        f"fitted as it stands. If that marks a failed run, give failure_value={marker:.10g} or "
        f"--failure-value {marker:.10g}."
        for marker, counts in list(row_counts.items())[:_MOST_MARKER_NOTES]
    ]
