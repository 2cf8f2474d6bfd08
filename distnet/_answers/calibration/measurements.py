"""Reading a user's data into `Measurements`: one flat list of values, each with its place, experiment and noise.

A series is the data of one output. An experiment is one setting of the inputs that the data give, such as a dose.
The entry point is `measurements_of`.
"""

import functools
import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._errors import DistnetError, listing, suggestion
from ..._problem.inputs import DomainError, Inputs
from ..._problem.names import position_of
from ..._problem.outputs import Outputs
from ..._problem.row_numbers import names_written_index
from .data_table import DataTable, data_table
from .given_data import GivenData, MeasuredOutput, check_noise, columns_of, gap_marker, is_by_output, is_curve_data
from .headings import axis_columns
from .index_steps import is_pandas_series, steps_in_index
from .places import cells_at, on_axis
from .stated_noise import joined_noise, noise_covariance
from .written_values import StatedNoise, as_cells, as_readings

# The most distinct settings. Each costs a prediction at every point that the sampler visits.
MOST_EXPERIMENTS = 1000
# Until the true values are roughly known, relative noise refers to at least this share of an output's median size.
_LEAST_LEVEL = 0.1
# A marker for gaps may have been stored in single precision.
_MARKER_PRECISION = 1e-7
# The fewest values in which a correlation between neighbouring residuals is looked for.
_FEWEST_IN_A_STREAK = 12
# A correlation below so many standard errors is put down to chance.
_STREAK_SIGNIFICANCE = 3.5


class Screening(NamedTuple):
    """What a first, robust fit has shown. The arrays are by value."""

    expected: np.ndarray  # the prediction
    levels: np.ndarray  # the size of the true value, to which relative noise refers
    floors: np.ndarray  # the level at which estimated noise is half relative, in variance; infinite if it is constant
    is_stray: np.ndarray


@dataclass(frozen=True, eq=False)
class Measurements:
    """All measured values in one row, output by output."""

    series: list[MeasuredOutput]
    set_inputs: np.ndarray  # the indices of the inputs that the data set
    settings: np.ndarray  # (experiments, set inputs), each once
    experiments: np.ndarray  # by value, its row of `settings`
    unknown_inputs: np.ndarray  # the indices of the inputs to calibrate
    noise: np.ndarray  # the absolute part of the standard deviations, NaN where unknown; or a covariance matrix
    relative: np.ndarray  # by value, the stated relative part
    discrepancy: bool
    notes: list[str]  # on how the data were read
    screening: Screening | None = None

    @functools.cached_property
    def reported(self) -> np.ndarray:
        """The values as the user gave them, of which some may be detection limits."""
        return np.concatenate([series.values for series in self.series])

    @functools.cached_property
    def sides(self) -> np.ndarray:
        """By value, -1 if the truth is only known to be below it, 1 if above, and otherwise 0."""
        return np.concatenate([series.sides for series in self.series])

    @property
    def is_limit(self) -> np.ndarray:
        """By value, whether it is censored: only a detection limit is known."""
        return np.asarray(self.sides != 0)

    @property
    def is_stray(self) -> np.ndarray:
        """By value, whether it is left out."""
        return self.screening.is_stray if self.screening else np.zeros(len(self.sides), bool)

    @property
    def is_exact(self) -> np.ndarray:
        """By value, whether it counts as a number: it is neither a detection limit nor a stray value."""
        return np.asarray(~self.is_limit & ~self.is_stray)

    @property
    def values(self) -> np.ndarray:
        """What a matching run should give. After screening, predictions replace stray values and the limits passed."""
        if not self.screening:
            return self.reported
        is_beyond = self.sides * (self.screening.expected - self.reported) > 0
        return np.where(self.is_stray | is_beyond, self.screening.expected, self.reported)

    @property
    def noise_shape(self) -> np.ndarray:
        """By value, the estimated noise over that of its output's median value. It is 1 where that is constant."""
        shape = np.ones(len(self.sides))
        for span in self.spans:
            if self.screening and np.isfinite(self.screening.floors[span.start]):
                deviations = np.hypot(self.screening.floors[span], self.screening.levels[span])
                shape[span] = deviations / np.median(deviations)
        return shape

    @property
    def spans(self) -> list[slice]:
        """For each series, its slice of the flat list of values."""
        ends = np.cumsum([len(series.values) for series in self.series]).tolist()
        return [slice(end - len(series.values), end) for series, end in zip(self.series, ends, strict=True)]

    @property
    def absolute_deviations(self) -> np.ndarray:
        """By value, the absolute part of the stated standard deviation, or NaN."""
        return self.noise if self.noise.ndim == 1 else np.sqrt(self.noise.diagonal())

    @property
    def deviations(self) -> np.ndarray:
        """By value, the whole stated standard deviation, or NaN."""
        if self.screening:
            return np.asarray(np.hypot(self.absolute_deviations, self.relative * self.screening.levels))
        levels = np.abs(self.reported)
        for span in self.spans:
            typical_level = np.median(levels[span]) or levels[span].max() or 1
            levels[span] = np.maximum(levels[span], _LEAST_LEVEL * typical_level)
        return np.asarray(np.hypot(self.absolute_deviations, self.relative * levels))

    @property
    def intervals(self) -> np.ndarray:
        """By value, between which two steps of its curve it lies."""
        return np.concatenate([series.places.bends.intervals for series in self.series])

    @property
    def constant_settings(self) -> dict[int, float]:
        """By number, the inputs that the data set to one value in all experiments."""
        columns = zip(self.set_inputs.tolist(), self.settings.T, strict=True)
        return {j: float(column[0]) for j, column in columns if not np.ptp(column)}

    def streak_correlation(self, number: int, residuals: np.ndarray) -> float:
        """Return the correlation between neighbouring `residuals` of one series, or 0 if it may be chance."""
        span = self.spans[number]
        keys = np.hstack([self.settings[self.experiments[span]], self.series[number].places.positions])
        if not keys.size:
            return 0.0
        order = np.lexsort(keys.T[::-1])
        ordered = residuals[span][order][self.is_exact[span][order]]
        if len(ordered) < _FEWEST_IN_A_STREAK or not ordered.any():
            return 0.0
        correlation = float(ordered[1:] @ ordered[:-1] / (ordered @ ordered))
        return correlation if correlation > _STREAK_SIGNIFICANCE / math.sqrt(len(ordered)) else 0.0

    def key(self) -> str:
        """Return a name for these data in a store, which does not depend on the form in which they were given."""
        arrays = [self.reported, self.set_inputs, self.settings[self.experiments], self.unknown_inputs, self.noise]
        arrays += [series.places.positions for series in self.series]
        arrays += [array for array in (self.relative, self.sides) if array.any()]  # released stores have keys without
        text = repr(([series.name for series in self.series], self.discrepancy)).encode()
        contents = b"".join(array.tobytes() for array in arrays)
        return "calibration " + hashlib.sha256(text + contents).hexdigest()[:16]


def inputs_to_find(inputs: Inputs, over: Sequence[str] | None, set_inputs: Sequence[int]) -> np.ndarray:
    """Return the indices of the inputs to calibrate: those named in `over`, or else all that are not fixed or set."""
    free = np.setdiff1d(np.arange(inputs.dim), [*set_inputs, *inputs.fixed])
    if over is None and len(free):
        return free
    names = [over] if isinstance(over, str) else list(over if over is not None else ())
    positions = [position_of("input", name, inputs.names) for name in names]
    chosen = np.array(list(dict.fromkeys(positions)), int)
    taken = np.setdiff1d(chosen, free)
    if len(taken):
        raise DistnetError(f"{inputs.names[taken[0]]!r} is fixed, or set by the data. Leave it out of over.")
    if not len(chosen):
        raise DistnetError("There is no input to find. Name some in over, and leave them out of the data.")
    return chosen


def settings_of(inputs: Inputs, columns: GivenData) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of the inputs that the data set, and their ``(rows, set inputs)`` values."""
    chosen = [j for j, name in enumerate(inputs.names) if name in columns]
    if not chosen:
        return np.empty(0, int), np.empty((1, 0))
    set_inputs = Inputs([inputs.names[j] for j in chosen], [inputs.marginals[j] for j in chosen])
    try:
        points = set_inputs.as_points({name: columns[name] for name in set_inputs.names})
    except DomainError as error:
        raise DistnetError(
            f"Experiment {error.row + 1} of the data lies outside the inputs: {error.reason} Leave it out, or widen "
            "that input in a new study, with these runs as existing."
        ) from None
    if len(np.unique(points, axis=0)) > MOST_EXPERIMENTS:
        raise DistnetError(
            f"The data may have {MOST_EXPERIMENTS:,} different settings. Thin them out, or average some."
        )
    return np.array(chosen), points


def _by_output(columns: GivenData, layout: Outputs, taken: Sequence[str]) -> dict[str, Any]:
    """Sort the data's columns by output, leaving out those that are `taken` as inputs or axes.

    The key None holds a bare array, which has the outputs along its last axis. The columns of a model that returns a
    plain array may be named one by one.
    """
    names = layout.names
    known = layout.known_names
    ends = {end for span in layout.curves.values() for end in span[1:]}  # outputs that the model does not return
    returned = [name for name in names if name not in ends]
    if None in columns and len(returned) == 1:
        return {returned[0]: columns[None]}
    if None in columns:
        is_curve = is_curve_data(columns[None])
        values = as_cells(columns[None].values if is_curve else columns[None])
        if is_curve or layout.arrays or values.shape[-1:] != (len(names),):
            raise DistnetError(f"The outputs are {layout.in_words()}. Give the data as a dict by these names.")
        return dict(zip(names, np.moveaxis(values, -1, 0), strict=True))
    measured = {key: column for key, column in columns.items() if key not in taken}
    if layout.columns and measured and measured.keys() <= set(known):
        cells = np.broadcast_arrays(*(as_cells(measured.get(name, np.nan)) for name in known))
        return {"y": np.stack(cells, axis=-1)}
    unknown = [key for key in measured if key not in names]
    if unknown:
        raise DistnetError(
            f"The data have {unknown[0]!r}, which is no output, input or axis. "
            f"{suggestion(unknown[0], [*known, *taken])}"
        )
    return {name: measured[name] for name in names if name in measured}


def _axes_in_xarray(name: str, given: Any, layout: Outputs) -> dict[str, Any] | None:
    """Return the labels that a DataArray gives for the axes of the output `name`, which are its last dimensions."""
    axis_names = layout.axis_names(name)
    labelled = [dim for dim in given.dims[-len(axis_names) :] if dim in given.coords]
    if len(axis_names) == 1 and labelled:
        steps = steps_in_index(given.coords[labelled[0]].to_index(), layout, name)
        return None if steps is None else {axis_names[0]: steps}
    if labelled == axis_names:
        grids = np.meshgrid(*(given.coords[dim].values for dim in labelled), indexing="ij")
        return dict(zip(labelled, grids, strict=True))
    return None


def _values_and_axes(name: str, given: Any, layout: Outputs, axes: Mapping[str, Any]) -> tuple[Any, Mapping[str, Any]]:
    """Split one output's data into values and labels by axis. The data bring the labels, or `axes` has them."""
    axis_names = layout.axis_names(name)
    if name in layout.curves and layout.curves[name].axis in axes:
        axes = {axis_names[0]: axes[layout.curves[name].axis]}
    if is_curve_data(given):
        return given.values, {next(iter(axis_names), ""): given.axis}
    if axis_names and hasattr(given, "dims"):
        given = given.transpose(..., *(axis for axis in axis_names if axis in given.dims))
        is_placed = axes.keys() >= set(axis_names) and given.dims[-1:] != tuple(axis_names[-1:])
        if is_placed:
            return given, axes
        return given, _axes_in_xarray(name, given, layout) or axes
    if is_pandas_series(given) and len(axis_names) == 1:
        # Beside a column of steps, only an index that is named like the axis has a say.
        if axis_names[0] in axes and given.index.name != axis_names[0]:
            return given, axes
        steps = steps_in_index(given.index, layout, name)
        return given, axes if steps is None else {axis_names[0]: steps}
    if is_pandas_series(given) and given.index.name and not names_written_index(str(given.index.name)):
        return given, {"": given.index.to_numpy()}  # steps of what is no curve, which `on_axis` refuses
    return given, axes


def _without_idle_labels(axes: Mapping[str, Any], is_given: np.ndarray) -> Mapping[str, Any]:
    """Replace the labels of a table's rows that have no value of this output by a valid one.

    Such a row may have any label, such as a time past the curve's end, which must not be refused.
    """
    if is_given.ndim != 1 or is_given.all() or not is_given.any():
        return axes
    rows = np.where(is_given, np.arange(len(is_given)), is_given.argmax())
    return {key: np.asarray(labels)[rows] if np.shape(labels) == rows.shape else labels for key, labels in axes.items()}


def _series(
    name: str, given: Any, layout: Outputs, axes: Mapping[str, Any], rows: int, marker: float
) -> MeasuredOutput:
    """Place the data of one output. `rows` is 0 unless the data set inputs row by row. `marker` stands for a gap."""
    sizes = layout.sizes(name)
    axis_names = layout.axis_names(name)
    given, axes = _values_and_axes(name, given, layout, axes)
    values, sides = as_readings(f"The data of {name!r}", given)
    is_marker = (np.abs(values - marker) <= _MARKER_PRECISION * abs(marker)) & (sides == 0)
    is_given = np.asarray(~np.isnan(values) & ~is_marker)
    axes = _without_idle_labels(axes, is_given)
    if "" in axes or (sizes and axes.keys() >= set(axis_names)):
        places, shape = on_axis(layout, name, axes, values.shape)
    else:
        places = cells_at(layout, name)
        shape = sizes
    leading = values.shape[: values.ndim - len(shape)]
    if values.shape[len(leading) :] != shape or len(leading) > 1:
        hint = " On other steps than the model's, give distnet.Curve(axis, values)." if len(sizes) == 1 else ""
        raise DistnetError(
            f"The data of {name!r} have the shape {values.shape}, and one prediction has {shape}. Give that shape, "
            f"with NaN where nothing was measured.{hint}"
        )
    if rows and values.shape[:1] != (rows,):
        raise DistnetError(f"The data set the inputs in {rows:,} rows, but {name!r} has the shape {values.shape}.")
    flat_indices = np.flatnonzero(is_given)
    by_row = flat_indices // (values.size // rows) if rows else 0 * flat_indices
    places = places.take(flat_indices % int(np.prod(shape)))
    return MeasuredOutput(name, is_given, values[is_given], sides[is_given], by_row, places)


def _without_repeats(name: str, given: Any, settings: np.ndarray) -> Any:
    """Blank the repeats of a scalar output in a table with a row for each step of a curve. It was measured once."""
    if np.ndim(given) != 1 or len(settings) not in (1, len(given)):
        return given
    values, sides = as_readings(f"The data of {name!r}", given)
    rows = np.column_stack([np.broadcast_to(settings, (len(values), settings.shape[1])), values, sides])
    first_rows = np.unique(rows, axis=0, return_index=True)[1]
    return np.where(np.isin(np.arange(len(values)), first_rows), as_cells(given), np.nan)


def _noise_by_output(all_series: list[MeasuredOutput], noise: Any, layout: Outputs) -> dict[str, Any]:
    """Split the argument `noise`, which is no covariance matrix, among the outputs that it speaks of."""
    names = [series.name for series in all_series]
    if is_by_output(noise):
        by_output = _by_output(columns_of(noise), layout, ())
    elif len(names) > 1 and not layout.arrays and np.shape(noise)[-1:] == (len(names),) and not is_curve_data(noise):
        by_output = dict(zip(names, np.moveaxis(as_cells(noise), -1, 0), strict=True))
    else:
        by_output = dict.fromkeys(names, noise)
    return {name: stated for name, stated in by_output.items() if stated is not None}


def _stated_noise(
    all_series: list[MeasuredOutput], noise: Any, table: DataTable, layout: Outputs
) -> tuple[StatedNoise, list[str]]:
    """Return the noise of all values, and notes. The argument `noise` overrules the table's columns of it."""
    shape: tuple[int, ...] = () if is_by_output(noise) else np.shape(noise)
    data_shapes = [series.has_value.shape for series in all_series]
    if None in table.columns and len(all_series) > 1:
        data_shapes.append((*data_shapes[0], len(layout.names)))
    is_square = len(shape) == 2 and shape[0] == shape[1] and shape not in data_shapes
    covariance = noise_covariance(all_series, noise) if is_square else None

    in_columns = _by_output(table.noise, layout, ())
    if covariance is None:
        in_argument = _noise_by_output(all_series, noise, layout)
        stated = joined_noise(all_series, in_columns | in_argument)
        overruled = [name for name in in_columns if name in in_argument]
    else:
        stated = StatedNoise(covariance, np.zeros(len(covariance)))
        overruled = list(in_columns)
    if not overruled:
        return stated, []
    return stated, [
        f"The data's column with the noise of {listing(map(repr, overruled))} is not used, since noise is given too."
    ]


def measurements_of(
    inputs: Inputs,
    layout: Outputs,
    data: object,
    noise: object,
    over: Sequence[str] | None,
    discrepancy: bool,
    failure_value: float | None = None,
) -> Measurements:
    """Read the arguments of `Surrogate.calibrate`. Plain columns count as one output, also if the fit has several."""
    layout = layout.as_curve()
    check_noise(noise)
    marker = gap_marker(failure_value)
    table = data_table(columns_of(data), inputs, layout)
    columns = table.columns

    set_inputs, settings = settings_of(inputs, {key: columns[key] for key in columns if key not in layout.names})
    rows = len(settings) if len(settings) > 1 else 0
    axis_names = axis_columns(layout)
    axes = {key: columns[key] for key in axis_names if key in columns}
    by_output = _by_output(columns, layout, [*(inputs.names[j] for j in set_inputs), *axis_names])
    for name in by_output:
        if axes and name not in layout.arrays:
            by_output[name] = _without_repeats(name, by_output[name], settings)
    all_series = [_series(name, given, layout, axes, rows, marker) for name, given in by_output.items()]
    measured = [series for series in all_series if len(series.values)]
    if not measured:
        raise DistnetError(f"The data have no value of any output. The outputs are {listing(layout.known_names)}.")

    stated, noise_notes = _stated_noise(all_series, noise, table, layout)
    row_by_value = np.concatenate([series.rows for series in measured])
    settings, experiments = np.unique(settings[row_by_value], axis=0, return_inverse=True)
    return Measurements(
        series=measured,
        set_inputs=set_inputs,
        settings=settings,
        experiments=experiments.ravel(),
        unknown_inputs=inputs_to_find(inputs, over, set_inputs.tolist()),
        noise=stated.absolute,
        relative=np.nan_to_num(stated.relative),
        discrepancy=discrepancy,
        notes=table.notes + noise_notes,
    )
