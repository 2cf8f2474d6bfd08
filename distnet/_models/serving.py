"""Inside the model's own process: load the model, and answer calls."""

import contextlib
import gc
import pickle
import sys
import traceback
import types
from multiprocessing.connection import Connection
from typing import Any

from .._errors import DistnetError, ModelError
from .model import Model, PointError


def _restore_main() -> None:
    """A model that starts a pool pickles its script's functions by name, so they must be found in ``__main__``."""
    for each in gc.get_objects():
        if issubclass(type(each), types.FunctionType | type) and getattr(each, "__module__", None) == "__main__":
            vars(sys.modules["__main__"]).setdefault(each.__name__, each)


def _load(payload: bytes) -> Model:
    model: Model = pickle.loads(payload)
    if b"__main__" in payload:
        _restore_main()
    return model


def _answer(model: Model, request: tuple[Any, ...]) -> Any:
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
    """The first answer is None, or why the model does not load."""
    with contextlib.suppress(EOFError, OSError):
        payload = connection.recv_bytes()
        try:
            model = _load(payload)
        except (Exception, SystemExit) as error:
            return connection.send(f"{type(error).__name__}: {error}")
        del payload
        connection.send(None)
        while True:
            connection.send(_answer(model, connection.recv()))
