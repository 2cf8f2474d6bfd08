"""What the stages of the median algorithm share."""

from typing import NamedTuple

from .._data.tasks import Tasks
from .._problem.inputs import Inputs
from .._store.design import Design
from .._store.run import RunStore
from .._store.scratch import Scratch


class Context(NamedTuple):
    """One fit's stored runs, its inputs and nets, and the means to run tasks and to keep their records."""

    store: RunStore
    inputs: Inputs
    design: Design
    tasks: Tasks
    scratch: Scratch  # of this fit alone
