"""A surrogate in a few lines."""

import numpy as np

from .._answers.arrays import ArrayOutput
from .._answers.fit import Fit, Output
from .._errors import listing
from .._problem.inputs import Inputs

_SHOWN = 12  # outputs


def span(values: np.ndarray, digits: int) -> str:
    return f"{np.nanmin(values):.{digits}g} to {np.nanmax(values):.{digits}g}"


def _lines(output: Output | ArrayOutput, fit: Fit) -> str:
    accuracy, what = output.accuracy, f"{output.series.terms.size:,} {output.series.basis} terms"
    if isinstance(output, ArrayOutput):
        bundle, layout = output.series, fit.layout
        name = f"y1 to y{layout.width}" if layout.columns else output.name
        axes = " by ".join(
            f"{axis.size:,}{f' ({axis.name})' if axis.name else ''}" for axis in layout.arrays[output.name]
        )
        masked = f", {count:,} masked" if (count := int(np.isnan(bundle.offset).sum())) else ""
        count = len(bundle.loadings)
        what = f"{axes} cells{masked}, {count} component{'s' * (count != 1)} of {what}\n   "
        moments = f"mean {span(bundle.mean, 6)}, standard deviation {span(bundle.deviation, 4)}"
    else:
        name, what = output.name, what + ","
        moments = f"mean {output.series.mean:.6g}, standard deviation {output.series.variance**0.5:.4g}"
    low, high = accuracy.error * accuracy.low_factor, accuracy.error * accuracy.high_factor
    return (
        f"  {name}: {what} {moments}\n"
        f"    error {accuracy.error:.2e} (95%: {low:.2e} to {high:.2e}), "
        f"{accuracy.error_over_std:.2e} of the standard deviation"
    )


def summary(inputs: Inputs, fit: Fit) -> str:
    failed = f", {fit.failures:,} failed" if fit.failures else ""
    lines = [f"Surrogate of {listing(inputs.names, 6)}, from {fit.evaluations:,} evaluations{failed}"]
    lines += [_lines(output, fit) for output in fit.outputs[:_SHOWN]]
    if len(fit.outputs) > _SHOWN:
        lines.append(f"  and {len(fit.outputs) - _SHOWN:,} more outputs")
    return "\n".join([*lines, *(f"  note: {note}" for note in fit.notes)])
