"""The plate of `pipelines/plate.toml`, where its answer is known."""

import numpy as np
import pytest

import distnet
from distnet._cli.job_file import read_job
from tests.support import ROOT

pytest.importorskip("skfem")
from pipelines import plate

EVEN = np.zeros(plate.MODES)


@pytest.mark.parametrize("natural_frequency", [3.47, plate.TWISTING_FREQUENCY])
def test_even_plate__resonates_where_a_square_cantilever_does(natural_frequency):
    below, at, above = (plate.vibration(EVEN, frequency=factor * natural_frequency) for factor in (0.97, 1, 1.03))
    assert at > 1.3 * max(below, above)


def test_first_mode__scales_the_whole_stiffness():
    factor = plate._modes_at(np.array(0.3), np.array(0.8))[0]
    stiffer = plate.vibration(np.eye(plate.MODES)[0], frequency=0)
    assert stiffer == pytest.approx(plate.vibration(EVEN, frequency=0) * np.exp(-factor))


def test_job__has_a_standard_normal_input_for_each_mode_and_runs(tmp_path):
    job = read_job(ROOT / "pipelines" / "plate.toml")
    modes = ROOT / "pipelines" / "plate-modes.txt"
    points = distnet.points(modes, distnet.Adaptive(64), store=tmp_path / "store", seed=1)
    assert points.names == tuple(job.study.inputs.names)
    assert len(points.names) == plate.MODES
    assert points.x.std() == pytest.approx(1, abs=0.05)
    assert job.model == "plate.py:vibration"
    assert plate.vibration(points.x[0]) > 0
