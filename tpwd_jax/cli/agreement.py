"""What `tpwd device` measures: this device against the formula and the CPU, and its speed."""

import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.spatial.distance import pdist, squareform

from tpwd_jax.api import fit_arrays
from tpwd_jax.core.distances import condensed_distances
from tpwd_jax.device.precision import precision, resolve_dtype
from tpwd_jax.device.sharding import devices, local_cpu
from tpwd_jax.errors import TPWDError, TPWDWarning
from tpwd_jax.models.gfe.checks import check_memory
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.montecarlo import rand_index, simulate

PERIODS = 20
_MOST_FITTED = 1100  # enough for several tiles on any device
_ROWS_CHECKED = 8
_REPEATS = 3
# A unit on the border of two groups may change sides in float32.
_ALLOWED_SLOPE = {"float64": 1e-6, "float32": 0.1}
_ALLOWED_PAIRS = {"float64": 0.0, "float32": 0.01}


class Check(NamedTuple):
    quantity: str
    dtype: str
    difference: float
    allowed: float

    @property
    def passed(self) -> bool:
        return bool(self.difference <= self.allowed)


class Speed(NamedTuple):
    dtype: str
    seconds: float
    scipy_seconds: float


def measure(n_units: int) -> tuple[list[Check], list[Speed]]:
    """In each float type that the device has, on the paper's design."""
    if local_cpu() is None:
        raise TPWDError("There is no CPU to compare with. Add cpu to JAX_PLATFORMS: cuda,cpu.")
    dtypes = list(dict.fromkeys([resolve_dtype(None), "float32"]))
    check_memory(n_units, Options(dtype=dtypes[0]))
    v = np.random.default_rng(0).permutation(simulate(n_units, PERIODS, 3, slope=None).y)
    gram = v @ v.T / PERIODS
    scipy_seconds, _ = _timed(lambda: pdist(gram, "chebyshev"))
    checks, speeds = [], []
    for dtype in dtypes:
        seconds, error = _kernel(v.astype(dtype))
        speeds.append(Speed(dtype, seconds, scipy_seconds))
        checks.append(Check("distances", dtype, error, 100 * float(np.finfo(dtype).eps)))
    return [*checks, *_fits(min(n_units, _MOST_FITTED), dtypes)], speeds


def row_by_formula(v: np.ndarray, i: int) -> np.ndarray:
    """The paper's d(i, j) for all j, as it is printed."""
    gaps = np.abs((v[i] - v) @ v.T) / v.shape[1]
    gaps[:, i] = 0
    np.fill_diagonal(gaps, 0)
    return gaps.max(axis=1)


def distance_error(distances: np.ndarray, v: np.ndarray) -> float:
    """The largest error in some rows of the distances, square or condensed, over their maximum."""
    square = squareform(distances) if distances.ndim == 1 else distances
    rows = np.linspace(0, len(v) - 1, _ROWS_CHECKED).astype(int)
    expected = np.array([row_by_formula(v.astype(float), i) for i in rows])
    return float(np.abs(square[rows] - expected).max() / expected.max())


def _kernel(v: np.ndarray) -> tuple[float, float]:
    with precision(v.dtype.name):
        runs = (_timed(lambda: condensed_distances(v, v, "triad")) for _ in range(1 + _REPEATS))
        seconds, distances = min(runs, key=lambda run: run[0])
    return seconds, distance_error(distances, v)


def _fits(n_units: int, dtypes: list[str]) -> Iterator[Check]:
    drawn = simulate(n_units, PERIODS, 3, missing=0.02)

    def fitted(dtype: str) -> Any:
        with warnings.catch_warnings(action="ignore", category=TPWDWarning):
            return fit_arrays(drawn.y, drawn.x, dtype=dtype, vcov="known_groups", progress=False)

    with jax.default_device(local_cpu()):
        reference = fitted("float64")
    for dtype in dtypes:
        if dtype == "float64" and devices() == [local_cpu()]:
            continue  # the reference itself
        found = fitted(dtype)
        shift = abs(found.params - reference.params) / reference.std_errors
        yield Check("slope", dtype, float(shift.iloc[0]), _ALLOWED_SLOPE[dtype])
        yield Check(
            "groups", dtype, 1 - rand_index(found.groups, reference.groups), _ALLOWED_PAIRS[dtype]
        )


def _timed(call: Callable[[], np.ndarray]) -> tuple[float, np.ndarray]:
    start = time.perf_counter()
    value = call()
    return time.perf_counter() - start, value
