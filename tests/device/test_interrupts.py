import gc
import signal
import sys
import time

import pytest

from tpwd_jax.device.precision import precision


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

    # A test run in the background inherits an ignored SIGINT.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            work()
    finally:
        signal.signal(signal.SIGINT, handler)


def test_other_errors_reach_the_users_hook_which_comes_back(monkeypatch):
    seen = []
    monkeypatch.setattr(sys, "unraisablehook", hook := lambda found: seen.append(found.exc_type))
    with precision("float64"):
        collect_with(ZeroDivisionError)
    assert seen == [ZeroDivisionError]
    assert sys.unraisablehook is hook
