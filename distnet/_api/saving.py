"""A surrogate on its own: in a store, or in a pickle."""

import contextlib
import functools
import secrets
from typing import Any

from .._answers.fit import Fit
from .._answers.stored import fit_record, read_output, restore_fit, restore_output, stored_output, write_output
from .._data.record import SAVED_NUMBERS, HeldRecord
from .._data.tasks import InPlace
from .._errors import StoreError
from .._problem.given import custom_sources, restore_inputs
from .._problem.inputs import Inputs
from .._store.fits import Stored, check_room_to_save, current_fit, keep_only, write_group
from .._store.location import Location
from .._store.root import FORMAT, require_root, write_root
from .runs import KeptRuns, Runs, kept, read_record, record_of


def load_fit(location: Location, given_inputs: Any = None) -> tuple[Inputs, Fit, KeptRuns]:
    root = require_root(location)
    record, inputs = current_fit(location, root), restore_inputs(root["inputs"], given_inputs)
    count = len(record["shapes"]["names"] if "shapes" in record else root["outputs"])
    fit = restore_fit(record, [read_output(location, record["key"], n, inputs) for n in range(count)])
    has_runs = root["kind"] == "run" or root.get("runs")
    runs = functools.cache(lambda: Runs(read_record(location, root, inputs))) if has_runs else None
    return *_under(inputs, fit, record.get("given")), runs


def _under(inputs: Inputs, fit: Fit, record: dict[str, Any] | None) -> tuple[Inputs, Fit]:
    if record is None:
        return inputs, fit
    from .._answers.conditioned import conditioned  # these load much of SciPy
    from .._problem.conditions import Conditions

    return conditioned(inputs, fit, Conditions.restore(record))


def _origin(inputs: Inputs, fit: Fit, *, with_objects: bool) -> tuple[Inputs, Fit, dict[str, Any]]:
    """A fit under conditions is stored as it was before, with those beside it."""
    if fit.origin is None:
        return inputs, fit.held(), {}
    return fit.origin.inputs, fit.origin.fit.held(), {"given": fit.origin.conditions.record(with_objects)}


def _stored_runs(inputs: Inputs, fit: Fit, runs: KeptRuns, most: float = SAVED_NUMBERS) -> Stored | None:
    with contextlib.suppress(StoreError):  # the store that it was loaded from may be gone
        if runs and fit.evaluations * (inputs.dim + fit.layout.width) <= most:
            return record_of(runs()).stored()
    return None


def save_fit(location: Location, inputs: Inputs, fit: Fit, runs: KeptRuns, most: float = SAVED_NUMBERS) -> None:
    """An earlier saved surrogate is replaced, once the new one is whole. Its runs stay if they are this fit's."""
    inputs, fit, given = _origin(inputs, fit, with_objects=False)
    earlier, digest = check_room_to_save(location), fit.settings.get("digest")
    has_them = bool(earlier and digest and earlier.get("runs") and earlier["fit"]["settings"].get("digest") == digest)
    root: dict[str, Any] = {"kind": "surrogate", "inputs": inputs.describe(), "outputs": fit.layout.names}
    if earlier is None:
        write_root(location, root)
    key = secrets.token_hex(6)  # a surrogate of some outputs has the digest of all
    for number, output in enumerate(fit.outputs):
        write_output(location, key, number, output, InPlace())
    root["runs"] = earlier["runs"] if earlier and has_them and most <= SAVED_NUMBERS else None
    if not root["runs"] and (stored := _stored_runs(inputs, fit, runs, most)):
        write_group(location, f"runs/{key}", stored)
        root["runs"] = key
    write_root(location, {**root, "fit": {"key": key, **fit_record(fit), **given}})
    keep_only(location, "fits", key)
    keep_only(location, "runs", root["runs"])


def pickled(inputs: Inputs, fit: Fit, runs: KeptRuns) -> dict[str, Any]:
    """Built-in types and arrays, and the user's own objects for distributions that have no name."""
    inputs, fit, given = _origin(inputs, fit, with_objects=True)
    outputs = [tuple(stored_output(output)) for output in fit.outputs]
    state = {"format": FORMAT, "inputs": inputs.describe(), "fit": fit_record(fit) | given, "outputs": outputs}
    stored = _stored_runs(inputs, fit, runs)
    return state | {"distributions": custom_sources(inputs), "runs": stored and tuple(stored)}


def unpickled(state: dict[str, Any]) -> tuple[Inputs, Fit, KeptRuns]:
    if "format" not in state:  # the first two releases pickled the objects themselves
        return state["_inputs"], state["_fit"], None
    if state["format"] > FORMAT:
        raise StoreError(
            f"This pickled surrogate has format version {state['format']}, newer than this distnet, which reads up to "
            f"version {FORMAT}. Upgrade distnet."
        )
    inputs = restore_inputs(state["inputs"], sources=state["distributions"])
    fit = restore_fit(state["fit"], [restore_output(Stored(*each), inputs) for each in state["outputs"]])
    runs = kept(HeldRecord.restore(inputs, Stored(*state["runs"])) if state.get("runs") else None)
    return *_under(inputs, fit, state["fit"].get("given")), runs
