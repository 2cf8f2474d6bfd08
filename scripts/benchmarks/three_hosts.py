"""Studies on three hosts that share no files, while one is killed and another is cut off. Needs root and iproute2.

The hosts are namespaces on a bridge. That lies in a network of its own, with the driver, the scheduler and an S3
server, and has no route out. The argument is how many seconds the cut lasts.
"""

import contextlib
import os
import re
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from distributed import Client

import distnet
from distnet._runner.clusters.kinds import SETTINGS
from pipelines.models import f2

HUB, HOSTS = "10.77.0.1", ("alder", "birch", "cedar")
OPTIONS = {"key": "DUMMY", "secret": "dummy", "endpoint_url": f"http://{HUB}:9000"}
# A host's own temporary folder covers the driver's, so it sees none of the study's files.
_HOST = """set -e; hostname $1; mount -t tmpfs none $TMPDIR; export TMPDIR=$TMPDIR/$1; mkdir $TMPDIR; cd $TMPDIR
until ip link show wire >/dev/null 2>&1; do sleep 0.05; done
ip link set lo up; ip addr add $2/24 dev wire; ip link set wire up
exec $3 -m distributed.cli.dask_worker tcp://$4:8786 --host $2 --name $1 --nthreads 1 --no-dashboard \
    --dashboard-address $2:0 --death-timeout 600"""


def slow(x):
    time.sleep(0.002 * len(x))
    return f2(x)


def _ip(words):
    subprocess.run(["ip", *words.split()], check=True)


def _wait(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)


def _answers(port):
    with socket.socket() as probe:
        return probe.connect_ex((HUB, port)) == 0


@contextlib.contextmanager
def _cluster(folder):
    """Gives a client, and each host's process, whose end is that of all on the host."""
    for words in ("link set lo up", "link add hub type bridge", f"addr add {HUB}/24 dev hub", "link set hub up"):
        _ip(words)
    settings = {"DASK_" + name.upper().replace(".", "__"): str(value) for name, value in SETTINGS.items()}
    settings["DASK_LOGGING__DISTRIBUTED"] = "error"
    environment, hosts = os.environ | settings | {"TMPDIR": str(folder)}, {}

    def start(*command):
        return subprocess.Popen(command, env=environment, stdout=sys.stderr)

    start("sh", "-c", 'exec "$@" 2>/dev/null', "-", sys.executable, "-m", "moto.server", "-H", HUB, "-p", "9000")
    start(
        sys.executable,
        "-m",
        "distributed.cli.dask_scheduler",
        "--host",
        HUB,
        "--no-dashboard",
        "--dashboard-address",
        f"{HUB}:0",
    )
    for number, name in enumerate(HOSTS, 2):
        apart = "unshare", "--net", "--uts", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"
        hosts[name] = host = start(*apart, "sh", "-c", _HOST, "-", name, f"10.77.0.{number}", sys.executable, HUB)
        _wait(lambda host=host: os.readlink(f"/proc/{host.pid}/ns/net") != os.readlink("/proc/self/ns/net"))
        _ip(f"link add {name} type veth peer name wire netns {host.pid}")
        _ip(f"link set {name} master hub up")
    _wait(lambda: _answers(9000) and _answers(8786))
    with Client(f"tcp://{HUB}:8786", set_as_default=False) as client:
        client.wait_for_workers(len(HOSTS), timeout=200)
        yield client, hosts


def command_with_templates(client, folder, how):
    (template := folder / "case.awk").write_text(
        'BEGIN { if ({{a}} > 0.9) { print "diverged" > "/dev/stderr"; exit 1 }; printf "%.17g", {{a}} + 2 * {{b}} }'
    )
    command, method = (
        distnet.Command(["awk", "-f", "case.awk"], templates=template),
        distnet.Adaptive(32, effort="quick", allow_failures=0.3),
    )
    surrogate = distnet.approximate(command, {"a": (0, 1), "b": (0, 1)}, method, store="s3://runs/command.zarr", **how)
    assert abs(surrogate([0.5, 0.5]) - 1.5) < 1e-9
    reasons = [reason for _, reason in distnet.status("s3://runs/command.zarr", storage_options=OPTIONS).failures]
    named = {re.search(r"kept: (\S+) on (\w+)", reason).groups() for reason in reasons}
    found = client.run(
        lambda: [(str(each), socket.gethostname()) for each in Path(tempfile.gettempdir()).glob("distnet-runs-*/*")]
    )
    assert len(reasons) == surrogate.failures > 0 and all("diverged" in reason for reason in reasons)
    assert named == {each for own in found.values() for each in own}
    assert all(f"/{host}/" in path and not os.path.exists(path) for path, host in named)
    print(f"Command: {len(named)} failed folders, each on the host that the store names")


def goal(how):
    method = distnet.Adaptive(24, goal=distnet.Probability(above=1.8), effort="quick", batch=4)
    answer = distnet.approximate(lambda x: x.sum(axis=1), 2, method, store="s3://runs/goal.zarr", **how).answer
    assert abs(answer.value / 0.02 - 1) < 0.03
    print(f"goal: a chance of {answer.value:.4f}, for 0.02")


def median_through_faults(hosts, seconds, how):
    method = distnet.Median(10, replicates=9)
    job = distnet.submit(slow, 4, method, store="s3://runs/median.zarr", **how)
    _wait(lambda: (stage := job.status().stages.get("sample")) and stage.done > 1000)
    hosts["alder"].kill()
    _ip("link set birch nomaster")
    before = job.status().stages["sample"]
    time.sleep(seconds)
    _ip("link set birch master hub")
    found, expected = job.result(300), distnet.approximate(f2, 4, method, seed=1, client=None)
    assert before.done < before.total
    assert found.coefficients.tobytes() == expected.coefficients.tobytes() and np.array_equal(
        found.indices, expected.indices
    )
    np.testing.assert_array_equal(distnet.runs("s3://runs/median.zarr", storage_options=OPTIONS).y, expected.runs.y)
    print(f"Median: the same bits, with a host killed and another cut off for {seconds:g} s")


def main(seconds):
    import s3fs

    with tempfile.TemporaryDirectory() as folder, _cluster(Path(folder)) as (client, hosts):
        s3fs.S3FileSystem(**OPTIONS).mkdir("runs")
        how = {"client": client, "storage_options": OPTIONS, "seed": 1, "progress": False}
        command_with_templates(client, Path(folder), how)
        goal(how)
        median_through_faults(hosts, seconds, how)


if __name__ == "__main__":
    if os.getpid() != 1:  # all that it starts ends with the namespace
        os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
        apart = ["unshare", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]
        os.execvp("unshare", [*apart, sys.executable, "-m", "scripts.benchmarks.three_hosts", *sys.argv[1:]])
    main(float(sys.argv[1]) if sys.argv[1:] else 60.0)
