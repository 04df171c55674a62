"""Several fits at once. XLA compiles and runs without Python's lock, so threads overlap."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from threading import Event
from typing import Any, TypeVar

import jax

from tpwd_jax.device.strictness import default_rules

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
    if isinstance(items, Sized) and len(items) < 2:  # which keeps it in step with other processes
        yield from map(function, items)
        return
    n_threads, ended = min(cores(), most), Event()
    pool, function = ThreadPoolExecutor(n_threads), _carried(function, ended)
    started: deque[Future] = deque()
    try:
        for item in items:
            started.append(pool.submit(function, item))
            if len(started) > 2 * n_threads:
                yield started.popleft().result()
        while started:
            yield started.popleft().result()
    finally:
        ended.set()
        pool.shutdown(cancel_futures=True)


def in_background(function: Callable[[], Value]) -> Future[Value]:
    """Start `function` in a thread of its own."""
    pool = ThreadPoolExecutor(1)
    started = pool.submit(_carried(function))
    pool.shutdown(wait=False)
    return started


def end_if_abandoned() -> None:
    """Raise in a thread whose caller has stopped waiting, so that Ctrl-C need not wait for it."""
    if any(pool.is_set() for pool in _ended.get()):
        raise CancelledError


def _carried(function: Callable[..., Value], *ended: Event) -> Callable[..., Value]:
    """For another thread. JAX's precision and default device are local to this one."""
    x64, device, context = jax.enable_x64.value, jax.default_device.value, copy_context()
    context.run(_ended.set, (*_ended.get(), *ended))

    def there(*arguments: Any) -> Value:
        with jax.enable_x64(x64), jax.default_device(device), default_rules():
            return context.copy().run(function, *arguments)

    return there


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
