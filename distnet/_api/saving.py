"""Saving and loading a surrogate apart from its study, in a store or in a pickle.

Both hold the same stored form, which docs/store-format.md describes. A surrogate from `Surrogate.given` is stored as
the original fit with its conditions, and is conditioned again when it is loaded.
"""

import contextlib
import functools
import secrets
from typing import Any

from .._answers.fit import Fit
from .._answers.shared_runs import RunSharing
from .._answers.stored import StoredOutputs, fit_record, restore_fit, restore_output, stored_output
from .._data.record import SAVED_NUMBERS, HeldRecord
from .._data.tasks import InPlace
from .._errors import StoreError
from .._problem.given import custom_sources, restore_inputs
from .._problem.inputs import Inputs
from .._store.fits import Stored, check_room_to_save, current_fit, keep_only, read_group, write_group
from .._store.location import Location
from .._store.root import FORMAT, require_root, write_root
from .runs import KeptRuns, Runs, kept, read_record, record_of
from .user_types import InputsLike


def load_fit(location: Location, given_inputs: "InputsLike | None" = None) -> tuple[Inputs, Fit, KeptRuns]:
    """Read a store's fit. Its runs are read on first use."""
    root = require_root(location)
    record = current_fit(location, root)
    inputs = restore_inputs(root["inputs"], given_inputs)
    count = len(record["shapes"]["names"] if "shapes" in record else root["outputs"])
    outputs = StoredOutputs(location, record["key"], lambda: read_group(location, f"runs/{root['runs']}"))
    fit = restore_fit(record, [outputs.read(number, inputs) for number in range(count)])
    has_runs = root["kind"] == "run" or root.get("runs")
    runs = functools.cache(lambda: Runs(read_record(location, root, inputs))) if has_runs else None
    return *_with_conditions(inputs, fit, record.get("given")), runs


def _with_conditions(inputs: Inputs, fit: Fit, record: dict[str, Any] | None) -> tuple[Inputs, Fit]:
    """Condition a fit on the stored `record` of what was given, if there is one."""
    if record is None:
        return inputs, fit
    from .._answers.conditioned import conditioned  # these load much of SciPy
    from .._problem.conditions import Conditions

    return conditioned(inputs, fit, Conditions.restore(record))


def _without_conditions(inputs: Inputs, fit: Fit, *, with_objects: bool) -> tuple[Inputs, Fit, dict[str, Any]]:
    """Return a fit as it was before any conditions, and the entries that record those.

    `with_objects` allows the user's own distributions in that record, which only a pickle can hold.
    """
    if fit.origin is None:
        return inputs, fit.held(), {}
    return fit.origin.inputs, fit.origin.fit.held(), {"given": fit.origin.conditions.record(with_objects)}


def _are_few(inputs: Inputs, fit: Fit) -> bool:
    """Tell whether a fit's runs are few enough to go along with it unasked, and to be read whenever it is loaded."""
    return fit.evaluations * (inputs.dim + fit.layout.width) <= SAVED_NUMBERS


def _stored_runs(runs: KeptRuns) -> Stored | None:
    """Return the stored form of the runs, if they are at hand. The store that they were loaded from may be gone."""
    with contextlib.suppress(StoreError):
        if runs:
            return record_of(runs()).stored()
    return None


def save_fit(location: Location, inputs: Inputs, fit: Fit, runs: KeptRuns, *, all_runs: bool = False) -> None:
    """Store a fit, with its runs if those are few or if `all_runs` are wanted.

    An earlier saved surrogate is replaced, once the new one is whole. Its runs stay if they are this fit's.
    """
    inputs, fit, given = _without_conditions(inputs, fit, with_objects=False)
    earlier = check_room_to_save(location)
    root: dict[str, Any] = {"kind": "surrogate", "inputs": inputs.describe(), "outputs": fit.layout.names}
    if earlier is None:
        write_root(location, root)

    key = secrets.token_hex(6)  # a surrogate of some outputs has the digest of all
    digest = fit.settings.get("digest")
    are_few = _are_few(inputs, fit)
    has_these_runs = earlier and earlier.get("runs") and digest and earlier["fit"]["settings"].get("digest") == digest
    if earlier and has_these_runs and not all_runs:
        root["runs"] = earlier["runs"]
    elif (are_few or all_runs) and (stored := _stored_runs(runs)):
        write_group(location, f"runs/{key}", stored)
        root["runs"] = key
    else:
        root["runs"] = None

    saved_runs = functools.partial(read_group, location, f"runs/{root['runs']}")
    outputs = StoredOutputs(location, key, saved_runs if root["runs"] and are_few else None)
    for number, output in enumerate(fit.outputs):
        outputs.write(number, output, InPlace())
    write_root(location, {**root, "fit": {"key": key, **fit_record(fit), **given}})
    keep_only(location, "fits", key)
    keep_only(location, "runs", root["runs"])


def pickled(inputs: Inputs, fit: Fit, runs: KeptRuns) -> dict[str, Any]:
    """Return a pickle's state: built-in types, arrays, and the user's own objects for distributions without a name."""
    inputs, fit, given = _without_conditions(inputs, fit, with_objects=True)
    stored = _stored_runs(runs) if _are_few(inputs, fit) else None
    shared_runs = RunSharing((lambda: stored) if stored else None)
    return {
        "format": FORMAT,
        "inputs": inputs.describe(),
        "fit": fit_record(fit) | given,
        "outputs": [tuple(shared_runs.thinned(stored_output(output))) for output in fit.outputs],
        "distributions": custom_sources(inputs),
        "runs": tuple(stored) if stored else None,
    }


def unpickled(state: dict[str, Any]) -> tuple[Inputs, Fit, KeptRuns]:
    """Restore the inputs, the fit and the runs from a pickle's state."""
    if "format" not in state:  # the first two releases pickled the objects themselves
        return state["_inputs"], state["_fit"], None
    if state["format"] > FORMAT:
        raise StoreError(
            f"This pickled surrogate has format version {state['format']}, newer than this distnet, which reads up to "
            f"version {FORMAT}. Upgrade distnet."
        )
    inputs = restore_inputs(state["inputs"], sources=state["distributions"])
    shared_runs = RunSharing(lambda: Stored(*state["runs"]))
    outputs = [restore_output(shared_runs.completed(Stored(*output)), inputs) for output in state["outputs"]]
    fit = restore_fit(state["fit"], outputs)
    runs = kept(HeldRecord.restore(inputs, Stored(*state["runs"])) if state.get("runs") else None)
    return *_with_conditions(inputs, fit, state["fit"].get("given")), runs
