"""A table of measurements, sorted into what was set, what was measured, and the noise of that.

Inputs that were *set* differ between experiments, such as a dose. *Replicates* are repeated measurements in numbered
columns, such as ``conc_1`` and ``conc_2``. They are stacked into one column, and the other columns are repeated to
match.
"""

import difflib
import re
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._errors import DistnetError, listing, suggestion
from ..._problem.inputs import Inputs
from ..._problem.outputs import Outputs
from .given_data import GivenData, is_curve_data
from .headings import Heading, Kind, axis_columns, heading_of
from .petab_measurements import is_petab_table, widen_petab_table
from .written_values import as_cells, as_readings, is_gap

# From this similarity on, an unknown heading is a misspelling of a name that the table lacks.
_MISSPELLING = 0.8
# A column is the mean of the replicates if it is this near to that, as a share of their range, which allows rounding.
_MEAN_TOLERANCE = 0.1


class DataTable(NamedTuple):
    """Columns under the names that the model has for them."""

    columns: GivenData  # by input, axis and output
    noise: GivenData  # by output
    notes: list[str]


def _is_column(given: Any) -> bool:
    """Tell whether some data are one plain column, and neither a single value, a matrix nor a `Curve`."""
    return not is_curve_data(given) and np.ndim(given) == 1


def _holds_prose(column: object) -> bool:
    """Tell whether a column has words, and no digits."""
    texts = [str(cell) for cell in as_cells(column).flat if not is_gap(str(cell))]
    return not any(character.isdigit() for text in texts for character in text)


def _is_mean_of(column: object, replicates: Sequence[object]) -> bool:
    """Tell whether a column only sums up the replicates, and so holds no measurement of its own."""
    candidate = as_readings("The data", column).values
    table = np.ma.masked_invalid([as_readings("The data", replicate).values for replicate in replicates])
    is_near = np.abs(candidate - table.mean(axis=0)) <= _MEAN_TOLERANCE * table.ptp(axis=0)
    return len(replicates) > 1 and bool(np.ma.mean(is_near) > 0.5)


class _ColumnSorter:
    """Decides which columns of one table are used, and for what."""

    def __init__(self, columns: GivenData, inputs: Inputs, layout: Outputs) -> None:
        self._columns = columns
        self._layout = layout
        self._outputs = dict.fromkeys([*layout.names, *layout.known_names])
        self._others = [*inputs.names, *axis_columns(layout)]
        self.headings = {key: self._heading(key) for key in columns}
        for name in {heading.name for heading in self.headings.values() if heading.kind is Kind.REPLICATE}:
            self._settle_replicates(name)

    def _heading(self, key: Hashable) -> Heading:
        """Interpret a heading. A column with a model's exact name keeps others, such as ``T`` beside ``t``, from it."""
        heading = heading_of(str(key), self._outputs, self._others)
        is_remark = heading.is_noise and _holds_prose(self._columns[key])
        is_namesake = heading.kind is Kind.VALUES and heading.name != key and heading.name in self._columns
        return Heading(Kind.UNKNOWN) if is_remark or is_namesake else heading

    def keys_of(self, name: str, *kinds: Kind) -> list[Hashable]:
        """Return the keys of the columns of these kinds that belong to an input, axis or output."""
        return [key for key, heading in self.headings.items() if heading.name == name and heading.kind in kinds]

    def _lacks_axis(self, name: str) -> bool:
        """Tell whether the output is a curve or field whose steps are in no column."""
        if name in self._layout.curves and self.keys_of(self._layout.curves[name].axis, Kind.VALUES):
            return False
        return not all(self.keys_of(axis, Kind.VALUES) for axis in self._layout.axis_names(name))

    def _settle_replicates(self, name: str) -> None:
        """Decide whether an output's numbered columns are replicates, and mark the columns that are then of no use.

        They are replicates if they count up. Otherwise the numbers may be doses, or a curve's cells.
        """
        numbered = self.keys_of(name, Kind.REPLICATE)
        plain = self.keys_of(name, Kind.VALUES)
        numbers = sorted(self.headings[key].number for key in numbered)
        counts_up = numbers[0] <= 1 + len(plain) and numbers == list(range(numbers[0], numbers[0] + len(numbers)))
        are_columns = all(_is_column(self._columns[key]) for key in [*numbered, *plain])
        if not (counts_up and are_columns) or self._lacks_axis(name):
            unused = numbered
        else:
            replicates = [self._columns[key] for key in numbered]
            unused = [key for key in plain if _is_mean_of(self._columns[key], replicates)]
        self.headings.update(dict.fromkeys(unused, Heading(Kind.UNKNOWN)))

    def values(self) -> dict[str, list[Any]]:
        """Return the column of each input and axis, and the replicates of each output."""
        by_name: dict[str, list[Any]] = {}
        first_keys: dict[str, Hashable] = {}
        for key, heading in self.headings.items():
            if heading.kind is Kind.VALUES:
                first = first_keys.setdefault(heading.name, key)
                if first != key:
                    raise DistnetError(f"The columns {first!r} and {key!r} both stand for {heading.name!r}. Keep one.")
            if heading.kind in (Kind.VALUES, Kind.REPLICATE):
                by_name.setdefault(heading.name, []).append(self._columns[key])
        return by_name

    def noise(self, measured: Sequence[str]) -> GivenData:
        """Return the standard deviations of those `measured` outputs that have a column of them."""
        keys: dict[str, Hashable] = {}
        for key, heading in self.headings.items():
            if not heading.is_noise or not measured:
                continue
            if not heading.name and len(measured) > 1:
                raise DistnetError(
                    f"It is unclear whose noise the column {key!r} holds. Name it after its output, as in "
                    f"'{measured[0]}_sd'."
                )
            name = heading.name or measured[0]
            is_of_mean = heading.kind is Kind.STANDARD_ERROR and bool(self.keys_of(name, Kind.REPLICATE))
            if name not in measured or is_of_mean:
                self.headings[key] = Heading(Kind.UNKNOWN)
            elif keys.setdefault(name, key) != key:
                raise DistnetError(
                    f"The columns {keys[name]!r} and {key!r} both give the noise of {name!r}. Keep one: for values "
                    "that are means, their standard error."
                )
        return {name: self._noise_column(name, key) for name, key in keys.items()}

    def _noise_column(self, name: str, key: Hashable) -> Any:
        """Return the column `key` as the noise of the output `name`.

        Under a heading such as ``sd (%)`` the numbers are percentages, unless that is the output's own unit.
        """
        units = {self.headings[value_key].unit for value_key in self.keys_of(name, Kind.VALUES, Kind.REPLICATE)}
        if self.headings[key].unit != "%" or "%" in units or "%" in name:
            return self._columns[key]
        texts = as_cells(self._columns[key]).astype(str)
        return np.vectorize(lambda text: text if is_gap(text) else f"{text.removesuffix('%')}%", [object])(texts)

    def unused(self, measured: Sequence[str]) -> list[str]:
        """Return the headings of the columns without a use. Refuse one that was probably meant to have a use."""
        known = [*self._outputs, *self._others]
        present = {heading.name for heading in self.headings.values() if not heading.is_noise}
        lacking = [name for name in known if name not in present]
        by_position = [name for name in measured if self._lacks_axis(name) and self._is_one_column(name)]
        unused = [key for key, heading in self.headings.items() if heading.kind is Kind.UNKNOWN]
        for key in unused:
            text = str(key)
            column = self._columns[key]
            refusal = f"The data have {key!r}, which is no output, input or axis."
            is_misspelt = bool(difflib.get_close_matches(text.casefold(), map(str.casefold, lacking), 1, _MISSPELLING))
            is_cell = any(re.match(rf"{re.escape(name)}\s*\[", text) for name in self._layout.arrays)
            if not measured or not _is_column(column) or is_misspelt or is_cell:
                raise DistnetError(f"{refusal} {suggestion(text, lacking if is_misspelt else known)}")
            if by_position and not _holds_prose(column):
                axis = listing(map(repr, self._layout.axis_names(by_position[0])))
                raise DistnetError(
                    f"{refusal} If it holds the steps of {by_position[0]!r}, name it {axis}, or drop it."
                )
        return [str(key) for key in unused]

    def _is_one_column(self, name: str) -> bool:
        """Tell whether an output's values run down one column, and not across a column for each cell."""
        return any(_is_column(self._columns[key]) for key in self.keys_of(name, Kind.VALUES))

    def table(self) -> DataTable:
        """Return the table with one column for each name, in which replicates follow each other."""
        by_name = self.values()
        measured = [name for name in self._outputs if name in by_name]
        noise = self.noise(measured)
        notes = []
        if unused := self.unused(measured):
            notes.append(
                f"The data have {listing(map(repr, unused))}, which is no output, input or axis, and is not used. If a "
                "column was set or measured, give it the model's name for that."
            )
        with_units = [repr(key) for key, heading in self.headings.items() if heading.unit and not heading.is_noise]
        if with_units:
            notes.append(f"The units of {listing(with_units)} are taken to be the model's. They are not converted.")

        count = max(map(len, by_name.values()), default=1)
        if count == 1:
            return DataTable({name: column for name, [column] in by_name.items()}, noise, notes)
        columns = {
            name: _end_to_end(name, replicates, count) if name in measured else _repeated(replicates[0], count)
            for name, replicates in by_name.items()
        }
        return DataTable(columns, {name: _repeated(column, count) for name, column in noise.items()}, notes)


def _repeated(column: Any, count: int) -> Any:
    """Repeat a column for each of `count` replicates. A single setting holds for all rows as it is."""
    return np.concatenate([np.asarray(column)] * count) if np.ndim(column) else column


def _end_to_end(name: str, replicates: Sequence[Any], count: int) -> np.ndarray:
    """Join an output's replicates, with gaps in place of those that it lacks to have `count`."""
    shapes = {np.shape(replicate) for replicate in replicates}
    if is_curve_data(replicates[0]) or len(shapes) > 1 or shapes == {()}:
        raise DistnetError(f"Beside columns of replicates, the data of {name!r} must be columns of the same length.")
    gaps = [np.full(shapes.pop(), np.nan, object)] * (count - len(replicates))
    return np.concatenate([*map(as_cells, replicates), *gaps])


def data_table(columns: GivenData, inputs: Inputs, layout: Outputs) -> DataTable:
    """Sort out the columns of a file, a frame or a dict. Data without names pass as they are."""
    if None in columns:
        return DataTable(columns, {}, [])
    if not is_petab_table(columns):
        return _ColumnSorter(columns, inputs, layout).table()
    wide = widen_petab_table(columns, inputs, layout)
    table = _ColumnSorter(wide.columns, inputs, layout).table()
    return DataTable(table.columns, table.noise | wide.noise, wide.notes + table.notes)
