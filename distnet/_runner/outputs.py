"""Fitting every output of a sampled design: numbers one by one, and arrays by their components."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._answers.arrays import ArrayOutput
from .._answers.fit import Output, heavy_tail_note
from .._design.method import Context, Method
from .._errors import DamagedError, DistnetError
from .._fitters.pca.strips import read_cells, stored_strips
from .._problem.outputs import MANY_COLUMNS, Outputs
from .._store.design import HELD_OUT
from .._store.fits import read_output, write_output
from .._store.scratch import Scratch
from .progress import Progress
from .validation import points_at, trial_of, validate, with_error_map

_PROBES, _CLEARLY, _NEGLIGIBLE = 4, 1.5, 1e-6


class Found(NamedTuple):
    key: str
    outputs: list[Output | ArrayOutput]
    shapes: Outputs | None
    settings: dict[str, Any]


class Fitting:
    """What is stored under the key already is not fitted again. ``notes`` collects what the user should hear."""

    def __init__(
        self, method: Method, context: Context, progress: Progress, key: str, failed: dict[int, np.ndarray]
    ) -> None:
        self._method, self._context, self._progress, self._key, self._failed = method, context, progress, key, failed
        self._store, self._location = context.store, context.store.location
        self.notes: list[str] = []

    def run(self, layout: Outputs) -> Found:
        if layout.arrays:
            key = self._key + "-curve" * layout.columns
            numbers = [name for name in layout.names if name not in layout.arrays]
            found = dict(zip(numbers, self._numbers_beside_arrays(key, layout, numbers), strict=True))
            arrays = {name: self._array(key, layout, name, False) for name in layout.arrays}
            return Found(key, [found.get(name) or arrays[name] for name in layout.names], layout, {})  # type: ignore[misc]
        if layout.is_plain and layout.width >= MANY_COLUMNS and not self._location.names(f"fits/{self._key}"):
            masked = not np.isfinite(read_cells(self._store, self._points, slice(0, layout.width), np.arange(1))).all()
            key, curve = f"{self._key}-columns", layout.as_curve()
            if (masked or self._method.quick()) and (shared := self._array(key, curve, "y", not masked)):
                return Found(key, [shared], curve, {})
        settings = self._method.prepare(self._context)
        outputs = [self._number(self._key, n, name, lambda: self._context, n) for n, name in enumerate(layout.names)]
        return Found(self._key, list(outputs), None, settings)

    def _stored_or(self, key: str, number: int, compute: Callable[[], Any]) -> Any:
        with contextlib.suppress(DamagedError):
            return read_output(self._location, key, number, self._context.inputs)
        output = compute()
        if output is not None and not self._location.temporary:
            write_output(self._location, key, number, output)
        return output

    def _fit_number(self, method: Method, context: Context, column: int, name: str) -> Output:
        fitted = method.fit(context, column)
        fitted = fitted._replace(series=fitted.series.without(context.inputs.fixed))
        self._progress.executor.check_stop()
        self._progress.advance("validate", total=1)
        output = validate(context, fitted, column, name)
        self._progress.advance("validate", done=1)
        return output

    def _number(self, key: str, number: int, name: str, context: Callable[[], Context], column: int) -> Output:
        def some_values() -> np.ndarray:
            own, nets = context(), [(net, size) for net, size in enumerate(self._context.design.net_sizes[:8]) if size]
            return np.concatenate([own.store.samples.values(net, min(size, 1 << 13), column) for net, size in nets])

        output: Output = self._stored_or(key, number, lambda: self._fit_number(self._method, context(), column, name))
        if output.error_map is None and self._context.design.held_out and self._context.design.spread is None:
            output = with_error_map(context(), output, column)
            write_output(self._location, key, number, output)
        self.notes += heavy_tail_note(output, some_values)
        return output

    @functools.cached_property
    def _good(self) -> dict[int, np.ndarray]:
        """By stream, with the held-out one last."""
        (held_out, *nets), nothing = self._context.design.streams(), np.empty(0, int)
        return {own: np.setdiff1d(np.arange(size), self._failed.get(own, nothing)) for own, size in (*nets, held_out)}

    @functools.cached_property
    def _points(self) -> np.ndarray:
        """The stream and the number of each good run."""
        return np.vstack([np.column_stack([np.full_like(own, stream), own]) for stream, own in self._good.items()])

    @functools.cached_property
    def _places(self) -> np.ndarray:
        sizes, (streams, numbers) = self._context.design.net_sizes, self._points.T
        return np.where(streams == HELD_OUT, -1 - numbers, np.cumsum((0, *sizes))[streams] + numbers)

    def _runs_at(self, places: Any) -> np.ndarray:
        order = np.argsort(self._places)
        return order[np.searchsorted(self._places, places, sorter=order)]

    def _points_of(self, runs: np.ndarray) -> np.ndarray:
        return points_at(self._context, self._places[runs])

    def _derived(self, label: str, values: np.ndarray) -> Context:
        """In which the method finds these ``(good runs, outputs)`` values as those of a run."""
        if self._method.describe().get("keep_coefficients"):
            raise DistnetError(
                "keep_coefficients is not for curves and fields. Run again without it; no point is lost."
            )
        design, streams = self._context.design, {}
        for stream, size in design.streams():
            streams[stream] = np.full((size, values.shape[1]), np.inf)
            streams[stream][self._good[stream]] = values[self._points[:, 0] == stream]
        name = f"{self._key}-{label}"
        store = self._store.derive(name, design, [f"{label}-{n}" for n in range(values.shape[1])], streams)
        context = replace(self._context, store=store, scratch=Scratch(store.location, name).prepare())
        self._method.prepare(context)
        return context

    def _numbers_beside_arrays(self, key: str, layout: Outputs, names: list[str]) -> list[Output]:
        @functools.cache
        def context() -> Context:
            runs = np.arange(len(self._points))
            reads = [partial(read_cells, self._store, self._points, layout.cells[name], runs) for name in names]
            return self._derived("numbers", np.hstack(self._progress.map("decompose", reads)))

        return [self._number(key, layout.names.index(name), name, context, n) for n, name in enumerate(names)]

    def _array(self, key: str, layout: Outputs, name: str, optional: bool) -> ArrayOutput | None:
        """If it is ``optional``, None where the columns are better fitted alone."""
        found = self._stored_or(key, layout.names.index(name), partial(self._fit_array, layout, name, optional))
        self.notes += heavy_tail_note(found, lambda: found.evidence.scores) if found else []
        return found  # type: ignore[no-any-return]

    def _fit_array(self, layout: Outputs, name: str, optional: bool) -> ArrayOutput | None:
        # These load much of SciPy.
        from .._fitters.pca.directions import find_directions, scores_of
        from .._fitters.pca.truncation import Component, Wave, select
        from .._selection.assembly import assemble

        tasks, runs, strips = (
            self._progress,
            len(self._points),
            stored_strips(self._store, self._points, layout.cells[name]),
        )
        directions = find_directions(strips, runs, layout.has_loose_columns, tasks)
        if optional and directions.save_little:
            return None
        label = f"array{layout.names.index(name)}"
        context = (
            self._derived(label, scores_of(strips, directions, runs, tasks)) if directions.total else self._context
        )

        def fit(wave: Wave) -> list[Component]:
            fits = self._method.fit_several(context, *wave)
            validations = (trial_of(context, fitted, number) for fitted, number in zip(fits, wave.numbers, strict=True))
            return [
                Component(a.series, b._replace(places=self._runs_at(b.places)), a.history)
                for a, b in zip(fits, validations, strict=True)
            ]

        found = assemble(name, context.inputs, strips, directions, select(directions, fit), self._points_of, tasks)
        return None if optional and self._loses_to_columns(found) else found

    def _loses_to_columns(self, found: ArrayOutput) -> bool:
        """Unrelated columns are sparser than their mixtures."""
        errors, quick, losses = found.by_cell.error_over_std, self._method.quick(), 0
        for column in ((np.arange(_PROBES) + 0.5) * len(errors) / _PROBES).astype(int).tolist():
            if quick and errors[column] > _NEGLIGIBLE:
                alone = self._fit_number(quick, self._context, column, "")
                losses += _CLEARLY * alone.accuracy.error_over_std < errors[column]
        return 2 * losses >= _PROBES
