"""A model's named inputs: their distributions, the maps to and from the unit cube, and the checks of a user's points.

A point is a row of floats in the user's ("physical") units. A categorical input holds a float too, the *code* of its
category, as `choice.Levels` assigns it. In names, *words* are categories. Values are
*shown* when their codes are turned back into categories.

An input's *normal score* is ``ndtri(cdf(x))``. Throughout, `j` is the index of an input.
"""

import functools
import warnings
from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from .._errors import DistnetError, DistnetWarning, listing, suggestion
from .._kernels.domain import first_outside
from .choice import Levels, plain
from .clipping import clipped, is_clipping
from .column_forms import Forms, by_input, by_name, table_names
from .copula import Copula, Pairs, scores_of, unit_of
from .marginals import Bounds, Marginal, is_described, restore_marginal
from .names import check_names

MAX_INPUTS = 20_000
# The tail probability beyond which a value is far from the data. A polynomial in a normal score levels off a little
# further out.
_FAR_SHARE = 1e-10
# The same place as a normal score.
FAR_SCORE = 6.4
# A bounded input's normal score is capped at that of the 99th percentile. Its ends have infinite scores, though they
# lie close to the runs.
_BOUNDED_SCORE_REACH = 2.33
# Stored correlations that differ by no more than this are the same.
_CORRELATION_TOLERANCE = 1e-12


class DomainError(DistnetError):
    """The point in some `row` has a value that its input cannot take."""

    def __init__(self, row: int, reason: str) -> None:
        super().__init__(f"Point {row} is outside the domain: {reason}")
        self.row = row
        self.reason = reason


def _takes_whole_numbers(marginal: Marginal) -> bool:
    """Tell whether all values of a discrete marginal are integers that a float holds exactly."""
    values = marginal.nodes if isinstance(marginal, Levels) else marginal.quantile(np.arange(1, 1000) / 1000)
    return bool(np.all((values == np.round(values)) & (np.abs(values) < 2**53)))


class Inputs:
    """The joint distribution of a model's inputs: a named marginal for each, and perhaps a copula.

    `low` and `high` are the ``(inputs,)`` ends of the supports, which may be infinite. `forms` says which inputs
    their table held in another form; see `column_forms`.
    """

    # These defaults also serve older pickles, which lack the attributes.
    groups: Mapping[str, str] = MappingProxyType({})  # by input name
    outputs: list[str] | None = None  # names that came with the inputs
    copula: Copula | None = None
    forms: Forms = MappingProxyType({})

    def __init__(
        self,
        names: Sequence[Any],
        marginals: list[Marginal],
        groups: Mapping[str, str] | None = None,
        outputs: list[str] | None = None,
        correlation: Pairs | None = None,
        forms: Forms | None = None,
    ) -> None:
        self.names = check_names("input", names)
        self.marginals = marginals
        self.outputs = outputs
        self.forms = dict(forms or {})
        # As in SALib, groups count only if there are several, and they join something.
        if groups and 1 < len({groups.get(name, name) for name in names}) < len(names):
            self.groups = dict(groups)
        self.dim = len(marginals)
        self.copula = Copula(correlation, self.names) if correlation else None
        self.low, self.high = np.array([(marginal.low, marginal.high) for marginal in marginals]).T.copy()

        # One affine map, offset + width * unit, serves all uniform inputs at once. It leaves the other, "shaped"
        # inputs in the unit interval, for their own quantile functions.
        self._shaped = [j for j, marginal in enumerate(marginals) if not isinstance(marginal, Bounds)]
        self._offset = self.low.copy()
        self._offset[self._shaped] = 0
        self._width = self.high - self.low
        self._width[self._shaped] = 1
        self._ceiling = self.high.copy()
        self._ceiling[self._shaped] = 1
        self._rescaled = bool(np.any(self._offset != 0) or np.any(self._width != 1))

        # A bound that the user computed may be off by a rounding error.
        slack = 4 * np.finfo(float).eps * np.maximum(np.abs(self._offset), np.abs(self._offset + self._width))
        largest = np.finfo(float).max
        self._lowest = np.maximum(self.low - slack, -largest)
        self._highest = np.minimum(self.high + slack, largest)

    @property
    def domain(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest accepted value of each input. They are finite, and allow for round-off."""
        return self._lowest, self._highest

    def with_forms(self, forms: Forms) -> "Inputs":
        """Return these inputs with a record of the forms in which their table held them."""
        return Inputs(self.names, self.marginals, self.groups, self.outputs, self.correlation, forms) if forms else self

    def to_physical(self, unit: np.ndarray) -> np.ndarray:
        """Turn independent ``(n, inputs)`` points of the open unit cube into the user's, in place."""
        return self.from_unit(self.copula.couple_unit(unit) if self.copula else unit)

    def random_points(self, count: int) -> np.ndarray:
        """Draw ``(count, inputs)`` points in the user's units. The seed is fixed, so each call gives the same ones."""
        return self.to_physical(np.random.default_rng(0).random((count, self.dim)))

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        """Apply each input's quantile function to ``(n, inputs)`` points in place, ignoring the copula."""
        if self._rescaled:
            unit *= self._width
            unit += self._offset
            np.minimum(unit, self._ceiling, out=unit)
        for j in self._shaped:
            unit[:, j] = self.marginals[j].quantile(np.ascontiguousarray(unit[:, j]))
        return unit

    def to_unit(self, rows: np.ndarray, used: np.ndarray) -> np.ndarray:
        """Apply the distribution functions of the inputs `used` to their ``(len(used), n)`` physical values."""
        unit = (rows - self._offset[used, None]) / self._width[used, None]
        if self._shaped:
            for row in np.flatnonzero(np.isin(used, self._shaped)):
                unit[row] = self.marginals[used[row]].probability(rows[row])
        return unit

    def _tied_scores(self, points: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Return the ``(n, members)`` normal scores of some inputs at these points."""
        return scores_of(self.to_unit(points.T[members], members).T)

    def decoupled(self, points: np.ndarray) -> np.ndarray:
        """Take the stated correlation out of ``(n, inputs)`` points, keeping the marginals."""
        if not self.copula:
            return points
        points = points.copy()
        members = self.copula.members
        scores = self.copula.decouple(self._tied_scores(points, members))
        # The first member of each block stays as it is. A trip through its score would add round-off, which might
        # take a round value across a Walsh function's jump.
        for j in self.copula.changed:
            points[:, j] = self.marginals[j].quantile(unit_of(scores[:, members.searchsorted(j)]))
        return points

    @property
    def correlation(self) -> Pairs:
        """The nonzero correlations of the normal scores, by pair of inputs."""
        return self.copula.pairs if self.copula else {}

    @functools.cached_property
    def categorical(self) -> dict[int, Levels]:
        """The marginals of the categorical inputs, by index."""
        return {j: levels for j, levels in enumerate(self.marginals) if isinstance(levels, Levels) and levels.words}

    @property
    def lexicon(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """The codes and the categories of each categorical input, by index."""
        return {j: (levels.nodes, np.array(levels.words, object)) for j, levels in self.categorical.items()}

    @functools.cached_property
    def fixed(self) -> np.ndarray:
        """The indices of the inputs that take a single value."""
        return np.flatnonzero(self.low == self.high)

    @functools.cached_property
    def whole(self) -> frozenset[int]:
        """The indices of the inputs that vary, and take whole numbers only."""
        return frozenset(
            j
            for j, marginal in enumerate(self.marginals)
            if marginal.discrete and marginal.low < marginal.high and _takes_whole_numbers(marginal)
        )

    def shown(self, j: int, values: np.ndarray) -> np.ndarray:
        """Return values of input `j` as the user knows them, with categories in place of their codes."""
        levels = self.categorical.get(j)
        return np.array(levels.words, object)[levels.place(values)] if levels else values

    def shown_points(self, points: np.ndarray) -> np.ndarray:
        """Return ``(n, inputs)`` points with categories in place of their codes, as objects if there are any."""
        shown = points.astype(object) if self.categorical else points
        for j in self.categorical:
            shown[:, j] = self.shown(j, points[:, j])
        return shown

    def by_name(self, chosen: np.ndarray, point: np.ndarray) -> dict[str, Any]:
        """Return the values of the `chosen` inputs in one point, as users see them."""
        values = self.shown_points(point[None])[0].tolist()
        return {self.names[j]: plain(values[j]) if j in self.whole else values[j] for j in chosen.tolist()}

    def codes(self, j: int, words: Iterable[Any]) -> np.ndarray:
        """Return the codes of some categories of input `j`, with NaN for an unknown one."""
        return self.categorical[j].codes(words)

    def _encoded(self, given: Any) -> np.ndarray:
        """Replace the categories in a user's points by their codes. A wrong shape is left for the caller to refuse."""
        cells = np.array(given, object)
        if cells.ndim not in (1, 2) or not cells.size:
            return cells
        is_single_column = self.dim == 1 and cells.ndim == 1
        if cells.shape[-1] != self.dim and not is_single_column:
            return cells

        rows = cells.reshape(-1, self.dim)  # a view, through which the cells change
        for j, levels in self.categorical.items():
            codes = self.codes(j, rows[:, j])
            is_unknown = np.isnan(codes)
            if is_unknown.any():
                row = int(is_unknown.argmax())
                word = rows[row, j]
                raise DomainError(row, f"{self.names[j]} cannot be {word!r}. {suggestion(word, levels.words)}")
            rows[:, j] = codes
        return cells

    def is_one_point(self, given: Any) -> bool:
        """Tell whether the user gave a flat list of one value for each input, or for each column of their table."""
        if hasattr(given, "keys") or not hasattr(given, "__len__") or getattr(given, "ndim", 1) != 1:
            return False
        widths = (self.dim, len(table_names(self.names, self.forms))) if self.forms else (self.dim,)
        return len(given) in widths and np.ndim(given[0]) == 0

    def as_points(self, given: Any, outside: str = "refuse") -> np.ndarray:
        """Turn a user's points into a checked ``(n, inputs)`` array. Tables are matched by column name.

        A point outside the domain is refused, or moved to the nearest possible one if `outside` is "clip".
        """
        if self.forms:
            given = by_input(self.names, self.forms, given)
        if hasattr(given, "keys"):
            given = by_name(self.names, given)
        if self.categorical:
            given = self._encoded(given)
        try:
            if np.iscomplexobj(given):
                raise ValueError("they are complex")
            points = np.asarray(given, float)
        except (TypeError, ValueError) as error:
            raise DistnetError(f"The points must be an (n, {self.dim}) array of real numbers: {error}.") from error
        if points.ndim == 1 and self.dim in (1, len(points)):
            points = points.reshape(-1, self.dim)
        if points.ndim != 2 or points.shape[1] != self.dim:
            raise DistnetError(f"The points must have shape (n, {self.dim}), one row each; got shape {points.shape}.")

        if is_clipping(outside):
            points = clipped(self.marginals, points)
        self._check_domain(points)
        note = self._against_correlation(points, self.copula) if self.copula else None
        if note:
            warnings.warn(note, DistnetWarning, stacklevel=3)
        return points

    def outside(self, points: np.ndarray) -> np.ndarray:
        """Return the ``(n, inputs)`` mask of the coordinates that are no possible value of their input."""
        wrong = ~((points >= self._lowest) & (points <= self._highest))
        for j in self._shaped:
            if not self.is_continuous(j):
                wrong[:, j] |= ~(self.marginals[j].mass(points[:, j]) > 0)
        return wrong

    @functools.cached_property
    def hairline(self) -> np.ndarray:
        """The mask of the inputs that are fixed, or have the tiny range that `assume_input` gives a constant column."""
        # That range is x * (1 -+ 1e-9) around a constant x, and -+1e-9 around 0, for which the size is 1.
        size = np.where(self.low == -self.high, self.high == 1e-9, np.minimum(np.abs(self.low), np.abs(self.high)))
        return np.asarray(self.high - self.low <= 3e-9 * size)

    def is_continuous(self, j: int) -> bool:
        """Tell whether input `j` can take any value in its range, as one given by a measured sample can too."""
        return not self.marginals[j].discrete or getattr(self.marginals[j], "is_sample", False)

    @functools.cached_property
    def usual(self) -> tuple[np.ndarray, np.ndarray]:
        """The low and the high ends of the domain, with unbounded inputs cut at a tail probability of `_FAR_SHARE`."""
        low = self._lowest.copy()
        high = self._highest.copy()
        for j in np.flatnonzero(np.isinf(self.high - self.low)):
            far_low, far_high = self.marginals[j].quantile(np.array([_FAR_SHARE, 1 - _FAR_SHARE]))
            if np.isinf(self.low[j]):
                low[j] = far_low
            if np.isinf(self.high[j]):
                high[j] = far_high
        return low, high

    def _check_domain(self, points: np.ndarray) -> None:
        """Refuse impossible values, and warn of values in a far tail."""
        # `first_outside` gives a flat index, which is past the last row if all values are inside.
        far_row, far_input = divmod(first_outside(points, *self.usual), self.dim)
        if far_row < len(points):
            row, j = divmod(first_outside(points, self._lowest, self._highest), self.dim)
            if row < len(points):
                span = f"a finite number in [{self.low[j]:.10g}, {self.high[j]:.10g}]"
                raise DomainError(row, f"{self.names[j]} = {float(points[row, j])!r} is not {span}.")
            note = (
                f"Point {far_row} is far from the data: {self.names[far_input]} = {points[far_row, far_input]:.10g} "
                f"is next to impossible for {self.marginals[far_input]}. The prediction there levels off or is a "
                "guess. Widen the input to cover it."
            )
            warnings.warn(note, DistnetWarning, stacklevel=4)

        for j in self._shaped:
            if self.is_continuous(j) or not len(points):
                continue
            marginal = self.marginals[j]
            is_possible = marginal.mass(points[:, j]) > 0
            if not is_possible.all():
                row = int(np.argmin(is_possible))
                raise DomainError(row, f"{self.names[j]} = {float(points[row, j])!r} is no value of {marginal}.")

    @property
    def score_reach(self) -> np.ndarray:
        """The size at which each input's normal score is capped when distances from the runs are judged."""
        return np.where(np.isinf(self.high - self.low), np.inf, _BOUNDED_SCORE_REACH)

    def _against_correlation(self, points: np.ndarray, copula: Copula) -> str | None:
        """Return a warning about the first point that the correlations make next to impossible, if there is one."""
        reach = self.score_reach[copula.members]
        scores = np.clip(self._tied_scores(points, copula.members), -reach, reach)
        independent_scores = copula.decouple(scores)
        rows, places = np.nonzero(np.abs(independent_scores) > FAR_SCORE)
        if not len(rows):
            return None
        return (
            f"Point {rows[0]} is far from the data: its {self.names[copula.members[places[0]]]} is next to impossible "
            "beside the inputs that it is correlated with. The prediction there is a guess."
        )

    def describe(self) -> list[dict[str, Any]]:
        """Return the JSON entry of each input for a store. The later input of a pair holds their correlation."""
        entries = []
        for name, marginal in zip(self.names, self.marginals, strict=True):
            entry = {"name": name, **marginal.description}
            if name in self.groups:
                entry["group"] = self.groups[name]
            entries.append(entry)
        for (i, j), correlation in self.correlation.items():
            entries[j].setdefault("correlation", {})[self.names[i]] = correlation
        for j, entry in enumerate(entries):
            if j in self.forms:
                entry["in_table"] = self.forms[j]
        return entries

    def difference(self, stored: list[dict[str, Any]]) -> str | None:
        """Say in words how stored entries first differ from these inputs, or return None if they agree."""
        if len(stored) != self.dim:
            return f"it has {len(stored)} inputs, not {self.dim}"
        for j, (theirs, ours) in enumerate(zip(stored, self.describe(), strict=True)):
            if theirs["name"] != ours["name"]:
                return f"its input {j + 1} is named {theirs['name']!r}, not {ours['name']!r}"
            if not is_described(self.marginals[j], theirs):
                known = "another custom distribution" if "custom" in theirs else restore_marginal(theirs)
                return f"its input {ours['name']!r} is {known}, not {self.marginals[j]}"
            their_correlations = theirs.get("correlation", {})
            our_correlations = ours.get("correlation", {})
            for partner in their_correlations | our_correlations:
                old = their_correlations.get(partner, 0)
                new = our_correlations.get(partner, 0)
                if abs(old - new) > _CORRELATION_TOLERANCE:
                    return f"its correlation of {partner!r} and {ours['name']!r} is {old:.12g}, not {new:.12g}"
        return None

    def point_in_words(self, point: np.ndarray) -> str:
        """Write one point for a message, as in ``length=2, wood=oak``."""
        values = self.shown_points(point[None])[0].tolist()
        texts = (value if isinstance(value, str) else f"{value:.10g}" for value in values)
        return listing((f"{name}={text}" for name, text in zip(self.names, texts, strict=False)), most=12)

    def cells(self, j: int, values: np.ndarray) -> list[Any]:
        """Return values of input `j` for a file or a program: categories, whole numbers without ".0", or floats."""
        shown = self.shown(j, values).tolist()
        return list(map(plain, shown)) if self.marginals[j].discrete else shown
