import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import tpwd_jax as tpwd
from tests import naive, points

DRAWN = tpwd.simulate(24, 8, 3, slope=[1.0, -0.5], paths="random")
TABLE = DRAWN.to_frame().sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def result():
    return points.fit("y ~ x1 + x2", TABLE, "unit", "time", n_groups=3)


def test_inference_with_known_groups_is_normal(result):
    beta, cov, *_ = naive.dummy_regression(DRAWN.y, DRAWN.x, result.groups.values)
    errors = np.sqrt(np.diag(cov))
    assert_allclose(result.tstats, beta / errors)
    assert_allclose(result.pvalues, 2 * norm.sf(np.abs(beta / errors)))
    assert_allclose(result.conf_int(0.9), np.transpose(norm.interval(0.9, beta, errors)))
    with pytest.raises(tpwd.TPWDError, match="between 0 and 1"):
        result.conf_int(95)


def test_delta_method(result):
    a, b = result.params
    gradient = np.array([1 / b, -a / b**2])
    ratio = result.delta(lambda beta: beta[0] / beta[1])
    assert_allclose(
        ratio[["estimate", "std_error"]], [a / b, np.sqrt(gradient @ result.cov @ gradient)]
    )
    assert_allclose(result.delta(lambda beta: beta), result.tidy())
    with pytest.raises(tpwd.TPWDError, match="2 entries"):
        result.delta(lambda beta: beta[2])
    with pytest.raises(tpwd.TPWDError, match="not finite"):
        result.delta(lambda beta: jnp.log(beta[1]))
    with pytest.raises(tpwd.TPWDError, match=r"jax\.numpy"):
        result.delta(lambda beta: np.exp(beta[1]))
    with pytest.raises(tpwd.TPWDError, match="takes a function"):
        result.delta("x1 / x2")


def test_residuals_follow_the_input_rows(result):
    residuals = naive.dummy_regression(DRAWN.y, DRAWN.x, result.groups.values)[-1]
    assert result.resids.index.equals(TABLE.index)
    assert_allclose(result.resids, residuals[TABLE["unit"] - 1, TABLE["time"] - 1], atol=1e-10)
    assert_allclose(result.fitted_values + result.resids, TABLE["y"])


def test_a_result_cannot_be_changed(result):
    with pytest.raises(AttributeError):
        result.params = 0
    for name in ("params", "cov", "groups", "group_effects", "resids"):
        before = getattr(result, name).to_numpy().copy()
        taken = getattr(result, name)
        taken.iloc[:] = 7
        assert_array_equal(getattr(result, name), before)


def test_predict_places_new_units_and_names_those_it_cannot(result):
    new = tpwd.simulate(24, 8, 3, seed=1, slope=DRAWN.beta, paths=DRAWN.alpha).to_frame()
    new["unit"] += 100
    assert_array_equal(result.predict(new), result.groups)
    assert list(result.predict(new).index) == list(range(101, 125))
    with pytest.warns(tpwd.TPWDWarning, match="No group for 1 unit.*101"):
        groups = result.predict(new.iloc[6:-1])
    assert list(groups.isna()) == [True] + [False] * 23
    assert_array_equal(groups[1:], result.groups[1:])


def test_predict_after_arrays():
    result = tpwd.fit_arrays(DRAWN.y, DRAWN.x, n_groups=3)
    assert_array_equal(result.predict(DRAWN.y[::-1], DRAWN.x[::-1]), result.groups[::-1])
