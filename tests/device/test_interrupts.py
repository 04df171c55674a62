import _thread
import gc
import signal
import sys
import threading
import time

import jax
import jax.numpy as jnp
import pytest

from tpwd_jax.device.compiling import fetch
from tpwd_jax.device.precision import precision


@pytest.fixture(autouse=True)
def _ctrl_c():
    """A test run in the background inherits an ignored SIGINT."""
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, handler)


def collect_with(error):
    """Raise `error` where JAX's callback would."""

    def callback(*_):
        gc.callbacks.remove(callback)
        raise error

    gc.callbacks.append(callback)
    gc.collect(0)


def test_a_ctrl_c_that_lands_in_the_collector_still_ends_the_work():
    def work():
        with precision("float64"), precision("float32"):
            collect_with(KeyboardInterrupt)
            for _ in range(3000):
                time.sleep(0.01)

    with pytest.raises(KeyboardInterrupt):
        work()


def test_ctrl_c_does_not_wait_for_a_long_program():
    start = jnp.ones(4096)  # too short to be shared among cores, so no machine ends it at once
    values = jax.lax.fori_loop(0, 60_000, lambda _, values: jnp.sin(values) + 1, start)
    threading.Timer(0.05, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        fetch(values)
    assert not values.is_ready()
    values.block_until_ready()


def test_other_errors_reach_the_users_hook_which_comes_back(monkeypatch):
    seen = []
    monkeypatch.setattr(sys, "unraisablehook", hook := lambda found: seen.append(found.exc_type))
    with precision("float64"):
        collect_with(ZeroDivisionError)
    assert seen == [ZeroDivisionError]
    assert sys.unraisablehook is hook
