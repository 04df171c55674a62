"""From one fit to its errors, and from many fits' errors to figures with standard errors."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri

from tpwd_jax.errors import TPWDError
from tpwd_jax.montecarlo.designs import Simulation

_CRITICAL = float(ndtri(0.975))
_ERROR, _COVERED = "error", "covered"


def precision(estimated: ArrayLike, true: ArrayLike) -> float:
    """Of the pairs put together, the share that belong together; 1 if there are none."""
    return _pair_scores(estimated, true)["precision"]


def recall(estimated: ArrayLike, true: ArrayLike) -> float:
    """Of the pairs that belong together, the share put together; 1 if there are none."""
    return _pair_scores(estimated, true)["recall"]


def rand_index(estimated: ArrayLike, true: ArrayLike) -> float:
    """The share of all pairs on which the two partitions agree."""
    return _pair_scores(estimated, true)["rand_index"]


def _pair_scores(estimated: ArrayLike, true: ArrayLike) -> dict[str, float]:
    """From the contingency table of two (N,) label vectors, with no pass over the pairs."""
    if np.ndim(estimated) != 1 or np.shape(estimated) != np.shape(true):
        raise TPWDError(
            f"The partitions have shapes {np.shape(estimated)} and {np.shape(true)}. "
            "Give each as one label a unit, in the same order."
        )

    def together(labels: np.ndarray) -> int:
        return sum(math.comb(size, 2) for size in np.unique_counts(labels).counts)

    rows, columns = (np.unique(labels, return_inverse=True)[1] for labels in (estimated, true))
    both, found, real = map(together, (rows * len(rows) + columns, rows, columns))
    pairs = math.comb(len(rows), 2)
    shares = {"precision": (both, found), "recall": (both, real)}
    shares["rand_index"] = (pairs - found - real + 2 * both, pairs)
    return {name: part / whole if whole else 1.0 for name, (part, whole) in shares.items()}


def score(result: Any, draw: Simulation) -> dict[str, float]:
    """What one fit allows: it has `params`, and may have an interval, `groups`, `group_effects`.

    Where there are several regressors, the names of the slope's scores end in _1, _2, ...
    """
    if not hasattr(result, "params"):
        raise TPWDError(
            f"The estimator returned a {type(result).__name__}. Return an object with `params`, "
            "and with `std_errors`, `groups` and `group_effects` where it has them."
        )
    beta = draw.beta
    params = _shaped(result.params, "params", beta.shape)
    suffixes = [""] if len(beta) == 1 else [f"_{k + 1}" for k in range(len(beta))]
    scores = {_ERROR + suffix: error for suffix, error in zip(suffixes, params - beta, strict=True)}
    bounds = result.conf_int() if callable(getattr(result, "conf_int", None)) else None
    if bounds is None and getattr(result, "std_errors", None) is not None:
        margins = _CRITICAL * _shaped(result.std_errors, "std_errors", beta.shape)
        bounds = np.column_stack([params - margins, params + margins])
    if bounds is not None:
        lower, upper = _shaped(bounds, "conf_int()", (len(beta), 2)).T
        inside = (lower <= beta) & (beta <= upper)
        covered = np.where(np.isnan(lower) | np.isnan(upper), np.nan, inside)
        scores |= {_COVERED + suffix: hit for suffix, hit in zip(suffixes, covered, strict=True)}
    if (groups := getattr(result, "groups", None)) is not None:
        # A fit may leave out units with too few cells.
        is_part = isinstance(groups, pd.Series) and len(groups) < len(draw.groups)
        units = groups.index.to_numpy() if is_part else slice(None)
        pair_scores = _pair_scores(groups := np.asarray(groups), draw.groups[units])
        if getattr(result, "group_effects", None) is not None:
            observed, true_effects = ~np.isnan(draw.y[units]), draw.alpha[draw.groups[units]]
            effects = np.asarray(result.group_effects)[groups]
            if effects.shape != true_effects.shape:  # periods that nobody is seen in are left out
                true_effects, observed = (a[:, observed.any(0)] for a in (true_effects, observed))
            scores["rmse_alpha"] = np.sqrt(np.mean((effects - true_effects)[observed] ** 2))
        scores |= {"n_groups": len(np.unique(groups)), **pair_scores}
    return {name: float(value) for name, value in scores.items()}


def _shaped(values: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    if (array := np.array(values, float, ndmin=len(shape))).shape != shape:
        wanted = "a lower and an upper bound for each" if shape[1:] else "one number a"
        raise TPWDError(
            f"The estimator's `{name}` has shape {array.shape}, not {shape}. Return {wanted} "
            "regressor."
        )
    return array


def summarise(scores: pd.DataFrame) -> Iterator[tuple[str, float, float]]:
    """(metric, value, Monte Carlo standard error) from a row a draw and a column a score."""
    for name, values in scores.items():
        yield (
            name.replace(_ERROR, "bias").replace(_COVERED, "coverage"),
            values.mean(),
            values.sem(),
        )
        if name.startswith(_ERROR):
            rmse = np.sqrt((values**2).mean())
            yield name.replace(_ERROR, "rmse_beta"), rmse, (values**2).sem() / (2 * rmse or 1)
