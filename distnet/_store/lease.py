"""One driver at a time, and the status that it publishes.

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

_EXPIRY_SECONDS = 60
_HEARTBEAT_SECONDS = 10


def read_status(location: Location, offset: float = 0.0) -> dict[str, Any]:
    """The last published status, in which a run whose driver is gone reads as interrupted."""
    try:
        status = location.attributes("status") or {}
    except DamagedError:
        return {}
    if status.get("state") == "running" and not _is_alive(status, time.time() + offset):
        status["state"] = "interrupted"
    return status


def _is_alive(status: dict[str, Any], now: float) -> bool:
    driver = status["driver"]
    recent = now - status["updated"] <= _EXPIRY_SECONDS
    if driver["host"] != socket.gethostname():
        return bool(recent)
    try:
        # A model that holds the GIL stops the heartbeat. The start time tells the driver from a later owner of its id.
        process = psutil.Process(driver["pid"])
        same = abs(process.create_time() - driver.get("started", 0)) < 5
        return bool((recent or same) and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.Error as error:
        return bool(recent) and isinstance(error, psutil.AccessDenied)


class Lease:
    """Held inside ``with``. ``snapshot`` gives the status to publish; ``on_lost`` hears of a takeover."""

    def __init__(
        self, location: Location, snapshot: Callable[[], dict[str, Any]], on_lost: Callable[[], None] = lambda: None
    ) -> None:
        self._location, self._snapshot, self._on_lost = location, snapshot, on_lost
        self._driver = {"host": socket.gethostname(), "pid": os.getpid(), "token": secrets.token_hex(8)}
        self._driver["started"] = psutil.Process().create_time()
        self._descriptor: int | None = None
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True, name="distnet-heartbeat")
        self._earlier: dict[str, Any] = {}
        self.lost = False
        self.worked = False  # until then, leaving restores the earlier status

    def busy(self) -> StoreError:
        driver = read_status(self._location).get("driver", {})
        who = f" (process {driver['pid']} on {driver['host']})" if driver else ""
        return StoreError(
            f"Another run is using {self._location}{who}. Wait for it, or stop it. The claim of a driver that died "
            f"on another machine lapses after {_EXPIRY_SECONDS} seconds."
        )

    def _lock_folder(self) -> None:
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

    def __enter__(self) -> "Lease":
        if self._location.temporary:
            return self
        self._lock_folder()
        try:
            self._offset = self._location.clock_offset(f"status/clock-{self._driver['token']}")
            self._earlier = read_status(self._location, self._offset)
            if self._earlier.get("state") == "running" and (
                self._descriptor is None or self._earlier["driver"]["host"] != self._driver["host"]
            ):
                raise self.busy()
            self._publish()
            if self._descriptor is None:
                time.sleep(1)  # of two drivers that start together, the later writer stays
                if not self._still_mine():
                    raise self.busy()
        except BaseException:
            self._unlock_folder()
            raise
        self._heart.start()
        return self

    def _beat(self) -> None:
        published, last = None, time.monotonic()
        while not self._released.wait(0.25 if self._location.folder else 2):
            snapshot = self._snapshot()
            if snapshot != published or time.monotonic() - last > _HEARTBEAT_SECONDS:
                with contextlib.suppress(StoreAccessError):
                    if not self._still_mine():
                        self.lost = True
                        return self._on_lost()
                    self._publish()
                    published, last = snapshot, time.monotonic()

    def __exit__(self, *_: object) -> None:
        if self._location.temporary:
            return
        self._released.set()
        try:
            self._heart.join()
            with contextlib.suppress(StoreAccessError):
                if self.worked and not self.lost:
                    self._publish()
                elif self._earlier and not self.lost:
                    self._location.put_attributes("status", self._earlier)
                elif not self.lost:
                    self._location.delete_tree("status")
        finally:
            self._unlock_folder()
