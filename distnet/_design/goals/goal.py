"""What the loop that chooses runs asks of a goal.

A `Goal` holds the user's arguments. Once the model's outputs are known, `search_for` turns it into a `GoalSearch`,
which reduces each run to a few *quantities*, proposes points, and gives the answer. What is needed before the outputs
are known is asked through the single-dispatch functions here, which keeps the public classes free of private methods.
"""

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


# The most numbers of an array that the description of a goal lists.
_MOST_DESCRIBED = 4096


class Goal:
    """The base of the public dataclasses, which hold the user's arguments and nothing else."""


@functools.singledispatch
def nets_serve(goal: Goal) -> bool:
    """Tell whether digital nets can take over where points cannot be chosen."""
    return False


@functools.singledispatch
def joins_columns(goal: Goal) -> bool:
    """Tell whether it takes the columns of a plain array as one curve. Then the fit does too, and is quicker."""
    return False


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, np.ndarray | list | tuple):
        if isinstance(value, np.ndarray) and not value.ndim:
            return _plain(value.item())
        size = value.size if isinstance(value, np.ndarray) else len(value)
        return [_plain(entry) for entry in value] if size <= _MOST_DESCRIBED else "array"
    if isinstance(value, np.generic):
        return _plain(value.item())
    if isinstance(value, float):
        return value if np.isfinite(value) else str(value)
    return value if isinstance(value, str | int | None) else type(value).__name__


def described(goal: Any) -> dict[str, Any]:
    """Describe a goal in JSON, for a reader of the store. A table or a large array shows only as its kind."""
    settings = {field.name: _plain(getattr(goal, field.name)) for field in fields(goal)}
    return {"kind": type(goal).__name__, **settings}


class Proposal(NamedTuple):
    """The points that a goal wants run next."""

    points: np.ndarray  # in the user's units; if they are too few, space-filling ones are added
    so_far: "AnswerSoFar | None" = None  # a quick answer, from the runs before these


class GoalSearch(ABC):
    """A goal at work on a model's outputs. It keeps nothing from step to step."""

    question = ""  # a key, which is equal for goals that share their answer
    settings = ""  # a key for any further arguments that change the answer's title or notes
    least_spread = 0  # the space-filling points that it wants even if there are existing runs
    least_step = 2  # the fewest points in a batch
    step_share = 12  # a batch grows by one point for so many runs
    noise_that_matters = 0.03  # as a share of a quantity's usual size; less is not worth a repeat
    modelled: int | None = None  # how many of the first `quantities` get an emulator; None means all

    @abstractmethod
    def quantities(self, values: np.ndarray, results: Sequence[Result | None]) -> np.ndarray:
        """Reduce ``(runs, cells)`` values to the few numbers that the goal needs. `results` has the runs' curves."""

    @abstractmethod
    def propose(self, observed: "Observations", count: int, rng: np.random.Generator) -> Proposal:
        """Choose up to `count` points by the goal's acquisition function."""

    def answer(self, observed: "Observations", rng: np.random.Generator) -> "AnswerSoFar | None":
        """Answer the goal's question with more care than `propose` takes."""
        return None

    def is_met(self, history: Sequence["AnswerSoFar"], dim: int) -> bool:
        """Tell whether more runs are needless."""
        return False


@functools.singledispatch
def first_widening(goal: Goal) -> float:
    """Return the variance that the first points' normal scores gain, times the root of the number of inputs."""
    return 0.0


@functools.singledispatch
def confined(goal: Goal, inputs: Inputs, points: np.ndarray) -> np.ndarray:
    """Move space-filling points into the region that the goal searches, if that is less than all of the inputs."""
    return points


@functools.singledispatch
def check_inputs(goal: Goal, inputs: Inputs) -> None:
    """Refuse inputs that do not suit the goal, before any run is made."""


@functools.singledispatch
def search_for(goal: Goal, inputs: Inputs, outputs: Outputs) -> GoalSearch:
    """Start the goal's search, or refuse outputs that do not suit it. Each kind of goal registers its own."""
    raise NotImplementedError
