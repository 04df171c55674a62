"""From one fit to its errors, and from many fits' errors to figures with standard errors."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from tpwd_jax.errors import TPWDError
from tpwd_jax.montecarlo.designs import Simulation
from tpwd_jax.montecarlo.metrics import count_pairs

_CRITICAL = float(ndtri(0.975))
_ERROR, _COVERED = "error", "covered"


def score(result: Any, draw: Simulation) -> dict[str, float]:
    """What one fit allows: it has `params`, and may have an interval, `groups`, `group_effects`.

    Where there are several regressors, the names of the slope's scores end in _1, _2, ...
    """
    if not hasattr(result, "params"):
        raise TPWDError(
            f"The estimator returned a {type(result).__name__}. Return an object with `params`, "
            "and with `std_errors`, `groups` and `group_effects` where it has them."
        )
    errors = _per_regressor(result.params, "params", draw) - draw.beta
    suffixes = [""] if len(errors) == 1 else [f"_{k + 1}" for k in range(len(errors))]
    scores = {_ERROR + suffix: error for suffix, error in zip(suffixes, errors, strict=True)}
    if (bounds := _interval(result, draw)) is not None:
        inside = (bounds[:, 0] <= draw.beta) & (draw.beta <= bounds[:, 1])
        covered = np.where(np.isnan(bounds).any(axis=1), np.nan, inside)
        scores |= {_COVERED + suffix: hit for suffix, hit in zip(suffixes, covered, strict=True)}
    if getattr(result, "groups", None) is not None:
        groups, units = np.asarray(result.groups), _fitted_units(result.groups, draw)
        pairs = count_pairs(groups, draw.groups[units])
        if getattr(result, "group_effects", None) is not None:
            observed = ~np.isnan(draw.y[units])
            true_effects = draw.alpha[draw.groups[units]]
            effects = np.asarray(result.group_effects)[groups]
            if effects.shape != true_effects.shape:  # periods that nobody is seen in are left out
                true_effects, observed = (a[:, observed.any(0)] for a in (true_effects, observed))
            scores["rmse_alpha"] = np.sqrt(np.mean((effects - true_effects)[observed] ** 2))
        scores["n_groups"] = len(np.unique(groups))
        scores |= {name: getattr(pairs, name) for name in ("precision", "recall", "rand_index")}
    return {name: float(value) for name, value in scores.items()}


def _interval(result: Any, draw: Simulation) -> np.ndarray | None:
    """(K, 2): the result's own 95% interval, or else the normal one from its `std_errors`."""
    own = result.conf_int() if callable(getattr(result, "conf_int", None)) else None
    if own is not None:
        bounds = np.atleast_2d(np.asarray(own, dtype=float))
        if bounds.shape != (len(draw.beta), 2):
            raise TPWDError(
                f"The estimator's `conf_int()` has shape {bounds.shape}, not "
                f"{(len(draw.beta), 2)}. Return a lower and an upper bound for each regressor."
            )
        return bounds
    if getattr(result, "std_errors", None) is None:
        return None
    margins = _CRITICAL * _per_regressor(result.std_errors, "std_errors", draw)
    return _per_regressor(result.params, "params", draw)[:, None] + np.outer(margins, [-1, 1])


def summarise(scores: pd.DataFrame) -> list[tuple[str, float, float]]:
    """(metric, value, Monte Carlo standard error) from a row a draw and a column a score."""
    figures = []
    for name, values in scores.items():
        name = str(name)
        if name.startswith(_ERROR):
            square, spread = _mean(values**2)
            rmse = float(np.sqrt(square))
            figures.append((name.replace(_ERROR, "bias"), *_mean(values)))
            figures.append((name.replace(_ERROR, "rmse_beta"), rmse, spread / (2 * rmse or 1)))
        else:
            figures.append((name.replace(_COVERED, "coverage"), *_mean(values)))
    return figures


def _mean(values: pd.Series) -> tuple[float, float]:
    return float(values.mean()), float(values.sem())


def _per_regressor(values: Any, name: str, draw: Simulation) -> np.ndarray:
    array = np.atleast_1d(np.asarray(values, dtype=float))
    if array.shape != draw.beta.shape:
        raise TPWDError(
            f"The estimator's `{name}` has shape {array.shape}, but the design's slope has shape "
            f"{draw.beta.shape}. Return one number a regressor."
        )
    return array


def _fitted_units(groups: Any, draw: Simulation) -> np.ndarray | slice:
    """The rows of the draw that `groups` labels: a fit may leave out units with too few cells."""
    if isinstance(groups, pd.Series) and len(groups) < len(draw.groups):
        return groups.index.to_numpy()
    return slice(None)
