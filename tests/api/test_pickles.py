import pickle

import numpy as np

import distnet
from tests.support import ROOT


def test_pickles_of_the_first_release__still_load():
    old = pickle.loads((ROOT / "tests/fixtures/release-1.pickle").read_bytes())
    surrogate = old["surrogate"]
    assert surrogate.basis == ("polynomial", "walsh")
    np.testing.assert_allclose(surrogate(old["points"]), old["values"], rtol=1e-13)
    np.testing.assert_allclose(surrogate["smooth"].sobol().total_order, old["indices"].total_order)
    assert "smooth" in repr(surrogate)
    assert not surrogate.breaks
    assert np.isfinite(surrogate["smooth"].gradient(old["points"])).all()
    assert "total" in repr(old["indices"])
    assert old["methods"][0] == distnet.Adaptive(256, basis="walsh")
    assert all(distnet.plan(2, method, limits=old["limits"]).evaluations > 0 for method in old["methods"])
