"""`tpwd device`: whether this device agrees with the formula and the CPU, and its speed."""

import warnings
from collections.abc import Iterator
from functools import partial
from timeit import repeat, timeit
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist, squareform

from tpwd_jax.api import fit_arrays
from tpwd_jax.cli import console
from tpwd_jax.core.distances import condensed_distances
from tpwd_jax.device.precision import precision, resolve_dtype
from tpwd_jax.device.sharding import devices, local_cpu
from tpwd_jax.errors import TPWDError, TPWDWarning
from tpwd_jax.models.gfe.checks import check_memory
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.montecarlo import rand_index, simulate
from tpwd_jax.report.document import Document, Section
from tpwd_jax.report.export import to_json

_PERIODS = 20
_MOST_FITTED = 1100  # enough for several tiles on any device
_ROWS_CHECKED = 8
_REPEATS = 3
# A unit on the border of two groups may change sides in float32.
_ALLOWED_SLOPE = {"float64": 1e-6, "float32": 0.1}
_ALLOWED_PAIRS = {"float64": 0.0, "float32": 0.01}
_MEANING = (
    "Distances: the largest error against the formula in NumPy, over the largest distance. Slope: "
    "its shift from a fit on one CPU device in float64, in standard errors. Groups: the share of "
    "pairs of units that the two fits group differently."
)
_IF_FAILING = "Do not use a dtype that fails. JAX_PLATFORMS=cpu keeps a fit on the CPU."

Check = tuple[str, str, float, float]  # a quantity, a dtype, its difference, and what is allowed


def check_device(n_units: int, as_json: bool) -> bool:
    """Report on each float type that the device has, on the paper's design. True if all agree."""
    if local_cpu() is None:
        raise TPWDError("There is no CPU to compare with. Add cpu to JAX_PLATFORMS: cuda,cpu.")
    dtypes = list(dict.fromkeys([resolve_dtype(None), "float32"]))
    check_memory(n_units, Options(dtype=dtypes[0]))
    v = np.random.default_rng(0).permutation(simulate(n_units, _PERIODS, 3, slope=None).y)
    scipy = timeit(partial(pdist, v @ v.T / _PERIODS, "chebyshev"), number=1)
    checks, seconds = [], {}
    for dtype in dtypes:
        with precision(dtype):
            kernel = partial(condensed_distances, own := v.astype(dtype), own, "triad")
            error = distance_error(kernel(), own)
            seconds[dtype] = min(repeat(kernel, number=1, repeat=_REPEATS))
        checks.append(("distances", dtype, error, 100 * float(np.finfo(dtype).eps)))
    checks += _fits(min(n_units, _MOST_FITTED), dtypes)
    found = pd.DataFrame(checks, columns=["quantity", "dtype", "difference", "allowed"])
    found["passed"] = found["difference"] <= found["allowed"]
    agrees, kinds = bool(found["passed"].all()), [one.device_kind for one in devices()]
    if as_json:
        speeds = [
            {"dtype": k, "seconds": own, "scipy_seconds": scipy} for k, own in seconds.items()
        ]
        record = {"devices": kinds, "jax": jax.__version__, "n_units": n_units, "agrees": agrees}
        console.say(to_json(record | {"checks": found.to_dict("records"), "speeds": speeds}))
        return agrees
    compared = [
        (quantity, dtype, f"{difference:.1e}", f"{allowed:.1e}", "ok" if passed else "FAILS")
        for quantity, dtype, difference, allowed, passed in found.to_numpy()
    ]
    timed = [(k, f"{own:.3g}", f"{scipy:.3g}", f"{scipy / own:.1f}x") for k, own in seconds.items()]
    notes = [_MEANING, "Every check passes." if agrees else _IF_FAILING]
    task = f"All triad distances of {n_units:,} units by {_PERIODS} periods, once compiled"
    sections = [
        Section("Agreement", compared, "llrrl", ("", "dtype", "Difference", "Allowed", ""), notes),
        Section(task, timed, "lrrr", ("dtype", "Seconds", "SciPy, one core", "Ratio")),
    ]
    console.say(Document(f"{len(kinds)} x {kinds[0]}, JAX {jax.__version__}", sections))
    return agrees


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


def _fits(n_units: int, dtypes: list[str]) -> Iterator[Check]:
    drawn = simulate(n_units, _PERIODS, 3, missing=0.02)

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
        yield "slope", dtype, float(shift.iloc[0]), _ALLOWED_SLOPE[dtype]
        yield "groups", dtype, 1 - rand_index(found.groups, reference.groups), _ALLOWED_PAIRS[dtype]
