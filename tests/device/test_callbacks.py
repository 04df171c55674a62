import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tpwd_jax.device.callbacks import on_host


@pytest.mark.parametrize("route", ["cpu", "default"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_digit_crosses_to_the_host_and_back(x64, monkeypatch, dtype, route):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda given, **routes: routes[route](given))
    matrices = np.random.default_rng(0).normal(size=(2, 3, 3)).astype(dtype)
    found = jax.jit(jax.vmap(lambda matrix: on_host(np.diagonal, (3,), matrix)))(matrices)
    assert_array_equal(found, matrices.diagonal(0, 1, 2), strict=True)
