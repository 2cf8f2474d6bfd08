"""Calling a user's model, and making sense of what it returns."""

import contextlib
import os
import re
import signal
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._errors import ArgumentTypeError, DistnetError, ModelError, listing
from .._problem.names import check_names
from .arguments import Arguments

MAX_OUTPUTS = 1024
_FOLDER = os.path.dirname(__file__)


class PointError(Exception):
    """A call failed. If the model raised in this process, its exception is the cause."""

    details = ""  # the traceback, from another process
    from_outside = False  # a signal ended the call that need not have come from the model
    spoils_process = False  # something of the call may still be running

    @property
    def reason(self) -> str:
        return str(self.args[0])


def death(who: str, code: int) -> PointError:
    """For an exit code as `subprocess` gives it."""
    if code >= 0:
        return PointError(f"{who} ended with exit code {code}")
    name = next((each.name for each in signal.Signals if each == -code), f"signal {-code}")
    meaning = "perhaps for lack of memory" if name == "SIGKILL" else signal.strsignal(-code)
    error = PointError(f"{who} was killed by {name} ({meaning})")
    error.from_outside = name in ("SIGKILL", "SIGTERM", "SIGHUP", "SIGINT")
    return error


def timed_out(seconds: float) -> PointError:
    return PointError(f"it timed out after {seconds:.3g} s")


def _in_words(error: BaseException) -> str:
    frames = [each for each in traceback.extract_tb(error.__traceback__) if not each.filename.startswith(_FOLDER)]
    place = f" (in {frames[-1].name}, {frames[-1].filename} line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{place}"


@dataclass(frozen=True)
class Model:
    function: Callable[[np.ndarray], Any]
    vectorized: bool = True
    output_names: tuple[str, ...] | None = None  # for the columns of an array
    arguments: Arguments = field(default_factory=Arguments)
    suggested_names: tuple[str, ...] = ()  # for those columns, if there are as many

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise ArgumentTypeError(f"The model must be a function of an (n, inputs) array; got {self.function!r}.")

    def evaluate(self, points: np.ndarray, outputs: list[str] | None) -> tuple[list[str], np.ndarray]:
        """The output names and the ``(n, outputs)`` values of one call, which may overwrite ``points``.

        A one-point model takes one point a call. ``outputs`` are the names known from earlier calls.
        """
        try:
            returned = self.arguments.call(self.function, points, self.vectorized)
        except PointError:
            raise
        except (Exception, SystemExit) as error:
            raise PointError(_in_words(error)) from error
        if returned is None:
            raise PointError("it returned None")
        count = len(points)
        expected = outputs or (list(self.output_names) if self.output_names else None)
        returned = self._by_label(returned, count, expected)
        if hasattr(returned, "columns") or (hasattr(returned, "keys") and not hasattr(returned, "ndim")):
            names = _output_names([str(key) for key in returned])
            columns = [self._matrix(returned[key], count, 1, f" for {key!r}") for key in returned]
            if any(column.shape[1] != 1 for column in columns):
                raise ModelError(f"Each entry of the model's dict must have shape ({count},), one value a point.")
            values = np.hstack(columns)
            if expected and sorted(names) == sorted(expected):
                return expected, values[:, [names.index(name) for name in expected]]
        else:
            values = self._matrix(returned, count, len(expected) if expected else None)
            names = list(self.output_names or default_names(values.shape[1]))
            if len(self.suggested_names) == len(names) and not self.output_names and outputs != names:
                names = list(self.suggested_names)
            if expected and count == 1 and values.size == 1 and not np.isfinite(values[0, 0]):
                return expected, np.full((1, len(expected)), np.nan)  # one NaN fails all the outputs
            if len(names) != values.shape[1]:
                raise ModelError(f"The model returned {values.shape[1]} outputs, but the job names {len(names)}.")
        if expected and names != expected:
            raise ModelError(
                f"The model returned the outputs ({listing(names)}) where ({listing(expected)}) were expected. "
                "It must return the same outputs, in the same shape, at every point."
            )
        return names, values

    def _by_label(self, returned: Any, count: int, expected: list[str] | None) -> Any:
        """A dict, where the outputs carry labels that count. Others go by position, as do columns in a tuple."""
        labels, parts = _labelled(returned, count == 1, self.function)
        if labels and (not expected or sorted(labels) == sorted(expected)):
            return dict(zip(labels, parts, strict=True))
        # Names that the labels know nothing of are new names for them.
        if labels and any(name in labels and labels.index(name) != at for at, name in enumerate(expected or ())):
            raise ModelError(f"The model labels its outputs {listing(labels)}, not {listing(expected or ())}.")
        if self.vectorized and isinstance(returned, tuple) and len(returned) != count:
            with contextlib.suppress(ValueError):
                if all(np.shape(part) in ((count,), (count, 1)) for part in returned):
                    return np.ma.column_stack(returned)
        return returned

    def _matrix(self, returned: Any, count: int, width: int | None, where: str = "") -> np.ndarray:
        if returned is None:
            return np.full((count, 1), np.nan)
        try:
            values = np.asanyarray(returned)
            if values.dtype.kind == "c":
                raise ModelError(
                    f"The model returned complex values{where}. Return the real and imaginary parts as two outputs."
                )
            if values.dtype.kind not in "biufO":
                raise TypeError(f"their type is {values.dtype}")
            values = np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else values
            values = np.asarray(values, float)
        except ModelError:
            raise
        except (TypeError, ValueError, OverflowError) as error:
            raise ModelError(f"The model must return real numbers{where} in a regular shape: {error}.") from None
        shape = values.shape
        if count == 1 and values.ndim < 2 and (not self.vectorized or values.size == width):
            values = values.reshape(1, -1)
        elif values.ndim < 2:
            values = values.reshape(-1, 1)
        if values.ndim != 2 or len(values) != count or values.size == 0:
            wanted = (
                f"It must return shape ({count},), or ({count}, outputs). For a model of one point a call, "
                "set vectorized=False."
                if self.vectorized
                else "With vectorized=False it must return one number, or one per output."
            )
            raise ModelError(f"Given {count} point(s), the model returned shape {shape}{where}. {wanted}")
        return values


def _labelled(returned: Any, single: bool, function: Any) -> tuple[list[str], list[Any]]:
    """The labels and parts of a named tuple, a record array, one point's Series, or an OpenTURNS function's result."""
    if isinstance(returned, tuple) and hasattr(returned, "_fields"):
        return list(returned._fields), list(returned)
    if names := getattr(getattr(returned, "dtype", None), "names", None):
        return list(names), [returned[name] for name in names]
    if single and getattr(returned, "ndim", 0) == 1 and hasattr(returned, "keys"):
        labels = list(returned.keys())
        return (labels, list(returned)) if all(isinstance(label, str) for label in labels) else ([], [])
    if hasattr(own := getattr(function, "__wrapped__", function), "getOutputDescription"):
        labels = list(own.getOutputDescription())
        if len(set(labels)) > 1 and not all(re.fullmatch(r"y\d+", label) for label in labels):
            return labels, list(np.reshape(returned, (-1, len(labels))).T)
    return [], []


def default_names(count: int) -> list[str]:
    return _output_names(["y"] if count == 1 else [f"y{number + 1}" for number in range(count)])


def _output_names(names: list[str]) -> list[str]:
    if not 1 <= len(names) <= MAX_OUTPUTS:
        raise ModelError(f"The model returned {len(names):,} outputs; it may have from 1 to {MAX_OUTPUTS:,}.")
    try:
        return check_names("output", names)
    except DistnetError as error:
        raise ModelError(str(error)) from None
