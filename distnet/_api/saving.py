"""A surrogate on its own: in a store, or in a pickle."""

import secrets
from typing import Any

from .._answers.fit import Fit
from .._answers.stored import fit_record, read_output, restore_fit, restore_output, stored_output, write_output
from .._errors import StoreError
from .._problem.given import custom_sources, restore_inputs
from .._problem.inputs import Inputs
from .._store.fits import Stored, check_room_to_save, current_fit, keep_only, write_group
from .._store.location import Location
from .._store.root import FORMAT, require_root, write_root


def load_fit(location: Location, given_inputs: Any = None) -> tuple[Inputs, Fit]:
    root = require_root(location)
    record, inputs = current_fit(location, root), restore_inputs(root["inputs"], given_inputs)
    count = len(record["shapes"]["names"] if "shapes" in record else root["outputs"])
    return inputs, restore_fit(record, [read_output(location, record["key"], n, inputs) for n in range(count)])


def save_fit(location: Location, inputs: Inputs, fit: Fit, runs: Stored | None = None) -> None:
    """An earlier saved surrogate is replaced, once the new one is whole. Its runs stay if they are this fit's."""
    earlier, digest = check_room_to_save(location), fit.settings.get("digest")
    root = {"kind": "surrogate", "inputs": inputs.describe(), "outputs": [output.name for output in fit.outputs]}
    if earlier is None:
        write_root(location, root)
    key = secrets.token_hex(6)  # a surrogate of some outputs has the digest of all
    for number, output in enumerate(fit.outputs):
        write_output(location, key, number, output)
    if runs:
        write_group(location, f"runs/{digest}", runs)
    has_runs = runs or (earlier and digest and earlier.get("runs") == digest)
    write_root(location, {**root, "fit": {"key": key, **fit_record(fit)}, **({"runs": digest} if has_runs else {})})
    keep_only(location, "fits", key)
    keep_only(location, "runs", digest)


def pickled(inputs: Inputs, fit: Fit) -> dict[str, Any]:
    """Built-in types and arrays, and the user's own objects for distributions that have no name."""
    outputs = [tuple(stored_output(output)) for output in fit.outputs]
    state = {"format": FORMAT, "inputs": inputs.describe(), "fit": fit_record(fit), "outputs": outputs}
    return state | {"distributions": custom_sources(inputs)}


def unpickled(state: dict[str, Any]) -> tuple[Inputs, Fit]:
    if "format" not in state:  # the first two releases pickled the objects themselves
        return state["_inputs"], state["_fit"]
    if state["format"] > FORMAT:
        raise StoreError(
            f"This pickled surrogate has format version {state['format']}, newer than this distnet, which reads up to "
            f"version {FORMAT}. Upgrade distnet."
        )
    inputs = restore_inputs(state["inputs"], sources=state["distributions"])
    return inputs, restore_fit(state["fit"], [restore_output(Stored(*each), inputs) for each in state["outputs"]])
