"""Several fits at once. XLA compiles and runs without Python's lock, so threads overlap."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from threading import Event
from typing import Any, TypeVar

import jax

Item = TypeVar("Item")
Value = TypeVar("Value")

_MOST_THREADS = 4  # beyond, they only queue for Python's lock
_ended: ContextVar[tuple[Event, ...]] = ContextVar("ended", default=())  # of the enclosing pools


def concurrently(
    function: Callable[[Item], Value], items: Iterable[Item], most: int = _MOST_THREADS
) -> Iterator[Value]:
    """`map`, with one item's work on the host overlapping another's on the device.

    Few items start ahead of the one that is awaited, so that results do not pile up.
    """
    n_threads = min(cores(), most)
    started: deque[Future] = deque()
    with _pool(n_threads) as submit:
        for item in items:
            started.append(submit(function, item))
            if len(started) > 2 * n_threads:
                yield started.popleft().result()
        while started:
            yield started.popleft().result()


def end_if_abandoned() -> None:
    """Raise in a thread whose caller has stopped waiting, so that Ctrl-C need not wait for it."""
    if any(pool.is_set() for pool in _ended.get()):
        raise CancelledError


@contextmanager
def _pool(n_threads: int) -> Iterator[Callable[..., Future]]:
    pool, ended = ThreadPoolExecutor(n_threads), Event()
    # JAX's precision and default device are local to a thread, and a new one has neither.
    x64, device = jax.enable_x64.value, jax.default_device.value
    context = copy_context()
    context.run(_ended.set, (*_ended.get(), ended))

    def carried(function: Callable[..., Any], *arguments: Any) -> Any:
        with jax.enable_x64(x64), jax.default_device(device):
            return context.copy().run(function, *arguments)

    try:
        yield lambda *call: pool.submit(carried, *call)
    finally:
        ended.set()
        pool.shutdown(cancel_futures=True)


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
