"""Calling a user's model, and the ways in which a call fails."""

import math
import os
import signal
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._errors import ArgumentTypeError
from .._problem.curve import OddResultError
from .._problem.outputs import Outputs
from .answer import Answer, read_answer
from .arguments import Arguments
from .returns import Naming

NOT_FINITE = "it returned NaN or infinity"
_FOLDER = os.path.dirname(__file__)


class PointError(Exception):
    """A call failed. If the model raised in this process, its exception is the cause."""

    details = ""  # the traceback, from another process
    odd = False  # the call ended well, with a result of no use
    from_outside = False  # a signal ended the call that need not have come from the model
    spoils_process = False  # something of the call may still be running

    @property
    def reason(self) -> str:
        return str(self.args[0])


def exit_error(who: str, code: int) -> PointError:
    """Return the failure of a process that ended with this code. As in `subprocess`, a negative code is a signal."""
    if code >= 0:
        return PointError(f"{who} ended with exit code {code}")
    name = next((known.name for known in signal.Signals if known == -code), f"signal {-code}")
    meaning = "perhaps for lack of memory" if name == "SIGKILL" else signal.strsignal(-code)
    error = PointError(f"{who} was killed by {name} ({meaning})")
    error.from_outside = name in ("SIGKILL", "SIGTERM", "SIGHUP", "SIGINT")
    return error


def timed_out(seconds: float) -> PointError:
    """Return the failure of a call that has passed its time limit."""
    return PointError(f"it timed out after {seconds:.3g} s")


def _in_words(error: BaseException) -> str:
    """Describe an exception in one line, with the last place in the user's code that it passed through."""
    description = f"{type(error).__name__}: {error}"
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(_FOLDER)]
    if not frames:
        return description
    last = frames[-1]
    return f"{description} (in {last.name}, {last.filename} line {last.lineno})"


@dataclass(frozen=True)
class Model:
    """A user's function, with all that is needed to call it and to read what it returns."""

    function: Callable[[np.ndarray], Any]
    vectorized: bool = True
    naming: Naming = field(default_factory=Naming)
    arguments: Arguments = field(default_factory=Arguments)
    digest: str | None = None  # of its text, where that is known

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise ArgumentTypeError(f"The model must be a function of an (n, inputs) array; got {self.function!r}.")

    @property
    def takes_batches(self) -> bool:
        """Whether a call may have several points.

        A model with a seed gets one point a call. Batches follow the timing, and its random numbers must not.
        """
        return self.vectorized and not self.arguments.takes_seed

    def evaluate(
        self, points: np.ndarray, known: Outputs | None, hold_folder: bool = False, seed: int | None = None
    ) -> Answer:
        """Call the model once at ``(n, inputs)`` points, which it may overwrite, and read its result.

        `known` are the outputs of earlier calls. Until there are any, and for a model that is not vectorized, n is 1.
        With `hold_folder`, a program's folder is kept until `settle_folder` is called for it.
        """
        return self.read(self.call(points, seed), len(points), known)

    def call(self, points: np.ndarray, seed: int | None = None) -> Any:
        """Return what the function returns, and turn its exceptions into a `PointError`."""
        try:
            return self.arguments.call(self.function, points, self.vectorized, seed)
        except PointError:
            raise
        except (Exception, SystemExit) as error:
            advice = self.arguments.advice(error, points.shape[1], self.vectorized)
            raise PointError(_in_words(error) + advice) from error

    def read(self, returned: Any, count: int, known: Outputs | None) -> Answer:
        """Turn what a call of `count` points returned into an `Answer`, or raise `PointError` if it is of no use."""
        if returned is None:
            raise PointError("it returned None")
        if known is None and isinstance(returned, float) and not math.isfinite(returned):
            raise PointError(NOT_FINITE)  # which says nothing of the outputs
        try:
            answer = read_answer(returned, count, self.vectorized, self.naming, known)
        except OddResultError as error:
            failure = PointError(str(error))
            failure.odd = True
            raise failure from None
        if known is None and not np.isfinite(answer.values).any():
            raise PointError(NOT_FINITE)
        return answer

    def settle_folder(self, folder: str, failed: bool) -> str:
        """Remove or keep the folder that a `Trace` names, and return a line on where it is kept, or ""."""
        return ""

    def tidy_elsewhere(self) -> Callable[[], None] | None:
        """Return what each worker must call to clean up after a study, if anything."""
        return None

    def tidy(self) -> None:
        """Clean up on this machine after a study. A plain function leaves nothing behind."""
