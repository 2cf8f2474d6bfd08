"""Runs pipelines/production-line.toml, and checks its design on new weeks."""

import tempfile
import tomllib
from pathlib import Path

import numpy as np

import distnet
from distnet._cli.main import main
from pipelines.production_line import week

JOB = Path(__file__).parents[2] / "pipelines" / "production-line.toml"


def share_of_missed_weeks(design, weeks):
    """Return the share of so many new weeks in which this design misses the job's quota."""
    quota, _ = tomllib.loads(JOB.read_text())["method"]["goal"]["subject_to"]["parts"]
    return float(np.mean([week(**design, seed=seed)["parts"] < quota for seed in range(weeks)]))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        store = f"{folder}/line.zarr"
        main(["run", str(JOB), "--store", store])
        design = distnet.load(store).answer.x
    print(f"In 2,000 new weeks, the line misses its quota in {share_of_missed_weeks(design, 2000):.1%}.")
