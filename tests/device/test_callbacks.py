from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tpwd_jax.device.callbacks import on_host


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_host_gets_every_digit_on_a_thread_outside_the_scope(x64, monkeypatch, dtype):
    # XLA runs a small program on the caller's thread, and a large one on its own.
    callback = jax._src.callback
    own_thread = callback.pure_callback_impl

    def on_another_thread(*arguments, **options):
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(own_thread, *arguments, **options).result()

    monkeypatch.setattr(callback, "pure_callback_impl", on_another_thread)
    matrices, scalars = np.random.default_rng(0).normal(size=(2, 3, 3)).astype(dtype), dtype(1 / 3)
    received = []

    def keep(*arrays):
        received.extend(arrays)
        return np.zeros(2, np.int32)

    def call(matrix, scalar):
        result = jax.ShapeDtypeStruct((), np.int32)
        return on_host(keep, result, matrix, scalar, vmap_method="expand_dims")

    jax.jit(jax.vmap(call, (0, None)))(matrices, scalars).block_until_ready()
    assert_array_equal(received[0], matrices, strict=True)
    assert_array_equal(received[1], np.array([scalars]), strict=True)
