"""The adaptive method: the design that a budget buys, and its fit."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from .._answers.arrays import ArrayOutput
from .._answers.fit import Fit, Output
from .._data.folds import TASK_ROWS, TESTED, Rows, dense_rows
from .._data.sample import InPlace, NetSample, Workspace
from .._design.method import Context, Cost, Fitted, Method
from .._design.nets import SMALL_BUDGET, design_for
from .._design.settings import MIN_BUDGET, Adaptive
from .._errors import listing
from .._fitters.sparse.race import fit_sparse
from .._kernels.walsh.spread import MOST_SPREAD_INPUTS
from .._store.design import HELD_OUT, Design

# With a tolerance, the first budget; and that from which the error figure alone is trusted to stop.
_FIRST_BUDGET, _TRUSTED_BUDGET = 32, 512
_ENOUGH_HELD_OUT = 256  # fewer serve the user better inside the fit


def _rows(context: Context, output: int, pooled: bool) -> Rows:
    """The nets' good points, and the held-out ones too if ``pooled``."""
    store, parts, start, total = context.store, [], 0, sum(context.design.net_sizes)
    dense = dense_rows(total, context.inputs.dim)
    for stream, size in context.design.streams():
        if size and (pooled or stream != HELD_OUT):
            numbers = np.arange(size)
            unit = store.unit_points(stream, numbers)
            weights = store.lean.weights(unit) if stream == HELD_OUT else np.ones(size)
            places = -1 - numbers if stream == HELD_OUT else start + numbers
            values = store.samples.values(stream, size, output)
            # The Sobol' net is the best start, until there are enough others to even out its coincidences.
            order = numbers - size if pooled and stream == 0 and context.design.spread else numbers
            # Folds come from the end. A fit can learn a net's coincidences, so only whole nets test it fairly.
            order = order + start * (not pooled and total - start - size < TESTED and total <= dense)
            parts.append((order, context.inputs.to_physical(unit), values, weights, places))
        start += size * (stream != HELD_OUT)
    order, *columns = map(np.concatenate, zip(*parts, strict=True))
    rows = Rows(*columns).take(np.argsort(order, kind="stable"))
    return rows.take(np.flatnonzero(np.isfinite(rows.values)))


class AdaptiveMethod(Method):
    def __init__(self, settings: Adaptive, beside: float = 0.0) -> None:
        """``beside`` is an error to which that of the fit will be added."""
        self._beside = beside
        self.settings: Adaptive = settings
        self.allowed_failures = settings.allow_failures

    def describe(self) -> dict[str, Any]:
        return {"method": "Adaptive", **asdict(self.settings)}

    @property
    def _mixes(self) -> bool:
        return self.settings.effort == "full" and self.settings.basis != "walsh"

    @property
    def _learns(self) -> bool:
        return self.settings.basis == "learned" or (self.settings.basis == "auto" and self._mixes)

    def fit_identity(self) -> dict[str, Any]:
        return {"basis": self.settings.basis} | ({"effort": "full"} if self._mixes else {})

    def designs(self, dim: int, stored: Design | None = None) -> list[Design]:
        """One net cannot tell apart the Walsh functions that share a cell, so a Walsh run starts on all eight."""
        budget, sobol = self.settings.budget, dim <= MOST_SPREAD_INPUTS and self.settings.basis != "walsh"
        spread = stored.spread if stored else SMALL_BUDGET * sobol
        first = _TRUSTED_BUDGET if spread is None else _FIRST_BUDGET
        halvings = max(0, (budget // first).bit_length() - 1) if self.settings.tolerance else 0
        return [design_for(budget >> shift, spread) for shift in range(halvings, -1, -1)]

    def cost(self, dim: int, design: Design, outputs: int) -> Cost:
        points = sum(design.net_sizes)
        memory = 1500 * points + min(16 * dim * points, 700 << 20)
        memory += 8 * min(dense_rows(points, dim), TASK_ROWS) ** 2 * self._mixes
        scratch = 100 * points if points > 1 << 16 else 0
        return Cost(20 * points, True, outputs * points // 4096, scratch + 10 * outputs * points, 15 * outputs, memory)

    def smaller(self, dim: int) -> Sequence[Sequence[Adaptive]]:
        halvings = range(1, (self.settings.budget // MIN_BUDGET).bit_length())
        return [[replace(self.settings, budget=self.settings.budget >> shift) for shift in halvings]]

    def remedy(self, dim: int) -> str:
        return "Use more evaluations: a larger budget on the same store reuses these. If that fails, suspect noise."

    def fit(self, context: Context, output: int) -> Fitted:
        design, basis = context.design, self.settings.basis.replace("learned", "polynomial")
        sample = NetSample(context.store, context.inputs, design.net_sizes, output)
        workspace = Workspace(context.tasks, None if isinstance(context.tasks, InPlace) else context.scratch)
        dense = self._mixes and dense_rows(sum(design.net_sizes), context.inputs.dim) > 0
        pooled = design.held_out < _ENOUGH_HELD_OUT and (dense or design.spread is not None)
        if not (dense or pooled or self._learns):
            return fit_sparse(sample, workspace, basis)
        # These load much of SciPy.
        from .._fitters.piecewise.refinement import fit_learned
        from .._selection.fitting import fit_mix

        if not (dense or pooled):
            return fit_learned(sample, workspace, basis)
        rows, seed = _rows(context, output, pooled), context.store.seed
        fitted = fit_mix(sample, rows, workspace, basis, seed, dense=dense, learn=self._learns, beside=self._beside)
        return fitted if pooled else fitted._replace(validation=None)

    def fit_several(self, context: Context, outputs: range, basis: str | None, error: float) -> list[Fitted]:
        basis = "polynomial" if basis == "learned" and not self._learns else basis
        method = AdaptiveMethod(replace(self.settings, basis=basis or self.settings.basis), error)
        if len(outputs) == 1 or sum(context.design.net_sizes) > TASK_ROWS:
            return [method.fit(context, output) for output in outputs]
        inside = replace(context, tasks=InPlace())
        return context.tasks.map("components", [partial(method.fit, inside, output) for output in outputs])

    def quick(self) -> Method:
        return AdaptiveMethod(replace(self.settings, effort="quick"))

    def _meets(self, output: Output | ArrayOutput, evaluations: int, tolerance: float) -> bool:
        """Few points may have missed a jump, so to stop on them takes a smooth fit, and all of its interval."""
        accuracy, series = output.accuracy, output.series
        if 2 * evaluations > min(self.settings.budget, _TRUSTED_BUDGET * 3 // 2):
            return accuracy.error <= tolerance
        return accuracy.error * accuracy.high_factor <= tolerance and series.basis != "walsh" and len(series.used) > 0

    def shortfall(self, fit: Fit) -> str | None:
        if self.settings.tolerance is None:
            return None
        unmet = [output for output in fit.judged if not self._meets(output, fit.evaluations, self.settings.tolerance)]
        errors = listing(f"{output.accuracy.error:.2e} for {output.name!r}" for output in unmet)
        message = (
            f"The budget of {self.settings.budget:,} ended before the tolerance of {self.settings.tolerance:g} was "
            f"met: the error is {errors}. A larger budget on the same store reuses every evaluation."
        )
        return message if unmet else None
