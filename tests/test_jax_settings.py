"""The checks that JAX's users switch on for their own code leave ours working."""

from contextlib import ExitStack, contextmanager

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tpwd_jax as tpwd
from tpwd_jax import core

STRICT = {
    "jax_debug_nans": True,
    "jax_numpy_dtype_promotion": "strict",
    "jax_numpy_rank_promotion": "raise",
}


@contextmanager
def strictly():
    """Set for the process, as users do, and so also in our threads."""
    with ExitStack() as stack:
        for name, value in STRICT.items():
            stack.callback(jax.config.update, name, getattr(jax.config, name))
            jax.config.update(name, value)
        yield


def test_a_fit_is_the_same():
    drawn = tpwd.simulate(90, 20, 3)
    expected = tpwd.fit_arrays(drawn.y, drawn.x)
    with strictly():
        found = tpwd.fit_arrays(drawn.y, drawn.x)
        assert jax.config.jax_debug_nans
    assert found.tidy().equals(expected.tidy())


@pytest.mark.slow
def test_the_core_and_its_gradients_are_finite(x64):
    drawn = tpwd.simulate(12, 6, 2, noise=0.1)
    y, x, groups = drawn.y, drawn.x, drawn.groups

    def everything(y):
        return (
            core.fit(y, x).beta[0]
            + core.smooth_estimate(y, x, 0.1, 0.2, 0.05).beta[0]
            + core.project(y, x, groups, 3).beta[0]
        )

    with strictly():
        gradient = jax.grad(everything)(y)
    assert_allclose(np.sum(gradient * x[..., 0]), 3)  # adding x to y adds one to each slope
