"""Several fits at once. XLA compiles and runs without Python's lock, so threads overlap."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from typing import Any, TypeVar

import jax

Item = TypeVar("Item")
Value = TypeVar("Value")

_MOST_THREADS = 4  # beyond, they only queue for Python's lock
_BACKGROUND_THREADS = 2


def concurrently(
    function: Callable[[Item], Value], items: Iterable[Item], most: int = _MOST_THREADS
) -> Iterator[Value]:
    """`map`, with one item's work on the host overlapping another's on the device."""
    with _pool(min(_cores(), most)) as pool:
        yield from pool.map(_with_callers_settings(function), items)


@contextmanager
def meanwhile(tasks: Sequence[Callable[[], object]]) -> Iterator[None]:
    """Start `tasks` in order beside the block, if there is a core to spare. No outcome is used."""
    if not tasks or _cores() < 2:
        yield
        return
    with _pool(_BACKGROUND_THREADS) as pool:
        for task in tasks:
            pool.submit(_with_callers_settings(task))
        yield


@contextmanager
def _pool(n_threads: int) -> Iterator[ThreadPoolExecutor]:
    pool = ThreadPoolExecutor(n_threads)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)  # so that Ctrl-C does not wait for the queue


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _with_callers_settings(function: Callable[..., Value]) -> Callable[..., Value]:
    """JAX's precision and default device are local to a thread, and a new one has neither."""
    x64, device = jax.enable_x64.value, jax.default_device.value
    context = copy_context()

    def carried(*arguments: Any) -> Value:
        with jax.enable_x64(x64), jax.default_device(device):
            return context.copy().run(function, *arguments)

    return carried
