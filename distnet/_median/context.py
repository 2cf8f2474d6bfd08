"""What the stages share."""

from typing import NamedTuple

from .._data.tasks import Tasks
from .._problem.inputs import Inputs
from .._store.design import Design
from .._store.run import RunStore
from .._store.scratch import Scratch


class Context(NamedTuple):
    store: RunStore
    inputs: Inputs
    design: Design
    tasks: Tasks
    scratch: Scratch  # of this fit alone
