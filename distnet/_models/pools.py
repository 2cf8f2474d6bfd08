"""A model in a child may start a pool of processes, which pickles the model's functions by name."""

import gc
import multiprocessing
import multiprocessing.spawn
import pickle
import sys
import types
from typing import Any

from .model import Model

_loaded: list[Model] = []


class _OnArrival:
    """A call that is made as it is unpickled."""

    def __init__(self, *call: Any) -> None:
        self._call = call

    def __reduce__(self) -> tuple[Any, ...]:
        return self._call[0], self._call[1:]


def _restore_main() -> None:
    """The functions of the user's script came by value."""
    for each in gc.get_objects():
        if issubclass(type(each), types.FunctionType | type) and getattr(each, "__module__", None) == "__main__":
            vars(sys.modules["__main__"]).setdefault(each.__name__, each)


def _send_along(payload: bytes) -> None:
    """A worker that is not forked would import the main module again, which here is not the user's script."""
    prepare = multiprocessing.spawn.get_preparation_data

    def with_model(name: str) -> dict[str, Any]:
        data = {key: own for key, own in prepare(name).items() if not key.startswith("init_main")}
        path = _OnArrival(exec, "import sys; sys.path[:] = path", {"path": sys.path})
        return {"distnet_path": path, "distnet_model": _OnArrival(load_model, payload), **data}

    multiprocessing.spawn.get_preparation_data = with_model


def load_model(payload: bytes) -> Model:
    """So that its functions are found by name, here and in the workers of a pool."""
    _loaded.append(pickle.loads(payload))
    if b"__main__" in payload:
        _restore_main()
    if b"__main__" in payload or b"_models.source" in payload:
        _send_along(payload)
    return _loaded[-1]
