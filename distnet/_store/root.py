"""The root of a store: what it is, and in which format.

The root is a JSON record in the top group's attributes. The *driver* is the one process that may change a store. It
shows that by a *lease*, a record in the ``status`` folder, which it writes before the root.
"""

from typing import Any

from .._errors import DamagedError, StoreError, listing
from .location import Location

# The version of the store format that this release writes. It reads every earlier one.
FORMAT = 4


def read_root(location: Location) -> dict[str, Any] | None:
    """Return distnet's record of a store, or None if the place is free. Anything else there is refused."""
    try:
        attributes = location.attributes()
    except DamagedError as error:
        raise StoreError(f"{error} If this is not a distnet store, choose another path.") from None
    if attributes is None or not isinstance(attributes.get("distnet"), dict):
        # A driver that was killed at once leaves only its lease, or half a file.
        names = [name for name in location.names() if not (name.startswith("zarr.") and name.endswith(".partial"))]
        if not names or (names == ["status"] and _holds_only_lease(location)):
            return None
        raise StoreError(
            f"{location} holds something other than a distnet store ({listing(names, 3)}), and is left as it is. "
            "Choose a new or empty folder."
        )
    root: dict[str, Any] = attributes["distnet"]
    if not isinstance(root.get("format"), int):
        raise StoreError(
            f"{location} has no valid store format number, so it is damaged or is not a distnet store. It is left as "
            "it is. Restore it from a copy, or choose another path."
        )
    if root["format"] > FORMAT:
        raise StoreError(
            f"{location} has store format version {root['format']}, newer than this distnet, which reads up to "
            f"version {FORMAT}. Upgrade distnet."
        )
    return root


def _holds_only_lease(location: Location) -> bool:
    """Tell whether the ``status`` folder holds only what a driver's lease writes."""
    names = [name for name in location.names("status") if not name.endswith(".partial")]
    return not names or (names == ["zarr.json"] and "driver" in (location.attributes("status") or {}))


def require_root(location: Location) -> dict[str, Any]:
    """Return distnet's record of a store, or raise if there is no store."""
    root = read_root(location)
    if root is None:
        raise StoreError(f"There is no store at {location}. Check the path, or run the job first.")
    return root


def write_root(location: Location, root: dict[str, Any]) -> None:
    """Replace distnet's record of a store. It gets today's format number only if `root` has none."""
    location.put_attributes("", {"distnet": {"format": FORMAT, **root}})
    location.flush("zarr.json")
