"""The *lease*, by which only one process (the *driver*) changes a store at a time, and the status that it publishes.

A local folder is locked through the kernel, which frees the lock when the driver dies. The status
also names the driver and carries a heartbeat, for object stores and for other machines. Heartbeats are in the
store's time, since two hosts' clocks may differ.
"""

import contextlib
import os
import secrets
import socket
import threading
import time
from collections.abc import Callable
from typing import Any

import psutil

from .._errors import DamagedError, StoreAccessError, StoreError
from .location import Location

# Seconds without a heartbeat after which another machine takes a driver for dead.
_EXPIRY_SECONDS = 60
# Seconds between heartbeats while the status does not change. Several may fail before the lease expires.
_HEARTBEAT_SECONDS = 10
# Seconds between looks for a change of status, in a folder, where writes are cheap.
_FOLDER_POLL_SECONDS = 0.25
# The same in a bucket, where each write is a request.
_BUCKET_POLL_SECONDS = 2
# Seconds by which two readings of one process's start time may differ.
_START_TOLERANCE_SECONDS = 5


def read_status(location: Location, offset: float = 0.0) -> dict[str, Any]:
    """Return the last published status, in which a study whose driver is gone reads as interrupted.

    `offset` is the seconds by which the store's clock is ahead of this host's.
    """
    try:
        status = location.attributes("status") or {}
    except DamagedError:
        return {}
    if status.get("state") == "running" and not _is_alive(status, time.time() + offset):
        status["state"] = "interrupted"
    return status


def _is_alive(status: dict[str, Any], now: float) -> bool:
    """Tell whether the driver that published a status still runs. On another host, only its heartbeat can show."""
    driver = status["driver"]
    recent = now - status["updated"] <= _EXPIRY_SECONDS
    if driver["host"] != socket.gethostname():
        return bool(recent)
    try:
        # A model that holds the GIL stops the heartbeat. The start time tells the driver from a later owner of its id.
        process = psutil.Process(driver["pid"])
        same = abs(process.create_time() - driver.get("started", 0)) < _START_TOLERANCE_SECONDS
        return bool((recent or same) and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.Error as error:
        return bool(recent) and isinstance(error, psutil.AccessDenied)


class Lease:
    """The sole right to change a store, which is held inside a ``with`` block.

    `snapshot` returns the status to publish. `on_lost` is called if another driver takes the store over.
    """

    def __init__(
        self, location: Location, snapshot: Callable[[], dict[str, Any]], on_lost: Callable[[], None] = lambda: None
    ) -> None:
        self._location = location
        self._snapshot = snapshot
        self._on_lost = on_lost
        self._driver = {"host": socket.gethostname(), "pid": os.getpid(), "token": secrets.token_hex(8)}
        self._driver["started"] = psutil.Process().create_time()
        self._descriptor: int | None = None  # of the folder, while the kernel's lock on it is held
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True, name="distnet-heartbeat")
        self._earlier: dict[str, Any] = {}  # the status before this driver came
        self.lost = False
        self.worked = False  # set once the driver changes the store; until then, leaving restores the earlier status

    def busy(self) -> StoreError:
        """Return the error for a store that another driver is using."""
        driver = read_status(self._location).get("driver", {})
        who = f" (process {driver['pid']} on {driver['host']})" if driver else ""
        return StoreError(
            f"Another run is using {self._location}{who}. Wait for it, or stop it. The claim of a driver that died "
            f"on another machine lapses after {_EXPIRY_SECONDS} seconds."
        )

    def _lock_folder(self) -> None:
        """Take the kernel's lock on a local folder where that is possible, and raise if another driver has it."""
        folder = self._location.folder
        if folder is None:
            return
        with self._location.accessing("create"):
            folder.mkdir(parents=True, exist_ok=True)
        with contextlib.suppress(ImportError, OSError):  # Windows, and file systems without locks
            import fcntl

            descriptor = os.open(folder, os.O_RDONLY)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                os.close(descriptor)
                if not isinstance(error, BlockingIOError):
                    raise
            else:
                self._descriptor = descriptor
                return
            raise self.busy()

    def _unlock_folder(self) -> None:
        if self._descriptor is not None:
            import fcntl

            fcntl.flock(self._descriptor, fcntl.LOCK_UN)  # a forked child may share the descriptor
            os.close(self._descriptor)

    def _publish(self) -> None:
        claim = {"driver": self._driver, "updated": time.time() + self._offset}
        self._location.put_attributes("status", self._snapshot() | claim)

    def _still_mine(self) -> bool:
        return bool(read_status(self._location).get("driver", self._driver) == self._driver)

    def _claim(self) -> None:
        """Take the lease by publishing this driver's status, or raise if another's is still valid."""
        self._offset = self._location.clock_offset(f"status/clock-{self._driver['token']}")
        self._earlier = read_status(self._location, self._offset)
        has_lock = self._descriptor is not None
        if self._earlier.get("state") == "running":
            # Holding the lock proves that an earlier driver is gone, but only one on this host.
            is_gone = has_lock and self._earlier["driver"]["host"] == self._driver["host"]
            if not is_gone:
                raise self.busy()
        self._publish()
        if not has_lock:
            time.sleep(1)  # of two drivers that start together, the later writer stays
            if not self._still_mine():
                raise self.busy()

    def __enter__(self) -> "Lease":
        if self._location.temporary:
            return self
        self._lock_folder()
        try:
            self._claim()
        except BaseException:
            self._unlock_folder()
            raise
        self._heart.start()
        return self

    def _beat(self) -> None:
        """Publish the status whenever it changes or a heartbeat is due, until the lease is released or lost."""
        poll_seconds = _FOLDER_POLL_SECONDS if self._location.folder else _BUCKET_POLL_SECONDS
        published = None
        published_at = time.monotonic()
        while not self._released.wait(poll_seconds):
            snapshot = self._snapshot()
            if snapshot != published or time.monotonic() - published_at > _HEARTBEAT_SECONDS:
                with contextlib.suppress(StoreAccessError):
                    if not self._still_mine():
                        self.lost = True
                        self._on_lost()
                        return
                    self._publish()
                    published = snapshot
                    published_at = time.monotonic()

    def _leave_status(self) -> None:
        """Publish the final status. A driver that did no work leaves the status as it was before."""
        if self.worked:
            self._publish()
        elif self._earlier:
            self._location.put_attributes("status", self._earlier)
        else:
            self._location.delete_tree("status")

    def __exit__(self, *_: object) -> None:
        if self._location.temporary:
            return
        self._released.set()
        try:
            self._heart.join()
            if not self.lost:
                with contextlib.suppress(StoreAccessError):
                    self._leave_status()
        finally:
            self._unlock_folder()
