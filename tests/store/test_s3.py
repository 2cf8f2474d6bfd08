import logging
import socket
import time
from types import SimpleNamespace

import pytest

import distnet
from distnet._store.location import Location
from pipelines.models import f2
from tests.support import Counted, assert_identical, free_port, python, wait_until

KEY, SECRET = "AKIADUMMYKEY", "dummy-secret-9f2c"


@pytest.fixture
def options(monkeypatch):
    import s3fs

    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    port = free_port()
    server = python(
        "-c",
        "import os; os.dup2(os.open(os.devnull, 1), 2)\n"
        f"from moto.server import main; main(['-H', '127.0.0.1', '-p', '{port}'])",
    )

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    try:
        wait_until(listening)
        options = {"key": KEY, "secret": SECRET, "endpoint_url": f"http://127.0.0.1:{port}"}
        s3fs.S3FileSystem(**options).mkdir("runs")
        yield options
    finally:
        server.kill()
        server.communicate()


@pytest.mark.system
def test_s3__run_and_resume_without_leaking_credentials(options, client, tmp_path, caplog, capfd):
    import s3fs

    caplog.set_level(logging.INFO)
    method, url = distnet.Median(10, replicates=5), "s3://runs/a.zarr"
    model, bucket = (
        Counted(f2, tmp_path / "calls", hold_after=0),
        s3fs.S3FileSystem(**options, use_listings_cache=False),
    )
    expected = distnet.approximate(f2, 2, method, seed=1)
    job = distnet.submit(model, 2, method, seed=1, store=url, storage_options=options, client=client)
    wait_until(lambda: model.held)
    with pytest.raises(distnet.StoreError, match="Another run"):
        distnet.approximate(f2, 2, method, seed=1, store=url, storage_options=options)
    model.release()
    assert_identical(job.result(), expected)
    bucket.rm(
        [*bucket.glob("runs/a.zarr/journal/*/c.5.*"), "runs/a.zarr/values/c.4.0.0", *bucket.find("runs/a.zarr/fits")]
    )
    model.take()
    assert_identical(distnet.approximate(model, 2, method, store=url, storage_options=options), expected)
    assert model.calls == 1024 + 3
    assert_identical(distnet.load(url, storage_options=options), expected)
    assert distnet.status(url, storage_options=options).state == "finished"
    with pytest.raises(distnet.StoreError, match="bucket") as caught:
        distnet.approximate(f2, 2, method, store="s3://absent/a.zarr", storage_options=options)
    texts = [
        caplog.text,
        *capfd.readouterr(),
        str(caught.value),
        str(client.get_worker_logs()),
        str(client.get_scheduler_logs()),
    ]
    everything = b"".join(bucket.cat(bucket.find("runs")).values()) + "".join(texts).encode()
    assert KEY.encode() not in everything
    assert SECRET.encode() not in everything


def test_url__with_credentials_is_refused_without_echoing_them():
    with pytest.raises(distnet.StoreError, match="storage_options") as caught:
        distnet.load(f"s3://{KEY}:{SECRET}@runs/a.zarr")
    assert SECRET not in str(caught.value)


@pytest.mark.system
@pytest.mark.filterwarnings("ignore::distnet.DistnetWarning")
def test_s3__holds_existing_and_chosen_runs(options, client):
    def model(x):
        return x[:, 0] + x[:, 1]

    how = {"storage_options": options, "client": client, "seed": 1}
    distnet.approximate(model, 2, distnet.Adaptive(16, effort="quick"), store="s3://runs/old.zarr", **how)
    method = distnet.Adaptive(24, goal=distnet.Probability(above=1.8), effort="quick")
    distnet.approximate(model, 2, method, store="s3://runs/new.zarr", existing="s3://runs/old.zarr", **how)
    surrogate = distnet.load("s3://runs/new.zarr", storage_options=options)
    assert list(surrogate.runs.origin) == ["existing"] * 16 + ["chosen"] * 8
    assert surrogate.answer.value == pytest.approx(0.02, rel=0.03)


@pytest.mark.system
def test_s3__with_folder_markers_long_listings_and_another_clock(options, monkeypatch):
    import s3fs

    bucket, method = s3fs.S3FileSystem(**options), distnet.Median(6, replicates=3)
    bucket.call_s3("put_object", Bucket="runs", Key="a.zarr/")
    first = distnet.approximate(f2, 2, method, seed=1, store="s3://runs/a.zarr", storage_options=options)
    for folder in sorted({key.rpartition("/")[0] for key in bucket.find("runs/a.zarr")})[1:]:
        for ending in ("/", "_$folder$"):
            bucket.call_s3("put_object", Bucket="runs", Key=folder.removeprefix("runs/") + ending)
    assert_identical(distnet.approximate(None, 2, method, store="s3://runs/a.zarr", storage_options=options), first)
    bucket.pipe({f"runs/b/many/{n}": b"" for n in range(1010)}, batch_size=4)
    location = Location("s3://runs/b", options)
    assert len(location.names("many")) == len(location.keys("many")) == 1010
    monkeypatch.setattr("distnet._store.location.time", SimpleNamespace(time=lambda: time.time() - 500))
    assert location.clock_offset("clock") == pytest.approx(500, abs=5)
