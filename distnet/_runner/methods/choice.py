"""From the settings that users give to the method that does the work."""

from typing import Any

from ..._design.settings import Adaptive
from ..._errors import ArgumentTypeError
from ..._median.settings import Median
from .adaptive import AdaptiveMethod
from .median import MedianMethod
from .method import Method


def as_method(settings: Any) -> Method:
    if isinstance(settings, Adaptive):
        return AdaptiveMethod(settings)
    if isinstance(settings, Median):
        return MedianMethod(settings)
    raise ArgumentTypeError(f"method must be distnet.Adaptive(budget) or distnet.Median(m); got {settings!r}.")
