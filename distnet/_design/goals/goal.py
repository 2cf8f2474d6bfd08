"""What the loop asks of a goal."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._problem.inputs import Inputs
from ..._problem.outputs import Outputs
from ..._problem.results import Result

if TYPE_CHECKING:
    from ..._answers.goal_answer import AnswerSoFar
    from ..observations import Observations


_MOST_DESCRIBED = 4096  # numbers


class Goal:
    """The base of the public dataclasses, which hold the user's words and nothing else."""


@functools.singledispatch
def nets_serve(goal: Goal) -> bool:
    """Whether digital nets can take over where points cannot be chosen."""
    return False


@functools.singledispatch
def joins_columns(goal: Goal) -> bool:
    """Whether it takes the columns of a plain array as one curve. Then so does the fit, which is quicker."""
    return False


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, np.ndarray | list | tuple):
        if isinstance(value, np.ndarray) and not value.ndim:
            return _plain(value.item())
        return [_plain(each) for each in value] if getattr(value, "size", len(value)) <= _MOST_DESCRIBED else "array"
    if isinstance(value, np.generic):
        return _plain(value.item())
    if isinstance(value, float):
        return value if np.isfinite(value) else str(value)
    return value if isinstance(value, str | int | None) else type(value).__name__


def described(goal: Any) -> dict[str, Any]:
    """JSON, for a reader of the store. A table or a large array shows only as its kind."""
    return {"kind": type(goal).__name__, **{each.name: _plain(getattr(goal, each.name)) for each in fields(goal)}}


class Proposal(NamedTuple):
    points: np.ndarray  # in the user's units; any that are lacking are spread evenly
    so_far: "AnswerSoFar | None" = None  # before those are run


class GoalSearch(ABC):
    """A goal at work on a model's outputs. It keeps nothing from step to step."""

    question = ""  # the same for goals that share their answer
    settings = ""  # what else its words or its notes depend on
    least_spread = 0  # first points that are worth having beside any runs
    least_step, step_share = 2, 12  # points in a batch; and so many runs so far earn one
    noise_that_matters = 0.03  # as a share of a quantity's usual size; less is not worth a repeat
    modelled: int | None = None  # of the `quantities`, if the rest are only carried along

    @abstractmethod
    def quantities(self, values: np.ndarray, results: Sequence[Result | None]) -> np.ndarray:
        """From ``(runs, cells)`` to the few numbers that it needs of each run. ``results`` has the runs' own curves."""

    @abstractmethod
    def propose(self, observed: "Observations", count: int, rng: np.random.Generator) -> Proposal: ...

    def answer(self, observed: "Observations", rng: np.random.Generator) -> "AnswerSoFar | None":
        """Answer the goal's question with more care than `propose` takes."""
        return None

    def is_met(self, history: Sequence["AnswerSoFar"], dim: int) -> bool:
        """Whether more runs are needless."""
        return False


@functools.singledispatch
def first_widening(goal: Goal) -> float:
    """What the first points' variance gains, in normal scores, times the root of the number of inputs."""
    return 0.0


@functools.singledispatch
def confined(goal: Goal, inputs: Inputs, points: np.ndarray) -> np.ndarray:
    """Move space-filling points into the region that the goal searches, if that is less than all of the inputs."""
    return points


@functools.singledispatch
def check_inputs(goal: Goal, inputs: Inputs) -> None:
    """Refuses those that do not suit it, which needs no run."""


@functools.singledispatch
def search_for(goal: Goal, inputs: Inputs, outputs: Outputs) -> GoalSearch:
    """Each goal registers its own, which refuses outputs that do not suit it."""
    raise NotImplementedError
