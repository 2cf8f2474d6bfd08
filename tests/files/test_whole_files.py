"""Files on a full disk, and under Windows' rules."""

import os
import pickle
import resource
import signal

import pytest

import distnet
from distnet import _whole_files
from distnet._models.source import NamedModel
from distnet._store.location import Location


def test_report_on_a_full_disk__leaves_the_earlier_one(tmp_path):
    surrogate = distnet.approximate(lambda x: x[:, 0], 1, distnet.Adaptive(16, effort="quick"), seed=1)
    page = distnet.report(surrogate, tmp_path / "report.html").read_bytes()
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(page) // 2, limits[1]))
    try:
        for name in ("report.html", "new.html"):
            with pytest.raises(distnet.StoreError, match=f"Cannot write .*{name}.*Free some space"):
                distnet.report(surrogate, tmp_path / name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [page]


def test_link__stays_a_link_and_its_file_keeps_its_mode(tmp_path, write):
    (real := write("old")).chmod(0o640)
    (tmp_path / "link").symlink_to(real)
    with _whole_files.whole_text(tmp_path / "link") as file:
        file.write("new")
    assert (real.read_text(), real.stat().st_mode & 0o777) == ("new", 0o640)


def test_store__outwaits_a_file_that_is_held_open(store, monkeypatch):
    """As Windows refuses to replace one."""
    refused, replace = set(), os.replace

    def grudging(draft, path):
        if draft not in refused:
            refused.add(draft)
            raise PermissionError(13, "Access is denied")
        replace(draft, path)

    monkeypatch.setattr(_whole_files, "PAUSES", (0.0,))
    monkeypatch.setattr(os, "replace", grudging)
    Location(store).put_attributes("status", {"state": "running"})
    assert (Location(store).attributes("status"), len(refused)) == ({"state": "running"}, 1)


def test_what_travels__holds_no_path_of_one_system(store, write):
    model = NamedModel("travelling.py:abs", write("abs = abs", "travelling.py").parent)
    assert b"pathlib" not in pickle.dumps([Location(store), model])
    assert pickle.loads(pickle.dumps(Location(store))).folder == store
