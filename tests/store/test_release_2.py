import numpy as np
import pytest

import distnet
from tests.releases import RELEASE_2, STUDIES, assert_answers_of_release_2, unpack
from tests.support import POOR_FIT

pytestmark = pytest.mark.filterwarnings(POOR_FIT)


@pytest.mark.parametrize("name", [*STUDIES, "table"])
def test_store__gives_the_answers_that_it_gave(name, store, tmp_path):
    loaded = distnet.load(unpack(f"release-2-{name}", store))
    assert_answers_of_release_2(loaded, name)
    loaded.save(tmp_path / "saved")
    assert_answers_of_release_2(distnet.load(tmp_path / "saved"), name)


@pytest.mark.parametrize("name", STUDIES)
def test_store__is_fitted_again_without_a_run(name, store):
    _, inputs, method = STUDIES[name]
    again = distnet.approximate(None, inputs, method, store=unpack(f"release-2-{name}", store))
    np.testing.assert_allclose(again(RELEASE_2[name]["points"]), RELEASE_2[name]["values"], atol=1e-5)


@pytest.mark.parametrize("name", STUDIES)
def test_store__knows_its_model(name, store):
    model, inputs, method = STUDIES[name]
    distnet.approximate(model, inputs, method, store=unpack(f"release-2-{name}", store), vectorized=name != "words")
    assert distnet.load(store).evaluations == RELEASE_2[name]["evaluations"]
