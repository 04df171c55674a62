"""Data on which a fit would be confidently wrong."""

import numpy as np
import pytest

import tpwd_jax as tpwd
from tests import points
from tpwd_jax.models.gfe.wild_cells import wild_cells

DRAWN = tpwd.simulate(90, 20, 3)


def warned(y, x, text, **options):
    with pytest.warns(tpwd.TPWDWarning) as caught:
        result = tpwd.fit_arrays(y, x, **{"vcov": "known_groups"} | options)
    assert any(text in str(warning.message) for warning in caught)
    return result


def test_least_squares_that_is_asked_for_names_what_biases_it():
    policy = np.arange(20) >= np.random.default_rng(0).integers(4, 30, (90, 1))
    warned(DRAWN.y - DRAWN.x[..., 0] + policy, policy, "units that adopt 'x0'", projection="ols")
    warned(1.0 * (DRAWN.y > 1), DRAWN.x, "patterns of a binary outcome", projection="ols")


def test_a_dummy_that_comes_and_goes_is_no_policy():
    dummy = np.random.default_rng(0).random((90, 20)) < 0.1
    assert not points.fit_arrays(DRAWN.y - DRAWN.x[..., 0], dummy).warnings


def test_groups_of_units_that_each_wander_alone_are_not_to_be_read():
    random = np.random.default_rng(0)
    trends = random.normal(size=(90, 20)).cumsum(1).cumsum(1) / 10
    y = DRAWN.x[..., 0] + trends + random.normal(size=trends.shape) / 20
    result = tpwd.fit_arrays(y, DRAWN.x, projection="ols", splits=2)
    assert "only absorb trends" in str(result.summary())
    assert "not known: it assumes firm groups" in str(result.summary(details=True))


@pytest.mark.slow
def test_a_wild_value_is_named_by_unit_and_period():
    x = DRAWN.x.copy()
    x[7, 3] = 99999
    warned(DRAWN.y, x, "'x0' is 99999 for unit 7 in period 3. Without it the estimate")


def test_large_units_trends_and_rare_dummies_have_no_wild_cells():
    random = np.random.default_rng(0)
    sizes = random.lognormal(0, 3, (90, 1))
    for values in (sizes * (np.arange(20) + DRAWN.y), 1.0 * (random.random((90, 20)) < 0.002)):
        assert not len(wild_cells(values))
