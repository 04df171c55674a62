"""Simulated panels with their truth: the paper's design, and departures from it."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from tpwd_jax.design import LOADING, REGRESSOR_NOISE, paper_paths
from tpwd_jax.errors import TPWDError
from tpwd_jax.options import choice, whole_number

if TYPE_CHECKING:
    import pandas as pd

_PATH_CANDIDATES = 32


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """A panel and the truth behind it. A missing cell is NaN in y and in x."""

    y: np.ndarray  # (N, T)
    x: np.ndarray  # (N, T, K)
    groups: np.ndarray  # (N,): each unit's row of alpha
    beta: np.ndarray  # (K,); the mean over the units, where slopes differ by group
    alpha: np.ndarray  # (G, T)
    group_beta: np.ndarray | None = None  # (G, K); None where the slopes are common

    def to_frame(self) -> "pd.DataFrame":
        """A row an observed cell: unit and time (from 1), y, x (or x1 to xK) and the true group."""
        import pandas as pd

        n_regressors = len(self.beta)
        names = ["x"] if n_regressors == 1 else [f"x{k + 1}" for k in range(n_regressors)]
        observed = ~np.isnan(self.y)
        unit, time = np.nonzero(observed)
        columns = {"unit": unit + 1, "time": time + 1, "y": self.y[observed]}
        columns |= {name: self.x[..., k][observed] for k, name in enumerate(names)}
        return pd.DataFrame(columns | {"group": self.groups[unit]}, copy=False)

    def __repr__(self) -> str:
        sizes = f"n_units={len(self.y)}, n_periods={self.y.shape[1]}, n_groups={len(self.alpha)}"
        return f"Simulation({sizes}, beta={self.beta.tolist()})"


def simulate(
    n_units: int,
    n_periods: int,
    n_groups: int,
    seed: int = 0,
    *,
    slope: ArrayLike | None = 1.0,
    paths: str | ArrayLike | None = None,
    sizes: ArrayLike | None = None,
    noise: float = 1 / 3,
    autocorrelation: float = 0.0,
    variance_spread: float = 0.0,
    tail_df: float | None = None,
    unit_effects: float = 0.0,
    missing: float = 0.0,
    attrition: float = 0.0,
) -> Simulation:
    """Draw y_it = x_it'beta + alpha_{g(i),t} + mu_i + v_it. The defaults are the paper's design.

    Each regressor is half the fixed effects (alpha + mu) plus normal noise of variance 1/12.

    Args:
        slope: A number, one number a regressor, or None for no regressors; or a (G, K) array, for
            slopes that differ by group.
        paths: "paper" (the default up to 4 groups); "random" (the default above 4), where the two
            closest paths differ by 1 in root mean square; "constant", levels spread evenly from 0
            to 1; or a (G, T) array.
        sizes: The groups' counts or shares. By default equal, the last taking the remainder.
        noise: The standard deviation of v, whatever the three options below.
        autocorrelation: The coefficient of stationary AR(1) errors.
        variance_spread: The standard deviation, over units, of the log of the errors' variance.
        tail_df: Degrees of freedom, above 2, of Student-t innovations. None: normal.
        unit_effects: The standard deviation of mu.
        missing: The chance that a cell is missing, at random.
        attrition: The share of units that leave for good, at a random period of the second half.
    """
    n_units = whole_number("n_units", n_units, 1)
    n_periods = whole_number("n_periods", n_periods, 2)
    n_groups = whole_number("n_groups", n_groups, 1)
    seed = whole_number("seed", seed, 0)
    scales = {"noise": noise, "variance_spread": variance_spread, "unit_effects": unit_effects}
    for name, scale in scales.items():
        _check(name, scale, lambda value: value >= 0, "zero or more")
    _check("autocorrelation", autocorrelation, lambda value: abs(value) < 1, "above -1 and below 1")
    _check("missing", missing, lambda value: 0 <= value < 1, "from 0 to below 1")
    _check("attrition", attrition, lambda value: 0 <= value <= 1, "from 0 to 1")
    if tail_df is not None:
        _check("tail_df", tail_df, lambda value: value > 2, "above 2, for a finite variance")
    beta = np.atleast_1d(_numbers("slope", () if slope is None else slope))
    if beta.shape[:-1] not in ((), (n_groups,)):
        raise TPWDError(
            f"slope has shape {beta.shape}. Give a number, a list of them, None, or a row for each "
            f"of the {n_groups} groups."
        )
    counts = _group_sizes(sizes, n_units, n_groups)

    # A stream a component: changing one option leaves the other components' draws as they were.
    for_paths, for_y, for_x, for_scales, for_units, for_gaps = np.random.default_rng(seed).spawn(6)
    alpha = _paths(paths, n_groups, n_periods, for_paths)
    y = _errors((n_units, n_periods), autocorrelation, tail_df, for_y)
    y *= noise
    if variance_spread:
        log_variance = for_scales.normal(-(variance_spread**2) / 2, variance_spread, (n_units, 1))
        y *= np.exp(log_variance / 2)
    x = for_x.normal(0, REGRESSOR_NOISE, (n_units, n_periods, beta.shape[-1]))
    for path, end, count in zip(alpha, np.cumsum(counts), counts, strict=True):
        y[end - count : end] += path
        x[end - count : end] += LOADING * path[:, None]
    if unit_effects:
        levels = for_units.normal(0, unit_effects, (n_units, 1))
        y += levels
        x += LOADING * levels[..., None]
    groups = np.repeat(np.arange(n_groups), counts)
    for k, coefficient in enumerate(beta if beta.ndim == 1 else beta.T[:, groups, None]):
        y += coefficient * x[..., k]
    if missing or attrition:
        gaps = _gaps(y.shape, missing, attrition, for_gaps)
        y[gaps], x[gaps] = np.nan, np.nan
    if beta.ndim == 1:
        return Simulation(y, x, groups, beta, alpha)
    return Simulation(y, x, groups, counts @ beta / n_units, alpha, beta)


def _paths(paths: Any, n_groups: int, n_periods: int, rng: np.random.Generator) -> np.ndarray:
    """(G, T) group effects."""
    if paths is None:
        paths = "paper" if n_groups <= 4 else "random"
    if not isinstance(paths, str):
        if (alpha := _numbers("paths", paths)).shape != (shape := (n_groups, n_periods)):
            raise TPWDError(f"paths has shape {alpha.shape}. Give groups by periods: {shape}.")
        return alpha
    if choice("paths", paths, ("paper", "random", "constant")) == "constant":
        return np.repeat(np.linspace(0, 1, n_groups)[:, None], n_periods, axis=1)
    if paths == "random":
        return _separated_paths(n_groups, n_periods, rng)
    if n_groups > 4:
        raise TPWDError(f"The paper has 4 paths, not {n_groups}. Use paths='random' or an array.")
    return paper_paths(n_periods)[:n_groups]


def _separated_paths(n_groups: int, n_periods: int, rng: np.random.Generator) -> np.ndarray:
    """Normal paths, scaled so that the closest two differ by 1 in root mean square."""
    from scipy.spatial.distance import pdist

    candidates = rng.standard_normal((_PATH_CANDIDATES, n_groups, n_periods))
    if n_groups == 1:
        return candidates[0]
    # The most evenly spread candidate needs the least stretching.
    closest = [pdist(candidate).min() / math.sqrt(n_periods) for candidate in candidates]
    return candidates[np.argmax(closest)] / max(closest)


def _group_sizes(sizes: Any, n_units: int, n_groups: int) -> np.ndarray:
    """(G,) counts that sum to N."""
    if n_groups > n_units:
        raise TPWDError(f"{n_units} units cannot fill {n_groups} groups. Lower n_groups.")
    if sizes is None:
        counts = np.full(n_groups, n_units // n_groups)
        counts[-1] += n_units % n_groups
        return counts
    given = _numbers("sizes", sizes)
    if given.shape != (n_groups,) or np.any(given <= 0):
        raise TPWDError(f"sizes is {sizes!r}. Give {n_groups} positive numbers, one a group.")
    if given.sum() == n_units and np.all(given == np.round(given)):
        return given.astype(int)
    if not math.isclose(given.sum(), 1, abs_tol=1e-6):
        raise TPWDError(
            f"sizes sums to {given.sum():g}. Give whole counts that sum to n_units ({n_units}), "
            "or shares that sum to 1."
        )
    counts = np.diff(np.round(np.cumsum(given) / given.sum() * n_units), prepend=0).astype(int)
    if counts.min() == 0:
        raise TPWDError(f"sizes leaves a group empty among {n_units} units. Raise its share.")
    return counts


def _errors(
    shape: tuple[int, int], autocorrelation: float, tail_df: float | None, rng: np.random.Generator
) -> np.ndarray:
    """(N, T) errors of variance 1."""
    if tail_df is None:
        errors = rng.standard_normal(shape)
    else:
        errors = rng.standard_t(tail_df, shape)
        errors *= math.sqrt(1 - 2 / tail_df)
    if autocorrelation:
        errors[:, 1:] *= math.sqrt(1 - autocorrelation**2)
        for t in range(1, shape[1]):
            errors[:, t] += autocorrelation * errors[:, t - 1]
    return errors


def _gaps(
    shape: tuple[int, ...], missing: float, attrition: float, rng: np.random.Generator
) -> np.ndarray:
    """(N, T), true in the missing cells."""
    n_units, n_periods = shape
    gaps = rng.random(shape, dtype=np.float32) < missing
    leavers = rng.choice(n_units, round(attrition * n_units), replace=False)
    first_absent = rng.integers((n_periods + 1) // 2, n_periods, (len(leavers), 1))
    gaps[leavers] |= np.arange(n_periods) >= first_absent
    return gaps


def _check(name: str, value: Any, holds: Callable[[float], bool], wanted: str) -> None:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and math.isfinite(value) and holds(value)):
        raise TPWDError(f"{name} is {value!r}. Give a finite number, {wanted}.")


def _numbers(name: str, values: Any) -> np.ndarray:
    with suppress(TypeError, ValueError):
        if np.isfinite(array := np.array(values, dtype=float)).all():
            return array
    raise TPWDError(f"{name} is {values!r}. Give finite numbers.")
