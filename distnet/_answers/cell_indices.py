"""Sobol' indices of several outputs, and of the cells of a curve or field.

A `Bundle` holds an output's series as a few components, from which its elements, the *cells*, follow:
``cells = offset + components @ loadings``. The components have the terms of `bundle.shared`, and the columns of
`bundle.matrix` as coefficients.
"""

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
from .._emulators.series.ridge_anova import SampledMoments
from .._emulators.series.ridge_shares import Estimates, SampledShares, sampled_shares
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
from .sobol import IndexRanges, SamplingMargins, SobolIndices, indices_from, sobol_indices, with_sampled_shares

_MOST_ENTRIES = 1 << 28  # The most cells times inputs in an array of indices, which then takes 2 GiB.
_PRINTED = 4  # The most outputs that are printed singly. More are printed as their aggregate.
_CELL_BLOCKS = 16  # A field's loadings are too large to copy, so they are scaled in this many blocks.


def _is_constant(bundle: Bundle) -> np.ndarray:
    """Mark the cells that vary only by round-off."""
    return bundle.deviation <= ROUND_OFF * np.abs(bundle.mean)


def cell_shares(bundle: Bundle, terms: Terms, places: Sequence[int], alone: bool) -> np.ndarray:
    """Return the ``(cells, places)`` Sobol' indices of the inputs at `places`: first-order if `alone`, else total.

    The `terms` are the bundle's, with inputs possibly merged into groups. A constant cell gets 0, and a masked one NaN.
    """
    assert not isinstance(bundle.shared, SampledMoments), "such a stand-in has no shares"
    cell_std = np.where(_is_constant(bundle), np.inf, bundle.deviation)
    shares = np.zeros((len(cell_std), len(places)))
    shares[np.isnan(cell_std)] = np.nan
    owners = terms.owners
    used_inputs = set(terms.inputs.tolist())
    for column, j in enumerate(places):
        if j not in used_inputs:
            continue
        rows = owners[terms.inputs == j]
        if alone:
            rows = rows[terms.lengths[rows] == 1]
        shares[:, column] = (bundle.norms(rows) / cell_std) ** 2
    return np.minimum(shares, 1, out=shares)


def _sampled_cell_shares(moments: Bundle, sampled: SampledShares, forms: np.ndarray) -> Estimates:
    """Return the ``(cells, parts)`` shares that some forms give. A constant cell gets 0, and a masked one NaN."""
    estimates = sampled.of_cells(forms, np.where(_is_constant(moments), 0, moments.loadings))
    for array in estimates:
        array[np.isnan(moments.offset)] = np.nan
    return estimates


def cell_totals(output: Output, groups: Grouping, places: Sequence[int]) -> np.ndarray:
    """Return the ``(cells, places)`` total indices of a few groups, which even a large field can afford to list."""
    moments = output.moments
    sampled = sampled_shares(output, groups.places)
    if sampled is None:
        return cell_shares(moments, merged(moments.terms, groups.places), places, alone=False)
    return _sampled_cell_shares(moments, sampled, sampled.total_order[:, places]).shares


def check_listable(cells: int, inputs: int) -> None:
    """Refuse to build an array of indices that would be too large."""
    if cells * inputs > _MOST_ENTRIES:
        raise DistnetError(
            f"{cells:,} cells have too many indices to list for {inputs:,} inputs. Use sobol().aggregate, put the "
            "inputs in groups, or choose a cell."
        )


class ByName(dict[str, Any], ABC):
    """Answers by output, which show themselves under headings."""

    @abstractmethod
    def _sections(self) -> dict[str, Any]:
        """Return the answers to print, by heading."""

    def _by_output(self, aggregate: object) -> dict[str, Any]:
        """Return a section for each output, or only the `aggregate` if there are many."""
        if len(self) > _PRINTED:
            return {f"All {len(self):,} outputs together:\n": aggregate}
        return {f"{name}: ": answer for name, answer in self.items()}

    def __repr__(self) -> str:
        return "\n\n".join(f"{heading}{answer}" for heading, answer in self._sections().items())

    def _repr_html_(self) -> str:
        return "".join(tag("p", heading) + as_html(answer) for heading, answer in self._sections().items())


class CellIndices(ByName, IndexRanges):
    """The indices of one curve or field. `first_order` and `total_order` are ``(*cells, inputs)``.

    They are 0 where a cell never varies, and NaN under a mask. As a dict, this holds itself under the output's name.
    """

    _margins = SamplingMargins()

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
    def _gram(self) -> np.ndarray:
        """The sum of the outer products of the cells' loadings, up to a factor. Each cell has its weight."""
        bundle = self._output.moments
        evidence = self._output.evidence
        loadings = bundle.loadings if evidence.widths is None else bundle.loadings * evidence.weights
        scale = max(loadings.max(initial=0), -loadings.min(initial=0)) or 1.0  # Squares must not overflow.
        blocks = (block / scale for block in np.array_split(loadings, _CELL_BLOCKS, axis=1))
        return np.asarray(sum(block @ block.T for block in blocks))

    @functools.cached_property
    def aggregate(self) -> SobolIndices:
        """The indices of all cells together: the mean of each cell's, weighted by its variance."""
        return self._aggregate()

    def _aggregate(self) -> SobolIndices:
        bundle = self._output.moments
        accuracy = self._output.accuracy
        # Each term's size is the norm of its coefficients over all cells.
        sizes = np.sqrt(np.maximum(np.sum(bundle.matrix @ self._gram * bundle.matrix, axis=1), 0))
        indices = indices_from(self._terms, sizes, 0.0, accuracy, self._groups, self._runs)
        return replace(indices, constant=indices.constant and not accuracy.error_over_std > 0)

    def _shares(self, alone: bool) -> np.ndarray:
        bundle = self._output.moments
        count = len(self.names)
        check_listable(len(bundle.offset), count)
        return cell_shares(bundle, self._terms, range(count), alone).reshape(*self._sizes, count)

    @functools.cached_property
    def first_order(self) -> np.ndarray:
        """The share of each cell's variance that each input causes alone."""
        return self._shares(alone=True)

    @functools.cached_property
    def total_order(self) -> np.ndarray:
        """The share of each cell's variance that each input causes, with all its interactions."""
        return self._shares(alone=False)

    @property
    def unexplained(self) -> np.ndarray:
        """The share of each cell's variance that the surrogate misses."""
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
        share_error = ShareError.of(self._output.by_cell, self._runs.effective_size)
        return share_error._replace(error=share_error.error.reshape(*self._sizes, 1))

    def to_xarray(self) -> Any:
        """A Dataset of both indices, their bounds and their intervals. Needs the xarray extra."""
        return indices_dataset(self, axes_of(self._layout, self._output.name))

    def each_cell(self) -> Iterator[SobolIndices]:
        """Yield the indices of each cell as those of a scalar. A masked cell's are NaN."""
        bundle = self._output.moments
        supports, support_of_term = supports_of(self._terms)
        for cell, mean in enumerate(bundle.mean.tolist()):
            unit = bundle.deviation[cell] if bundle.deviation[cell] > 0 else 1.0  # squares must not overflow
            coefficients = np.where(self._terms.varying, bundle.matrix @ (bundle.loadings[:, cell] / unit), 0)
            sizes = unit * np.sqrt(np.bincount(support_of_term, coefficients**2))
            indices = indices_from(
                supports, sizes, abs(mean), self._output.assessment.at(cell), self._groups, self._runs
            )
            if math.isnan(mean):
                blank = np.full(len(self.names), np.nan)
                indices = replace(indices, first_order=blank, total_order=blank)
            yield indices

    def _sections(self) -> dict[str, Any]:
        name = self._output.name
        count = math.prod(self._sizes)
        span = self._layout.curves.get(name)
        along = f" along {span.in_words()}" if span else ""
        return {f"All {count:,} cells of {name}{along}, weighted by variance:\n": self.aggregate}


class SampledCellIndices(CellIndices):
    """The indices of a curve or field in directions. Its stand-in has only the moments, and the shares are sampled."""

    def __init__(
        self, output: Output, layout: Outputs, groups: Grouping, runs: RunCounts, sampled: SampledShares
    ) -> None:
        super().__init__(output, layout, groups, runs)
        self._sampled = sampled

    def _aggregate(self) -> SobolIndices:
        return with_sampled_shares(super()._aggregate(), self._sampled, self._gram)

    def _by_input(self, forms: np.ndarray) -> Estimates:
        check_listable(math.prod(self._sizes), len(self.names))
        shares, margins = _sampled_cell_shares(self._output.moments, self._sampled, forms)
        return Estimates(shares.reshape(*self._sizes, -1), margins.reshape(*self._sizes, -1))

    @functools.cached_property
    def _first(self) -> Estimates:
        return self._by_input(self._sampled.first_order)

    @functools.cached_property
    def _total(self) -> Estimates:
        return self._by_input(self._sampled.total_order)

    def _shares(self, alone: bool) -> np.ndarray:
        return (self._first if alone else self._total).shares

    @property
    def _margins(self) -> SamplingMargins:
        return SamplingMargins(self._first.margins, self._total.margins)

    def each_cell(self) -> Iterator[SobolIndices]:
        for indices, loadings in zip(super().each_cell(), self._output.moments.loadings.T, strict=True):
            if np.isnan(indices.total_order).any():  # the cell is masked
                yield indices
            else:
                scaled = loadings / (np.abs(loadings).max() or 1.0)  # squares must not overflow
                yield with_sampled_shares(indices, self._sampled, np.outer(scaled, scaled))


def _cell_indices(output: Output, fit: Fit, groups: Grouping) -> CellIndices:
    """Return the indices of an output that is an array."""
    sampled = sampled_shares(output, groups.places)
    if sampled is None:
        return CellIndices(output, fit.layout, groups, fit.runs)
    return SampledCellIndices(output, fit.layout, groups, fit.runs, sampled)


def _number_indices(output: Output, fit: Fit, groups: Grouping, with_pairs: bool) -> SobolIndices:
    """Return the indices of a scalar output."""
    indices = sobol_indices(output.moments.cell(0), output.accuracy, groups, fit.runs)
    sampled = sampled_shares(output, groups.places)
    return indices if sampled is None else with_sampled_shares(indices, sampled, np.ones((1, 1)), with_pairs=with_pairs)


class IndicesByName(ByName):
    """The indices of each output. Their arrays are here too: stacked if all outputs are numbers, else in a dict."""

    def __init__(self, entries: dict[str, Any], weights: np.ndarray, axis: dict[str, Any]) -> None:
        """Hold the indices by output. In the aggregate, each counts by the square of its entry in `weights`."""
        super().__init__(entries)
        self._weights = weights
        self._axis = axis
        self._stacks = all(isinstance(indices, SobolIndices) for indices in entries.values())
        self.names: tuple[str, ...] = next(iter(entries.values())).names

    def _gather(self, field: str) -> np.ndarray | dict[str, np.ndarray]:
        """Collect one attribute from the indices of all outputs."""
        by_output = {name: getattr(indices, field) for name, indices in self.items()}
        return np.array(list(by_output.values())) if self._stacks else by_output

    first_order = property(lambda self: self._gather("first_order"))
    total_order = property(lambda self: self._gather("total_order"))
    first_order_bounds = property(lambda self: self._gather("first_order_bounds"))
    total_order_bounds = property(lambda self: self._gather("total_order_bounds"))
    first_order_interval = property(lambda self: self._gather("first_order_interval"))
    total_order_interval = property(lambda self: self._gather("total_order_interval"))
    unexplained = property(lambda self: self._gather("unexplained"))

    @functools.cached_property
    def aggregate(self) -> SobolIndices:
        """The indices of all outputs together. A plain array's columns count by variance, and other outputs equally."""
        weights = np.nan_to_num(self._weights)
        variances = (weights / (weights.max() or 1)) ** 2
        return SobolIndices.pooled([indices.aggregate for indices in self.values()], variances)

    def to_xarray(self) -> Any:
        """A Dataset. Where shapes differ, each variable's name begins with its output's. Needs the xarray extra."""
        if self._stacks:
            return indices_dataset(self, self._axis)
        variables = {}
        for name, indices in self.items():
            for key, variable in indices.to_xarray().items():
                variables[f"{name}_{key}"] = variable
        return dataset(variables)

    def _sections(self) -> dict[str, Any]:
        return self._by_output(self.aggregate)


def indices_of(fit: Fit, groups: Grouping, *, with_pairs: bool = True) -> SobolIndices | CellIndices | IndicesByName:
    """Return the Sobol' indices in the form that users get for this fit's outputs.

    Without `with_pairs`, a scalar whose indices are sampled gets no interactions, which cost as much as all the rest.
    """
    layout = fit.layout
    if layout.columns:
        [columns] = fit.outputs
        cells = _cell_indices(columns, fit, groups).each_cell()
        axis = {"output": layout.known_names} if layout.has_loose_columns else axes_of(layout, "y")
        return IndicesByName(dict(zip(layout.known_names, cells, strict=True)), columns.moments.deviation, axis)
    by_name: dict[str, SobolIndices | CellIndices] = {}
    for output in fit.outputs:
        if output.name in layout.arrays:
            by_name[output.name] = _cell_indices(output, fit, groups)
        else:
            by_name[output.name] = _number_indices(output, fit, groups, with_pairs)
    if len(by_name) == 1:
        return by_name[layout.names[0]]
    return IndicesByName(by_name, fit.weights, {"output": list(by_name)})
