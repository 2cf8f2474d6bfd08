"""Runs pipelines/yield.toml, and checks its design on new runs of ngspice."""

import tempfile
import tomllib
from pathlib import Path

import numpy as np

import distnet
from distnet._cli.main import main

JOB = Path(__file__).parents[2] / "pipelines" / "yield.toml"


def true_yield(design, runs):
    """The chance of a bias out of range, and the mean gain.

    A fit at that design alone sorts a million units. As many as it had runs, the nearest to a limit, go to ngspice.
    """
    job = tomllib.loads(JOB.read_text())
    circuit = distnet.Command(
        job["model"]["args"], templates=JOB.with_name("toleranced.cir"), read=job["model"]["read"]
    )
    inputs = job["inputs"] | {name: (value, value) for name, value in design.items()}
    near = distnet.approximate(circuit, inputs, distnet.Adaptive(runs), seed=1)
    units = np.random.default_rng(0).uniform(*near.bounds.T, (1 << 20, len(inputs)))
    bias, (low, high) = near["bias"](units), job["method"]["goal"]["subject_to"]["bias"]
    for row in np.argsort(np.minimum(abs(bias - low), abs(bias - high)))[:runs]:
        bias[row] = circuit(dict(zip(inputs, units[row], strict=True)))["bias"]
    return np.mean((bias < low) | (bias > high)), near["gain"].mean


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(["run", str(JOB), "--store", store := f"{folder}/yield.zarr"])
        print(answer := distnet.load(store).answer)
    print("On new runs: a chance of {:.3g}, and a mean gain of {:.6g}.".format(*true_yield(answer.x, 512)))
