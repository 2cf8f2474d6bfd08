"""From a fit to a file: drop terms, lower, check against the series, print."""

import importlib
import math
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._answers.fit import Fit
from .._errors import ArgumentTypeError, DistnetError, real_number, warn
from .._files.output_files import write_together
from .._kernels.one_point import run
from .._kernels.walsh.nets import points_between
from .._kernels.walsh.spread import spread_net
from .._moved import public
from .._problem.copula import couple, scores_of, unit_of
from .._problem.inputs import Inputs
from .._series.bundle import Bundle
from .._series.lowered.lowering import lower
from .._series.lowered.point import packed
from .._series.lowered.steps import Lowered
from .._series.series import ROUND_OFF
from .description import described
from .pruning import pruned

_FORMATS = {".c": "c", ".py": "python", ".fmu": "fmu", ".onnx": "onnx", ".xlsx": "xlsx"}
_MOST_TERMS = 1 << 22  # every term becomes text, so more give files of hundreds of megabytes
_SAMPLE = 1 << 13  # points at which the error of dropped terms is estimated, where no formula gives it
_CHECKS = 64  # points at which an export is compared with the series
_AGREEMENT = 1e-11  # of the standard deviation; a larger difference is more than round-off


@public
@dataclass(frozen=True, repr=False)
class Exported:
    """What `Surrogate.export` wrote. As a path, it is the first file.

    ``added_error`` is the root mean square of the dropped terms over the standard deviation, for the worst output.
    """

    paths: tuple[Path, ...]
    terms: int
    added_error: float

    def __fspath__(self) -> str:
        return str(self.paths[0])

    def __repr__(self) -> str:
        added = f" Dropping the others adds an error of {self.added_error:.2e} of the standard deviation."
        return f"Wrote {' and '.join(map(str, self.paths))}, with {self.terms:,} terms.{added * bool(self.added_error)}"


def _sample(inputs: Inputs, count: int) -> np.ndarray:
    scores = scores_of(points_between(spread_net(0, (4, 0), inputs.dim), 0, count))
    return inputs.from_unit(unit_of(couple(inputs.copula.blocks if inputs.copula else [], scores)))


def _difference(inputs: Inputs, fit: Fit, series: list[Bundle], program: Lowered) -> float:
    """The largest between the program and the series, over the standard deviation, beyond the values' last digits."""
    points = inputs.as_points(dict(zip(inputs.names, inputs.shown_points(_sample(inputs, _CHECKS)).T, strict=True)))
    places = points.copy()
    for j, levels in inputs.worded.items():
        places[:, j] = levels.place(points[:, j])
    whole, real = packed(program)
    sums = np.empty((len(points), len(program.means)))
    if not all(run(whole, real, point, out, False) for point, out in zip(places, sums, strict=True)):
        return math.inf
    largest = 0.0
    for output, bundle, cells in zip(fit.outputs, series, program.outputs, strict=True):
        expected = bundle.values(inputs, points)
        values = sums[:, cells.own] if cells.loadings is None else sums[:, cells.own] @ cells.loadings + cells.offset
        if cells.link:
            values = cells.link.probability(values)
        excess = np.nan_to_num(np.abs(values - expected) - 4 * ROUND_OFF * np.abs(expected))
        deviation = np.nanmax([0, *output.deviations, *np.nan_to_num(expected).std(axis=0)])
        largest = max(largest, excess.max() / (deviation or 1))
    return float(largest)


def _kept_series(inputs: Inputs, fit: Fit, tolerance: float | None) -> tuple[list[Bundle], list[float]]:
    """Return each output's series without the terms that the tolerance drops, and the error that this adds."""
    if tolerance is None:
        return [output.series for output in fit.outputs], [0.0] * len(fit.outputs)
    allowed = real_number("tolerance", tolerance, 0, 1, "[)")
    points = _sample(inputs, _SAMPLE if any(output.stand_in for output in fit.outputs) else 1)
    pairs = [pruned(inputs, output, allowed, points, by_cell=fit.layout.has_loose_columns) for output in fit.outputs]
    return [series for series, _ in pairs], [error for _, error in pairs]


def export(
    inputs: Inputs, fit: Fit, path: str | os.PathLike[str], tolerance: float | None, overwrite: bool
) -> Exported:
    """Write the fit in the format that the path's ending names. `Surrogate.export` explains the arguments."""
    if not isinstance(path, str | os.PathLike):
        raise ArgumentTypeError(f"path must be a file's name, such as 'beam.c'; got {path!r}.")
    path = Path(path)
    if path.suffix.lower() not in _FORMATS:
        raise DistnetError(f"The file's ending chooses the format: {', '.join(_FORMATS)}. Got {path.name!r}.")
    printer = importlib.import_module(f".{_FORMATS[path.suffix.lower()]}", __package__)
    if hasattr(printer, "check"):
        printer.check(path)

    kept, added_errors = _kept_series(inputs, fit, tolerance)
    count = sum(np.count_nonzero(bundle.matrix) for bundle in kept)
    if count > _MOST_TERMS:
        raise DistnetError(f"An export may have {_MOST_TERMS:,} terms, not {count:,}. A tolerance drops the smallest.")
    program = lower(inputs, kept)
    difference = _difference(inputs, fit, kept, program)
    note = (
        f"At {_CHECKS} points, its arithmetic and distnet's differ by up to {difference:.1e} of the standard deviation."
    )

    contents = printer.files(described(inputs, fit, program, added_errors, [note]), path)
    write_together(contents, overwrite=overwrite)
    if difference > _AGREEMENT:
        warn([f"{path.name} is not exact. {note}"])
    return Exported(tuple(contents), len(program.terms), max(added_errors))
