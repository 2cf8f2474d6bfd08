import numpy as np

from distnet._emulators.processes.learner import Learner
from distnet._fitters.gp.likelihood import FocusedRuns
from distnet._problem.given import as_inputs
from distnet._series.space import ScoreSpace


def test_memo__changes_no_result_when_the_outputs_get_other_weights():
    points = np.random.default_rng(0).random((16, 2))
    space = ScoreSpace(as_inputs(2), points)
    values = np.sin(5 * points)  # each output depends on another input
    runs = FocusedRuns(space.at_points(points), values - values.mean(axis=0), remoteness=np.zeros(16))

    earlier = Learner(space, {})
    [for_first_output] = earlier.focused(runs, np.array([0.99, 0.01]), quick=True)
    weights = np.array([0.01, 0.99])
    [without_memo] = Learner(space, {}).focused(runs, weights, quick=True)
    [with_memo] = Learner(space, earlier.memo).focused(runs, weights, quick=True)

    assert not np.allclose(for_first_output.parameters, without_memo.parameters)
    assert np.array_equal(with_memo.parameters, without_memo.parameters)
