"""A model's named inputs."""

import functools
import warnings
from collections.abc import Iterable, Mapping, Sequence
from itertools import filterfalse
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
_FAR_SHARE = 1e-10  # of an input's probability; a polynomial in a normal score levels off a little further out
FAR_SCORE = 6.4  # the same, as a normal score


class DomainError(DistnetError):
    def __init__(self, row: int, reason: str) -> None:
        super().__init__(f"Point {row} is outside the domain: {reason}")
        self.row, self.reason = row, reason


class Inputs:
    # Also for pickles that lack them.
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
        self.names, self.marginals, self.outputs = check_names("input", names), marginals, outputs
        self.forms = dict(forms or {})
        # As in SALib, groups count only if there are several, and they join something.
        if groups and 1 < len({groups.get(name, name) for name in names}) < len(names):
            self.groups = dict(groups)
        self.dim, self.copula = len(marginals), Copula(correlation, self.names) if correlation else None
        self.low, self.high = np.array([(each.low, each.high) for each in marginals]).T.copy()
        self._shaped = [j for j, each in enumerate(marginals) if not isinstance(each, Bounds)]
        self._offset, self._width = self.low.copy(), self.high - self.low
        self._offset[self._shaped], self._width[self._shaped] = 0, 1
        self._ceiling = self.high.copy()
        self._ceiling[self._shaped] = 1
        self._rescaled = bool(np.any(self._offset != 0) or np.any(self._width != 1))
        # A bound that the user computed may be off by a rounding error.
        slack = 4 * np.finfo(float).eps * np.maximum(np.abs(self._offset), np.abs(self._offset + self._width))
        largest = np.finfo(float).max
        self._lowest, self._highest = np.maximum(self.low - slack, -largest), np.minimum(self.high + slack, largest)

    @property
    def domain(self) -> tuple[np.ndarray, np.ndarray]:
        return self._lowest, self._highest

    def with_forms(self, forms: Forms) -> "Inputs":
        return Inputs(self.names, self.marginals, self.groups, self.outputs, self.correlation, forms) if forms else self

    def to_physical(self, unit: np.ndarray) -> np.ndarray:
        """Turn independent ``(n, inputs)`` points of the open unit cube into the user's, in place."""
        return self.from_unit(self.copula.couple_unit(unit) if self.copula else unit)

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        """Each input's quantiles, in place."""
        if self._rescaled:
            unit *= self._width
            unit += self._offset
            np.minimum(unit, self._ceiling, out=unit)
        for j in self._shaped:
            unit[:, j] = self.marginals[j].quantile(np.ascontiguousarray(unit[:, j]))
        return unit

    def to_unit(self, rows: np.ndarray, used: np.ndarray) -> np.ndarray:
        """``rows`` holds one row of physical values for each of the inputs ``used``."""
        unit = (rows - self._offset[used, None]) / self._width[used, None]
        if self._shaped:
            for row in np.flatnonzero(np.isin(used, self._shaped)):
                unit[row] = self.marginals[used[row]].probability(rows[row])
        return unit

    def _tied_scores(self, points: np.ndarray, members: np.ndarray) -> np.ndarray:
        return scores_of(self.to_unit(points.T[members], members).T)

    def decoupled(self, points: np.ndarray) -> np.ndarray:
        """Points with the same marginals, without the correlation."""
        if not self.copula:
            return points
        points, members = points.copy(), self.copula.members
        scores = self.copula.decouple(self._tied_scores(points, members))
        for j in self.copula.changed:  # by way of its score, a round value might cross a Walsh function's step
            points[:, j] = self.marginals[j].quantile(unit_of(scores[:, members.searchsorted(j)]))
        return points

    @property
    def correlation(self) -> Pairs:
        return self.copula.pairs if self.copula else {}

    @functools.cached_property
    def worded(self) -> dict[int, Levels]:
        return {j: each for j, each in enumerate(self.marginals) if isinstance(each, Levels) and each.words}

    @property
    def lexicon(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """By input, the codes and their words."""
        return {j: (levels.nodes, np.array(levels.words, object)) for j, levels in self.worded.items()}

    @functools.cached_property
    def fixed(self) -> np.ndarray:
        return np.flatnonzero(self.low == self.high)

    @functools.cached_property
    def whole(self) -> frozenset[int]:
        """The inputs that take whole numbers only."""

        def is_whole(marginal: Marginal) -> bool:
            values = marginal.nodes if isinstance(marginal, Levels) else marginal.quantile(np.arange(1, 1000) / 1000)
            return bool(np.all((values == np.round(values)) & (np.abs(values) < 2**53)))

        varying = (j for j, each in enumerate(self.marginals) if each.discrete and each.low < each.high)
        return frozenset(j for j in varying if is_whole(self.marginals[j]))

    def shown(self, j: int, values: np.ndarray) -> np.ndarray:
        """An input's values as the user knows them: words for their codes."""
        levels = self.worded.get(j)
        return np.array(levels.words, object)[levels.place(values)] if levels else values

    def shown_points(self, points: np.ndarray) -> np.ndarray:
        shown = points.astype(object) if self.worded else points
        for j in self.worded:
            shown[:, j] = self.shown(j, points[:, j])
        return shown

    def by_name(self, chosen: np.ndarray, point: np.ndarray) -> dict[str, Any]:
        """Return the values of the `chosen` inputs in one point, as users see them."""
        values = self.shown_points(point[None])[0].tolist()
        return {self.names[j]: plain(values[j]) if j in self.whole else values[j] for j in chosen.tolist()}

    def codes(self, j: int, words: Iterable[Any]) -> np.ndarray:
        """Return the codes of some words of input `j`, with NaN for an unknown word."""
        return self.worded[j].codes(words)

    def _encoded(self, given: Any) -> Any:
        cells = np.array(given, object)
        if cells.ndim in (1, 2) and cells.size and (cells.shape[-1] == self.dim or self.dim == cells.ndim == 1):
            rows = cells.reshape(-1, self.dim)
            for j, levels in self.worded.items():
                if np.isnan(codes := self.codes(j, rows[:, j])).any():
                    word = rows[row := int(np.isnan(codes).argmax()), j]
                    raise DomainError(row, f"{self.names[j]} cannot be {word!r}. {suggestion(word, levels.words)}")
                rows[:, j] = codes
        return cells

    def is_one_point(self, given: Any) -> bool:
        """A flat list of one value for each input."""
        if hasattr(given, "keys") or not hasattr(given, "__len__") or getattr(given, "ndim", 1) != 1:
            return False
        widths = (self.dim, len(table_names(self.names, self.forms))) if self.forms else (self.dim,)
        return len(given) in widths and np.ndim(given[0]) == 0

    def as_points(self, given: Any, outside: Any = "refuse") -> np.ndarray:
        """A user's points as a checked ``(n, inputs)`` array. Tables are matched by column name."""
        given = by_input(self.names, self.forms, given) if self.forms else given
        given = by_name(self.names, given) if hasattr(given, "keys") else given
        given = self._encoded(given) if self.worded else given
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
        self._check_domain(points := clipped(self.marginals, points) if is_clipping(outside) else points)
        if self.copula and (note := self._against_correlation(points, self.copula)):
            warnings.warn(note, DistnetWarning, stacklevel=3)
        return points

    def outside(self, points: np.ndarray) -> np.ndarray:
        """Which coordinates are no possible value of their input."""
        wrong = ~((points >= self._lowest) & (points <= self._highest))
        for j in self._shaped:
            if not self.is_continuous(j):
                wrong[:, j] |= ~(self.marginals[j].mass(points[:, j]) > 0)
        return wrong

    @functools.cached_property
    def hairline(self) -> np.ndarray:
        """By input: it is fixed, or has the range that a table's constant column gets."""
        size = np.where(self.low == -self.high, self.high == 1e-9, np.minimum(np.abs(self.low), np.abs(self.high)))
        return np.asarray(self.high - self.low <= 3e-9 * size)

    def is_continuous(self, j: int) -> bool:
        """A measured sample counts too, since any value between its own is possible."""
        return not self.marginals[j].discrete or getattr(self.marginals[j], "is_sample", False)

    @functools.cached_property
    def usual(self) -> tuple[np.ndarray, np.ndarray]:
        """The domain, without the ends of unbounded inputs that no sample reaches."""
        low, high = self._lowest.copy(), self._highest.copy()
        for j in np.flatnonzero(np.isinf(self.high - self.low)):
            ends = self.marginals[j].quantile(np.array([_FAR_SHARE, 1 - _FAR_SHARE]))
            low[j], high[j] = np.where(np.isinf([self.low[j], self.high[j]]), ends, [low[j], high[j]])
        return low, high

    def _check_domain(self, points: np.ndarray) -> None:
        far, k = divmod(first_outside(points, *self.usual), self.dim)
        if far < len(points):
            row, j = divmod(first_outside(points, self._lowest, self._highest), self.dim)
            if row < len(points):
                span = f"a finite number in [{self.low[j]:.10g}, {self.high[j]:.10g}]"
                raise DomainError(row, f"{self.names[j]} = {float(points[row, j])!r} is not {span}.")
            note = (
                f"Point {far} is far from the data: {self.names[k]} = {points[far, k]:.10g} is next to impossible for "
                f"{self.marginals[k]}. The prediction there levels off or is a guess. Widen the input to cover it."
            )
            warnings.warn(note, DistnetWarning, stacklevel=4)
        for j in filterfalse(self.is_continuous, self._shaped if len(points) else ()):
            marginal = self.marginals[j]
            row = int(np.argmin(marginal.mass(points[:, j]) > 0))
            if not marginal.mass(points[row : row + 1, j])[0] > 0:
                raise DomainError(row, f"{self.names[j]} = {float(points[row, j])!r} is no value of {marginal}.")

    @property
    def score_reach(self) -> np.ndarray:
        """The end of a range is no further from the runs than its last percent is."""
        return np.where(np.isinf(self.high - self.low), np.inf, 2.33)

    def _against_correlation(self, points: np.ndarray, copula: Copula) -> str | None:
        reach = self.score_reach[copula.members]
        scores = np.abs(copula.decouple(np.clip(self._tied_scores(points, copula.members), -reach, reach)))
        rows, places = np.nonzero(scores > FAR_SCORE)
        if not len(rows):
            return None
        return (
            f"Point {rows[0]} is far from the data: its {self.names[copula.members[places[0]]]} is next to impossible "
            "beside the inputs that it is correlated with. The prediction there is a guess."
        )

    def describe(self) -> list[dict[str, Any]]:
        described = [
            {"name": name, **each.description, **({"group": self.groups[name]} if name in self.groups else {})}
            for name, each in zip(self.names, self.marginals, strict=True)
        ]
        for (i, j), value in self.correlation.items():
            described[j].setdefault("correlation", {})[self.names[i]] = value
        return [own | {"in_table": self.forms[j]} if j in self.forms else own for j, own in enumerate(described)]

    def difference(self, stored: list[dict[str, Any]]) -> str | None:
        """In words, the first way in which stored inputs differ from these."""
        if len(stored) != self.dim:
            return f"it has {len(stored)} inputs, not {self.dim}"
        for j, (theirs, ours) in enumerate(zip(stored, self.describe(), strict=True)):
            if theirs["name"] != ours["name"]:
                return f"its input {j + 1} is named {theirs['name']!r}, not {ours['name']!r}"
            if not is_described(self.marginals[j], theirs):
                known = "another custom distribution" if "custom" in theirs else restore_marginal(theirs)
                return f"its input {ours['name']!r} is {known}, not {self.marginals[j]}"
            old, new = (each.get("correlation", {}) for each in (theirs, ours))
            for name in (name for name in old | new if abs(old.get(name, 0) - new.get(name, 0)) > 1e-12):
                values = f"{old.get(name, 0):.12g}, not {new.get(name, 0):.12g}"
                return f"its correlation of {name!r} and {ours['name']!r} is {values}"
        return None

    def point_in_words(self, point: np.ndarray) -> str:
        values = self.shown_points(point[None])[0].tolist()
        texts = (each if isinstance(each, str) else f"{each:.10g}" for each in values)
        return listing(map("{}={}".format, self.names, texts), most=12)

    def cells(self, j: int, values: np.ndarray) -> list[Any]:
        """An input's values for a file or a program: words, whole numbers without ".0", or floats."""
        shown = self.shown(j, values).tolist()
        return list(map(plain, shown)) if self.marginals[j].discrete else shown
