"""Data on which a fit would be confidently wrong."""

import numpy as np
import pytest

import tpwd_jax as tpwd
from tpwd_jax.models.gfe.wild_cells import wild_cells

DRAWN = tpwd.simulate(90, 20, 3)


def warned(y, x, text, **options):
    with pytest.warns(tpwd.TPWDWarning) as caught:
        result = tpwd.fit_arrays(y, x, **{"vcov": "known_groups"} | options)
    assert any(text in str(warning.message) for warning in caught)
    return result


def test_a_policy_points_to_did():
    policy = np.arange(20) >= np.random.default_rng(0).integers(4, 30, (90, 1))
    warned(DRAWN.y - DRAWN.x[..., 0] + policy, policy, "use tpwd.did")


def test_a_dummy_that_comes_and_goes_is_no_policy():
    dummy = np.random.default_rng(0).random((90, 20)) < 0.1
    assert not tpwd.fit_arrays(DRAWN.y - DRAWN.x[..., 0], dummy, vcov="known_groups").warnings


def test_a_rare_outcome_is_named_as_the_cause_and_the_remedy_works():
    random = np.random.default_rng(0)
    x = random.random((90, 20))
    y = 1.0 * (random.random(x.shape) < 0.02 * (0.5 + x))
    (message,) = warned(y, x, "The outcome is rare").warnings
    assert "n_groups=1" in message
    pooled = tpwd.fit_arrays(y, x, n_groups=1, vcov="known_groups")
    assert pooled.conf_int().eval("lower < 0.02 < upper").all()


def test_groups_of_units_that_each_wander_alone_are_not_to_be_read():
    random = np.random.default_rng(0)
    trends = random.normal(size=(90, 20)).cumsum(1).cumsum(1) / 10
    y = DRAWN.x[..., 0] + trends + random.normal(size=trends.shape) / 20
    result = warned(y, DRAWN.x, "The groups only absorb trends", vcov="split", splits=2)
    assert "not known: it assumes firm groups" in str(result.summary())
    ax = result.plot_groups()
    assert "only absorb trends" in " ".join(ax.texts[0].get_text().split())
    assert len(result.plot_groups(groups=range(5)).collections) > len(ax.collections)


def test_a_wild_value_is_named_by_unit_and_period():
    x = DRAWN.x.copy()
    x[7, 3] = 99999
    warned(DRAWN.y, x, "'x0' is 99999 for unit 7 in period 3. Without it the estimate")


def test_large_units_trends_and_rare_dummies_have_no_wild_cells():
    random = np.random.default_rng(0)
    sizes = random.lognormal(0, 3, (90, 1))
    for values in (sizes * (np.arange(20) + DRAWN.y), 1.0 * (random.random((90, 20)) < 0.002)):
        assert not len(wild_cells(values))
