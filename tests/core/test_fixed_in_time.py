import numpy as np
import pytest

import tpwd_jax as tpwd
from tests import points
from tests.warned import may_warn

WARNING = "Fixed in time"


def with_a_dummy(chances, seed):
    """Its slope is 1, and it is on in each of the three groups with that group's chance."""
    drawn = tpwd.simulate(90, 20, 3, seed)
    on = np.random.default_rng([seed, 1]).random(90) < np.array(chances)[drawn.groups]
    dummy = np.repeat(on[:, None], 20, axis=1)
    return drawn.y + dummy, np.dstack([drawn.x, dummy])


@may_warn("Fixed in time")
def test_other_starts_lead_out_of_the_trap():
    fits = [points.fit_arrays(*with_a_dummy([0.85, 0.3, 0.1], seed)) for seed in range(5)]
    assert [fit.params["x1"] for fit in fits] == pytest.approx([1] * 5, abs=0.1)
    assert any("restart" in list(fit.history["stage"]) for fit in fits)


@pytest.mark.parametrize("options", [{}, {"tuning": "paper", "n_groups": 3}])
@may_warn("The slope moves")
@pytest.mark.slow
def test_a_fit_that_is_left_in_the_trap_warns(options):
    for seed in range(3):
        y, x = with_a_dummy([0.85, 0.3, 0.1], seed)
        with pytest.warns(tpwd.TPWDWarning, match=WARNING):
            result = points.fit_arrays(y, x, first_step=[1, 1.5], **options)
        assert result.params["x1"] > 1.3


@may_warn("Fixed in time")
def test_a_dummy_unrelated_to_the_groups_keeps_its_start_and_seldom_warns():
    fits = [points.fit_arrays(*with_a_dummy([0.4, 0.4, 0.4], seed)) for seed in range(12)]
    assert not any("restart" in list(fit.history["stage"]) for fit in fits)
    assert sum(WARNING in " ".join(fit.warnings) for fit in fits) <= 2
