"""The warnings of one draw, while other draws may run on joblib's other threads.

`warnings.catch_warnings` swaps state that all threads share, so draws that overlap would hear each
other's warnings. Here the first draw installs one hook for all, and the last removes it.
"""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from tpwd_jax.errors import TPWDWarning

_lock = threading.Lock()
_hook = ExitStack()
_listeners: dict[object, tuple[int, list[Warning]]] = {}  # each one's thread, and what it heard


@contextmanager
def collected_warnings() -> Iterator[list[Warning]]:
    """A list that takes each `TPWDWarning` of this draw. Other warnings are shown as usual."""
    key = object()
    heard: list[Warning] = []
    with _lock:
        if not _listeners:
            _hook.enter_context(warnings.catch_warnings())
            warnings.showwarning = partial(_deliver, warnings.showwarning)
        warnings.simplefilter("always", TPWDWarning)
        _listeners[key] = (threading.get_ident(), heard)
    try:
        yield heard
    finally:
        with _lock:
            del _listeners[key]
            if not _listeners:
                _hook.close()


def _deliver(show: Callable[..., None], message: Any, *details: Any) -> None:
    listeners = list(_listeners.values())
    # A lone draw also records the warnings of threads that its estimator starts.
    own = [heard for on, heard in listeners if on == threading.get_ident() or len(listeners) == 1]
    if own and isinstance(message, TPWDWarning):
        own[-1].append(message)
    else:
        show(message, *details)
