"""Inside the model's own process: load the model, and answer calls.

The model may start a `multiprocessing` pool, which pickles functions by name. Those of a user's script or job file
came here by value, so loading also makes them findable by name, both here and in the pool's workers.
"""

import contextlib
import gc
import multiprocessing.spawn
import pickle
import sys
import traceback
import types
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

from .._errors import DistnetError, ModelError
from .._reserve import recent_reserve
from .answer import Answer
from .child import Request
from .model import Model, PointError

# Keeps the models alive, and with them the functions that a pool looks up by name.
_loaded: list[Model] = []


class _CallOnArrival:
    """A call that is made as it is unpickled."""

    def __init__(self, function: Callable[..., object], *arguments: object) -> None:
        self._function = function
        self._arguments = arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return self._function, self._arguments


def _restore_main() -> None:
    """Put the functions and classes that came from the user's script into this process's main module."""
    main = vars(sys.modules["__main__"])
    for value in gc.get_objects():
        if issubclass(type(value), types.FunctionType | type) and getattr(value, "__module__", None) == "__main__":
            main.setdefault(value.__name__, value)


def _send_to_pools(payload: bytes) -> None:
    """Have the workers of a pool load the model as they start.

    A worker that is not forked would otherwise import the main module again, which here is not the user's script.
    """
    usual_data = multiprocessing.spawn.get_preparation_data

    def with_model(name: str) -> dict[str, Any]:
        data = {key: value for key, value in usual_data(name).items() if not key.startswith("init_main")}
        set_path = _CallOnArrival(exec, "import sys; sys.path[:] = path", {"path": sys.path})
        return {"distnet_path": set_path, "distnet_model": _CallOnArrival(load_model, payload), **data}

    multiprocessing.spawn.get_preparation_data = with_model


def load_model(payload: bytes) -> Model:
    """Unpickle a model such that its functions are found by name, here and in the workers of a pool."""
    model: Model = pickle.loads(payload)
    _loaded.append(model)
    is_from_script = b"__main__" in payload
    is_from_job_file = b"_models.source" in payload
    if is_from_script:
        _restore_main()
    if is_from_script or is_from_job_file:
        _send_to_pools(payload)
    return model


def _answer(model: Model, request: Request) -> Answer | Exception:
    """Call the model, and return its answer, or its error in a form that can be pickled."""
    try:
        return model.evaluate(*request)
    except PointError as error:
        error.details = "".join(traceback.format_exception(error.__cause__)) if error.__cause__ else ""
        # Dask makes exceptions pickle with their causes, and those may not.
        error.__cause__ = error.__context__ = None
        return error.with_traceback(None)
    except DistnetError as error:
        return ModelError(str(error))
    finally:
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(AttributeError, OSError, ValueError):
                stream.flush()  # this process may well be killed


def serve(connection: Connection) -> None:
    """Load the model and answer calls until the connection closes. The first reply is None, or why it does not load."""
    with contextlib.suppress(EOFError, OSError):
        payload = connection.recv_bytes()
        try:
            model = load_model(payload)
        except (Exception, SystemExit) as error:
            return connection.send(f"{type(error).__name__}: {error}")
        del payload
        connection.send(None)
        while True:
            request = connection.recv()
            _reserve = recent_reserve()  # held until the next call, since a timer's thread would make a fork unsafe
            connection.send(_answer(model, request))
