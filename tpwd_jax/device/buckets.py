"""Array sizes rounded up to a few buckets, so that a nearby size needs no new program."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

_LEAST = 48
# Buckets to each doubling, up to each size: padding is free where the compiler takes the time, and
# must be slight where memory does.
_STEPS = ((256, 2), (8192, 4), (2**17, 8))
_MOST_STEPS = 64
_ALIGNMENT = 64  # bytes; XLA's CPU backend uses such an array where it lies, and copies any other
_ALIGNED_FROM = 2**16  # bytes; less is copied sooner than aligned


def bucket(size: int) -> int:
    """The length to which `size` units are padded."""
    if size <= _LEAST:
        return _LEAST
    steps = next((steps for limit, steps in _STEPS if size <= limit), _MOST_STEPS)
    stride = 2 ** ((size - 1).bit_length() - 1) // steps
    return -(-size // stride) * stride


def room(count: int, least: int) -> int:
    """The slots for `count` groups: `least` times a power of 4."""
    while least < count:
        least *= 4
    return least


def padded(values: np.ndarray, length: int, dtype: DTypeLike | None = None) -> np.ndarray:
    """A copy of `values` followed by rows of zeros, `length` rows in all."""
    result = aligned((length, *values.shape[1:]), values.dtype if dtype is None else dtype)
    result[: len(values)] = values
    return result


def aligned(shape: tuple[int, ...], dtype: DTypeLike, make: Callable = np.zeros) -> np.ndarray:
    """A new array that a CPU device takes without a copy."""
    if (size := math.prod(shape) * np.dtype(dtype).itemsize) < _ALIGNED_FROM:
        return make(shape, dtype)
    memory = make(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)
