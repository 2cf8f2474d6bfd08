"""Inside the model's own process: load the model, and answer calls."""

import contextlib
import sys
import traceback
from multiprocessing.connection import Connection

from .._errors import DistnetError, ModelError
from .answer import Answer
from .child import Request
from .model import Model, PointError
from .pools import load_model


def _answer(model: Model, request: Request) -> Answer | Exception:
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
            model = load_model(payload)
        except (Exception, SystemExit) as error:
            return connection.send(f"{type(error).__name__}: {error}")
        del payload
        connection.send(None)
        while True:
            connection.send(_answer(model, connection.recv()))
