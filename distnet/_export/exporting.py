"""The steps of an export that all formats share.

Small terms are dropped, and the series is lowered to a straight-line program. That program is checked against the
series at a few points, and then the format's module prints it.

To *lower* a series is to write it as a list of simple steps and sums of products. An output's series is a `Bundle`, and
its elements, the *cells*, are ``offset + sums @ loadings``. The *link* of a yes-or-no output then makes a probability
of its sum.
"""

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
from .._moved import public
from .._problem.inputs import Inputs
from .._series.bundle import Bundle
from .._series.lowered.lowering import lower
from .._series.lowered.point import packed
from .._series.lowered.steps import Lowered
from .._series.series import ROUND_OFF
from .description import described, size_in_words
from .pruning import PrunedSeries, pruned
from .samples import even_sample, widened_sample

# The module that prints each format, by the file's ending.
_FORMATS = {".c": "c", ".py": "python", ".fmu": "fmu", ".onnx": "onnx", ".xlsx": "xlsx"}
_MOST_TERMS = 1 << 22  # every term becomes text, so more give files of hundreds of megabytes
_PRUNING_POINTS = 1 << 13  # points at which the error of dropped terms is estimated, where no formula gives it
_CHECK_POINTS = 64  # points at which an export is compared with the series
_AGREEMENT = 1e-11  # of the standard deviation; a larger difference is more than round-off


@public
@dataclass(frozen=True, repr=False)
class Exported:
    """What `Surrogate.export` wrote. Used as a path, it stands for the first file.

    Attributes
    ----------
    paths : tuple of pathlib.Path
        The files that were written. A C file is followed by its header.
    terms : int
        The number of terms in the exported series.
    added_error : float
        The root mean square of the change that the tolerance makes, over the standard deviation, for the worst
        output. It is 0 if no tolerance was given.
    weights : int
        The number of weights in the series' directions. It is 0 for a series without directions.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import distnet
    >>> method = distnet.Adaptive(32, effort="quick")
    >>> surrogate = distnet.approximate(lambda x: x[:, 0] + x[:, 1] ** 2, 2, method, seed=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     exported = surrogate.export(pathlib.Path(folder, "beam.c"))
    >>> [path.name for path in exported.paths]
    ['beam.c', 'beam.h']
    """

    paths: tuple[Path, ...]
    terms: int
    added_error: float
    weights: int = 0

    def __fspath__(self) -> str:
        return str(self.paths[0])

    def __repr__(self) -> str:
        text = f"Wrote {' and '.join(map(str, self.paths))}, with {size_in_words(self.terms, self.weights)}."
        if self.added_error:
            text += f" Dropping the others adds an error of {self.added_error:.2e} of the standard deviation."
        return text


def _largest_difference(inputs: Inputs, fit: Fit, series: list[Bundle], program: Lowered) -> float:
    """Return the largest difference between the program and the series, as a share of the standard deviation.

    Round-off in the values' last digits does not count. The result is infinite if the program refuses a point.
    """
    # The points are read as a user's would be, with categories by name, so that they pass the same checks.
    columns = inputs.shown_points(even_sample(inputs, _CHECK_POINTS).points).T
    points = inputs.as_points(dict(zip(inputs.names, columns, strict=True)))
    arguments = points.copy()  # the program takes a category as its index
    for j, levels in inputs.categorical.items():
        arguments[:, j] = levels.place(points[:, j])

    integers, reals = packed(program)
    sums = np.empty((len(points), len(program.means)))
    for point, point_sums in zip(arguments, sums, strict=True):
        if not run(integers, reals, point, point_sums, gradient=False):
            return math.inf

    largest = 0.0
    for output, bundle, cells in zip(fit.outputs, series, program.outputs, strict=True):
        expected = bundle.values(inputs, points)
        values = sums[:, cells.sums]
        if cells.loadings is not None:
            values = values @ cells.loadings + cells.offset
        if cells.link:
            values = cells.link.probability(values)
        excess = np.nan_to_num(np.abs(values - expected) - 4 * ROUND_OFF * np.abs(expected))
        deviation = np.nanmax([0, *output.deviations, *np.nan_to_num(expected).std(axis=0)])
        largest = max(largest, excess.max() / (deviation or 1))
    return float(largest)


def _pruned_outputs(inputs: Inputs, fit: Fit, tolerance: float | None) -> list[PrunedSeries]:
    """Return each output's series without the terms that the tolerance drops, and the error that this adds."""
    if tolerance is None:
        return [PrunedSeries(output.series, 0.0) for output in fit.outputs]
    allowed = real_number("tolerance", tolerance, 0, 1, "[)")
    needs_points = any(output.stand_in for output in fit.outputs)  # whose terms are not orthonormal
    even = even_sample(inputs, _PRUNING_POINTS if needs_points else 1)
    by_cell = fit.layout.has_loose_columns  # the columns of a plain array may have different units
    outputs = []
    for output in fit.outputs:
        sample = widened_sample(inputs, output.series.shared, _PRUNING_POINTS) or even
        outputs.append(pruned(inputs, output, allowed, sample, by_cell=by_cell))
    return outputs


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

    outputs = _pruned_outputs(inputs, fit, tolerance)
    kept = [output.series for output in outputs]
    added_errors = [output.added_error for output in outputs]
    count = sum(np.count_nonzero(bundle.matrix) for bundle in kept)
    if count > _MOST_TERMS:
        raise DistnetError(f"An export may have {_MOST_TERMS:,} terms, not {count:,}. A tolerance drops the smallest.")
    program = lower(inputs, kept)
    listed_weights = sum(len(step.weights) for step in program.directions.values())  # zeros become text too
    if count + listed_weights > _MOST_TERMS:
        raise DistnetError(
            f"An export may have {_MOST_TERMS:,} terms and weights of directions, not {count + listed_weights:,}. "
            "A tolerance drops the smallest."
        )
    difference = _largest_difference(inputs, fit, kept, program)
    note = (
        f"At {_CHECK_POINTS} points, its arithmetic and distnet's differ "
        f"by up to {difference:.1e} of the standard deviation."
    )

    contents = printer.files(described(inputs, fit, program, added_errors, [note]), path)
    write_together(contents, overwrite=overwrite)
    if difference > _AGREEMENT:
        warn([f"{path.name} is not exact. {note}"])
    return Exported(tuple(contents), len(program.terms), max(added_errors), program.weight_count)
