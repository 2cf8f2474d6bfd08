"""Sobol' indices of several outputs, and of the cells of a curve or field."""

# Properties here give what `IndexRanges` declares as attributes, and only reads.
# mypy: disable-error-code="override"

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._emulators.series.accuracy import ROUND_OFF
from .._emulators.series.output import Output, RunCounts
from .._emulators.series.shares import ShareError, unseen_share, worst_turn
from .._errors import DistnetError
from .._kernels.terms import Terms
from .._markup import as_html, tag
from .._problem.outputs import Outputs
from .._series.bundle import Bundle
from .._series.totals import supports_of
from .fit import Fit
from .groups import Grouping, merged
from .labelled import axes_of, dataset, indices_dataset
from .sobol import IndexRanges, SobolIndices, indices_from, sobol_indices

_MOST_ENTRIES = 1 << 28  # cells times inputs
_PRINTED = 4  # outputs


def cell_shares(bundle: Bundle, terms: Terms, places: Sequence[int], alone: bool) -> np.ndarray:
    """``(cells, places)``: the first-order or the total indices of these inputs of the ``terms``."""
    whole = np.where(bundle.deviation <= ROUND_OFF * np.abs(bundle.mean), np.inf, bundle.deviation)
    shares, owners, used = np.zeros((len(whole), len(places))), terms.owners, set(terms.inputs.tolist())
    shares[np.isnan(whole)] = np.nan
    for n, j in enumerate(places):
        if j in used:
            rows = owners[terms.inputs == j]
            shares[:, n] = (bundle.norms(rows[terms.lengths[rows] == 1] if alone else rows) / whole) ** 2
    return np.minimum(shares, 1, out=shares)


def check_listable(cells: int, inputs: int) -> None:
    if cells * inputs > _MOST_ENTRIES:
        raise DistnetError(
            f"{cells:,} cells have too many indices to list for {inputs:,} inputs. Use sobol().aggregate, put the "
            "inputs in groups, or choose a cell."
        )


class ByName(dict[str, Any], ABC):
    """Answers by output, which show themselves under headings."""

    @abstractmethod
    def _sections(self) -> dict[str, Any]: ...

    def _by_output(self, aggregate: Any) -> dict[str, Any]:
        if len(self) > _PRINTED:
            return {f"All {len(self):,} outputs together:\n": aggregate}
        return {f"{name}: ": each for name, each in self.items()}

    def __repr__(self) -> str:
        return "\n\n".join(f"{heading}{each}" for heading, each in self._sections().items())

    def _repr_html_(self) -> str:
        return "".join(tag("p", heading) + as_html(each) for heading, each in self._sections().items())


class CellIndices(ByName, IndexRanges):
    """The indices of one curve or field. `first_order` and `total_order` are ``(*cells, inputs)``.

    They are 0 where a cell never varies, and NaN under a mask. As a dict, this holds itself under the output's name.
    """

    def __init__(self, output: Output, layout: Outputs, groups: Grouping, runs: RunCounts) -> None:
        super().__init__({output.name: self})
        self._output = output
        self._layout = layout
        self._groups = groups
        self._runs = runs
        self._terms = merged(output.moments.terms, groups.places)
        self._sizes = layout.sizes(output.name)
        self.names = tuple(groups.names)

    @functools.cached_property
    def aggregate(self) -> SobolIndices:
        """Of all cells, weighted by their variance."""
        bundle = self._output.moments
        accuracy = self._output.accuracy
        evidence = self._output.evidence
        loadings = bundle.loadings if evidence.widths is None else bundle.loadings * evidence.weights
        unit = max(loadings.max(initial=0), -loadings.min(initial=0)) or 1.0
        blocks = (block / unit for block in np.array_split(loadings, 16, axis=1))  # a field's are too large to copy
        products = sum(block @ block.T for block in blocks)
        sizes = np.sqrt(np.maximum(np.sum(bundle.matrix @ products * bundle.matrix, axis=1), 0))
        indices = indices_from(self._terms, sizes, 0.0, accuracy, self._groups, self._runs)
        return replace(indices, constant=indices.constant and not accuracy.error_over_std > 0)

    def _shares(self, alone: bool) -> np.ndarray:
        bundle, count = self._output.moments, len(self.names)
        check_listable(len(bundle.offset), count)
        return cell_shares(bundle, self._terms, range(count), alone).reshape(*self._sizes, count)

    @functools.cached_property
    def first_order(self) -> np.ndarray:
        return self._shares(alone=True)

    @functools.cached_property
    def total_order(self) -> np.ndarray:
        return self._shares(alone=False)

    @property
    def unexplained(self) -> np.ndarray:
        return np.minimum(self._output.by_cell.error_over_std**2, 1).reshape(self._sizes)

    @property
    def _angle(self) -> np.ndarray:
        return worst_turn(self._output.by_cell).reshape(*self._sizes, 1)

    @property
    def _unseen(self) -> float:
        return unseen_share(self._runs.good)

    @property
    def _fixed(self) -> tuple[int, ...]:
        return self._groups.fixed

    @property
    def _share_error(self) -> ShareError:
        share_error = ShareError.of(self._output.by_cell, self._runs.telling)
        return share_error._replace(error=share_error.error.reshape(*self._sizes, 1))

    def to_xarray(self) -> Any:
        """A Dataset of both indices, their bounds and their intervals. Needs the xarray extra."""
        return indices_dataset(self, axes_of(self._layout, self._output.name))

    def each_cell(self) -> Iterator[SobolIndices]:
        """Yield the indices of each cell as those of a number. A masked cell's are NaN."""
        bundle = self._output.moments
        supports, support_of_term = supports_of(self._terms)
        for cell, mean in enumerate(bundle.mean.tolist()):
            unit = bundle.deviation[cell] if bundle.deviation[cell] > 0 else 1.0  # squares must not overflow
            coefficients = np.where(self._terms.varying, bundle.matrix @ (bundle.loadings[:, cell] / unit), 0)
            sizes = unit * np.sqrt(np.bincount(support_of_term, coefficients**2))
            indices = indices_from(
                supports, sizes, abs(mean), self._output.assessment.at(cell), self._groups, self._runs
            )
            blank = np.full(len(self.names), np.nan)
            yield replace(indices, first_order=blank, total_order=blank) if math.isnan(mean) else indices

    def _sections(self) -> dict[str, Any]:
        name, count = self._output.name, math.prod(self._sizes)
        along = f" along {span.in_words()}" if (span := self._layout.curves.get(name)) else ""
        return {f"All {count:,} cells of {name}{along}, weighted by variance:\n": self.aggregate}


class IndicesByName(ByName):
    """The indices of each output. Their arrays are here too: stacked if all outputs are numbers, else in a dict."""

    def __init__(self, entries: dict[str, Any], weights: np.ndarray, axis: dict[str, Any]) -> None:
        """``weights`` are for the outputs' deviations."""
        super().__init__(entries)
        self._weights, self._axis = weights, axis
        self._stacks = all(isinstance(each, SobolIndices) for each in entries.values())
        self.names: tuple[str, ...] = next(iter(entries.values())).names

    def _each(self, field: str) -> Any:
        found = {name: getattr(each, field) for name, each in self.items()}
        return np.array(list(found.values())) if self._stacks else found

    first_order = property(lambda self: self._each("first_order"))
    total_order = property(lambda self: self._each("total_order"))
    first_order_bounds = property(lambda self: self._each("first_order_bounds"))
    total_order_bounds = property(lambda self: self._each("total_order_bounds"))
    first_order_interval = property(lambda self: self._each("first_order_interval"))
    total_order_interval = property(lambda self: self._each("total_order_interval"))
    unexplained = property(lambda self: self._each("unexplained"))

    @functools.cached_property
    def aggregate(self) -> SobolIndices:
        """The columns of a plain array count by their variance, and other outputs alike."""
        weights = np.nan_to_num(self._weights)
        return SobolIndices.pooled([each.aggregate for each in self.values()], (weights / (weights.max() or 1)) ** 2)

    def to_xarray(self) -> Any:
        """A Dataset. Where shapes differ, each variable's name begins with its output's. Needs the xarray extra."""
        if self._stacks:
            return indices_dataset(self, self._axis)
        return dataset({f"{name}_{key}": own for name, each in self.items() for key, own in each.to_xarray().items()})

    def _sections(self) -> dict[str, Any]:
        return self._by_output(self.aggregate)


def indices_of(fit: Fit, groups: Grouping) -> SobolIndices | CellIndices | IndicesByName:
    """Return the Sobol' indices in the form that users get for this fit's outputs."""
    layout = fit.layout
    if layout.columns:
        [columns] = fit.outputs
        cells = CellIndices(columns, layout, groups, fit.runs).each_cell()
        axis = {"output": layout.known_names} if layout.has_loose_columns else axes_of(layout, "y")
        return IndicesByName(dict(zip(layout.known_names, cells, strict=True)), columns.moments.deviation, axis)
    by_name = {
        output.name: CellIndices(output, layout, groups, fit.runs)
        if output.name in layout.arrays
        else sobol_indices(output.moments.cell(0), output.accuracy, groups, fit.runs)
        for output in fit.outputs
    }
    if len(by_name) == 1:
        return by_name[layout.names[0]]
    return IndicesByName(by_name, fit.weights, {"output": list(by_name)})
