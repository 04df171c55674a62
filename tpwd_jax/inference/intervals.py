"""Tests and intervals from an estimate and its covariance."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from tpwd_jax.device.precision import widest_precision
from tpwd_jax.errors import TPWDError
from tpwd_jax.linear.covariance import Covariance
from tpwd_jax.options import real_number

_CANCELLED = 1e-13


def critical_value(df: np.ndarray, level: float) -> np.ndarray:
    """Of a two-sided interval, from Student's t; from the normal where `df` is infinite."""
    if not real_number("level", level) < 1:
        raise TPWDError(f"level must lie between 0 and 1, as 0.95 does, not {level!r}.")
    return np.where(np.isinf(df), ndtri((1 + level) / 2), stdtrit(df, (1 + level) / 2))


def two_sided(tstats: np.ndarray, df: np.ndarray) -> np.ndarray:
    """The p-values of the same distributions."""
    return 2 * np.where(np.isinf(df), ndtr(-np.abs(tstats)), stdtr(df, -np.abs(tstats)))


def inference_table(estimates: pd.Series, covariance: Covariance, level: float) -> pd.DataFrame:
    """A row an estimate: estimate, std_error, tstat, pvalue, and the interval's lower and upper."""
    values, errors = estimates.to_numpy(), covariance.std_errors
    with np.errstate(divide="ignore", invalid="ignore"):
        tstats = values / errors
    reach = critical_value(covariance.df, level) * errors
    columns = {
        "estimate": values,
        "std_error": errors,
        "tstat": tstats,
        "pvalue": two_sided(tstats, covariance.df),
        "lower": values - reach,
        "upper": values + reach,
    }
    return pd.DataFrame(columns, index=estimates.index, dtype=float)


def delta_method(
    function: Callable[[jax.Array], Any], beta: np.ndarray, covariance: Covariance, level: float
) -> pd.Series | pd.DataFrame:
    """`inference_table` for function(beta): its one row if that is a scalar."""
    if not callable(function):
        raise TPWDError(
            f"delta takes a function of the slope, as in lambda b: b[1] / (1 - b[0]), not "
            f'{function!r}. For an expression in the terms, use summary(derived="name=...").'
        )

    def as_array(at: jax.Array) -> jax.Array:
        try:
            return jnp.asarray(function(at), at.dtype)
        except jax.errors.JAXTypeError as error:
            raise TPWDError(
                "The function cannot be differentiated, since it turns the slope into plain "
                "numbers. Take log, exp and the like from jax.numpy, not from numpy or math."
            ) from error

    with widest_precision():
        point = jnp.asarray(beta, float)
        _refuse_reading_past_the_end(as_array, point)
        values, jacobian = np.asarray(as_array(point)), np.asarray(jax.jacfwd(as_array)(point))
    if not (np.isfinite(values).all() and np.isfinite(jacobian).all()):
        raise TPWDError(
            f"The function or its derivative is not finite at the slope {beta.tolist()}. "
            "Check it for a division by zero or the logarithm of a negative number."
        )
    jacobian = jacobian.reshape(values.size, len(beta))
    table = inference_table(pd.Series(values.ravel()), _propagated(jacobian, covariance), level)
    return table.iloc[0].rename(None) if values.ndim == 0 else table


def combinations(
    weights: np.ndarray, beta: np.ndarray, covariance: Covariance
) -> tuple[np.ndarray, Covariance]:
    """`weights` (D, K) times beta, with their variances. NaN where that takes a term that is."""
    return np.where(weights == 0, 0, weights * beta).sum(1), _propagated(weights, covariance)


def _propagated(jacobian: np.ndarray, covariance: Covariance) -> Covariance:
    """For the combinations `jacobian` (D, K). Each depends only on the terms that it uses."""
    used, cov = jacobian != 0, np.nan_to_num(covariance.cov)
    variances = np.einsum("dk,kl,dl->d", jacobian, cov, jacobian)
    # With fewer clusters than terms, the errors of some combination cancel.
    cancelled = variances <= _CANCELLED * (jacobian**2 @ np.diagonal(cov))
    lost = cancelled | (used & np.isnan(np.diagonal(covariance.cov))).any(1)
    df = np.where(used, covariance.df, np.inf).min(1, initial=np.inf)
    return Covariance(np.diag(np.where(lost, np.nan, variances)), df)


def _refuse_reading_past_the_end(function: Callable[[jax.Array], Any], point: jax.Array) -> None:
    """JAX answers beta[K] with beta[K - 1]; NumPy, given the same function, raises."""
    try:
        function(np.asarray(point))  # type: ignore[arg-type]
    except IndexError as error:
        raise TPWDError(
            f"The function indexes the slope wrongly: it has {len(point)} entries, numbered from 0 "
            f"in the order of params. ({error})"
        ) from error
    except (AttributeError, TypeError):
        pass  # the function needs a JAX array
