"""The digest that identifies a cell which has no fingerprint.

Stored cells hold it, so its value must never change. It misses most values that a function reads,
and differs between versions of Python.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import joblib

from tpwd_jax.montecarlo.fingerprint import digest


def recipe_of(design: Callable, estimator: Callable, seed: int) -> str:
    """A digest that changes with the two functions' code and the values bound to them."""
    return digest([_describe(design, ()), _describe(estimator, ()), seed])


def _describe(value: Any, callers: tuple) -> Any:
    """`value` as JSON that is the same in every process."""
    if any(value is caller for caller in callers):
        return "recursion"
    describe = functools.partial(_describe, callers=(*callers, value))
    if value is None or isinstance(value, str | int | float):
        return repr(value)
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, dict):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, functools.partial):
        return describe([value.func, value.args, value.keywords])
    if inspect.ismodule(value):
        return value.__name__
    if inspect.iscode(value):
        return [value.co_code.hex(), value.co_names, describe(value.co_consts)]
    if callable(value) and hasattr(value, "__wrapped__"):  # as `jax.jit` leaves it
        return describe(value.__wrapped__)
    if inspect.isfunction(value):
        if (value.__module__ or "").startswith("tpwd_jax."):  # the release stands for its code
            return value.__qualname__
        code = value.__code__
        bound = [cell.cell_contents for cell in value.__closure__ or ()]
        constants = {name: value.__globals__.get(name) for name in code.co_names}
        plain = {name: v for name, v in constants.items() if isinstance(v, str | int | float)}
        return describe([code, value.__defaults__, value.__kwdefaults__, bound, plain])
    try:
        return joblib.hash(value)
    except Exception:  # it cannot be pickled, for a reason of its own
        return type(value).__qualname__
