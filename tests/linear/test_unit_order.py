import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from tpwd_jax.linear.unit_order import ranking


@given(seed=st.integers(0, 1000), n_units=st.integers(1, 3000), n_values=st.integers(1, 5000))
def test_units_that_tie_up_to_rounding_stay_in_their_order(seed, n_units, n_values):
    random = np.random.default_rng(seed)
    keys = random.integers(n_values, size=n_units)
    rounded = keys * (1 + 1e-15 * random.normal(size=n_units))
    assert_array_equal(ranking(rounded), np.argsort(keys, kind="stable"))
