"""Python drops a Ctrl-C that lands in a callback of the garbage collector, and JAX has one.

While JAX compiles, that callback is often the first Python code to run after the key is pressed.
"""

import _thread
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

_SECONDS_TO_LEAVE = 0.01  # the callback, in which a second interrupt would be dropped too


@contextmanager
def keeping_interrupts() -> Iterator[None]:
    """The scope in which a dropped Ctrl-C is sent again."""
    previous = sys.unraisablehook
    is_kept = getattr(previous, "func", None) is _send_again
    if is_kept or threading.current_thread() is not threading.main_thread():
        yield
        return
    sys.unraisablehook = partial(_send_again, previous)
    try:
        yield
    finally:
        sys.unraisablehook = previous


def _send_again(otherwise: Callable[[Any], object], unraisable: Any) -> None:
    if unraisable.exc_type is KeyboardInterrupt:
        threading.Timer(_SECONDS_TO_LEAVE, _thread.interrupt_main).start()
    else:
        otherwise(unraisable)
