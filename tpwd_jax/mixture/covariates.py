"""What a mixture's prior may see of the regressors, and how much credit it gives them (ours)."""

from functools import partial

import numpy as np

# Standard deviations, before seeing the data, of a regressor's effect on the log odds between two
# groups whose paths are one noise standard deviation apart. A first outcome holds a group's past.
_CREDIT, _CREDIT_OF_FIRST = 0.25, 1.0
_MOST_FEATURES = 48
# A regressor responds to earlier errors if the two are this correlated, by this many std. errors.
_FEEDBACK, _FEEDBACK_T = 0.1, 3.0
_MOST_LAGS = 8


def responds_to_errors(within: np.ndarray, errors: np.ndarray, lagged_outcome: bool) -> np.ndarray:
    """(K,): whether a regressor follows earlier errors (N, T), as a lagged outcome does.

    `within` (N, T, K) holds the regressors less their group's mean, and NaN in the missing cells.
    A missing group or a wrong slope ties a regressor to earlier and later errors alike, so only the
    difference between the two counts.
    """
    changes = np.nansum(np.diff(within, axis=1) ** 2, axis=(0, 1), dtype=float)
    scales = np.sqrt(changes * np.sum(errors**2, dtype=float)) + np.finfo(float).tiny
    within, products = np.nan_to_num(within), partial(np.einsum, "itk,it->ik", dtype=float)
    responds, largest = np.zeros(len(scales), bool), np.zeros(len(scales))
    for lag in range(1, min(errors.shape[1], _MOST_LAGS + 1)):
        earlier, later = slice(-lag), slice(lag, None)
        by_unit = products(within[:, later], errors[:, earlier])
        by_unit -= products(within[:, earlier], errors[:, later])
        total, std_error = np.abs(by_unit.sum(0)), np.linalg.norm(by_unit, axis=0)
        responds |= (total > _FEEDBACK * scales) & (total > _FEEDBACK_T * std_error)
        largest = np.maximum(largest, total / scales)
    if lagged_outcome:
        responds[largest.argmax()] = True
    return responds


def covariates(
    x: np.ndarray, present: np.ndarray, responds: np.ndarray, free_level: bool
) -> tuple[np.ndarray, np.ndarray]:
    """`Units.x` and `Units.features`, from centred x (N, T, K) that is zero where not `present`.

    The later values of a regressor that `responds` hold the errors, which the likelihood counts
    already, so it gives its first value alone. Less a unit's mean, even that one holds them.
    """
    n_units, n_periods, n_terms = x.shape
    first = (np.arange(n_periods) == present.argmax(1)[:, None]) & (not free_level)
    in_prior = np.empty_like(x)
    in_prior[..., ~responds] = whitened(x[..., ~responds], present.sum())
    in_prior[..., responds] = whitened(x[..., responds] * first[..., None], n_units)
    n_values = max(n_periods * np.sum(~responds), 1)
    credits = np.where(responds, _CREDIT_OF_FIRST, _CREDIT / np.sqrt(n_values)).astype(x.dtype)

    values = (in_prior * credits).reshape(n_units, -1)
    moments = values if n_units < values.shape[1] else values.T @ values
    axes = np.linalg.svd(moments, full_matrices=False)[2][:_MOST_FEATURES]
    features = np.zeros((n_units, min(n_periods * n_terms, _MOST_FEATURES)), x.dtype)
    features[:, : len(axes)] = values @ axes.T
    return in_prior, features


def inverse_root(moments: np.ndarray) -> np.ndarray:
    """W with W' moments W the identity, but for a column of zeros for each null direction."""
    values, vectors = np.linalg.eigh(moments)
    kept = values > 10 * len(values) * np.finfo(moments.dtype).eps * values.max(initial=0)
    return vectors * kept / np.sqrt(np.where(kept, values, 1))


def whitened(x: np.ndarray, n_cells: int) -> np.ndarray:
    """x (N, T, K) as uncorrelated columns of variance one, whatever their units and order."""
    moments = np.einsum("itk,itl->kl", x, x, dtype=float) / n_cells
    scales = np.sqrt(np.diagonal(moments)) + np.finfo(float).tiny ** 0.5
    to_white = inverse_root((moments / np.outer(scales, scales)).astype(x.dtype)) / scales[:, None]
    return np.einsum("itk,kl->itl", x, to_white.astype(x.dtype))
