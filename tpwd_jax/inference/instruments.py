"""The first stage of two-stage least squares, its strength, and the test of surplus instruments.

All take the groups as known, and are clustered as the slope's errors are.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from tpwd_jax.device.buckets import padded
from tpwd_jax.linear.covariance import covariance_of
from tpwd_jax.linear.data import Data, project
from tpwd_jax.linear.effects import Effects
from tpwd_jax.mixture.covariates import inverse_root

WEAK = 10  # the customary bound on the first stage's F
_TEST_LEVEL = 0.05


class FirstStage(NamedTuple):
    """For E endogenous regressors and L instruments. NaN where there are too few clusters."""

    coefficients: np.ndarray  # (E, L)
    std_errors: np.ndarray  # (E, L)
    f: np.ndarray  # (E,): Sanderson and Windmeijer's, which for E = 1 is the usual one
    statistic: float  # Hansen's J; NaN if L = E
    df: int
    pvalue: float


def first_stage(
    data: Data,
    groups: np.ndarray,
    errors: np.ndarray,
    clusters: np.ndarray | None,
    effects: Effects,
) -> FirstStage:
    """`errors` (N, T) are the second stage's residuals."""
    n_endogenous, n_rows = data.specification.n_endogenous, len(data.y)
    n_exogenous, x = data.n_terms - n_endogenous, np.asarray(data.x)
    n_clusters = data.n_units if clusters is None else clusters.max() + 1

    def on_instruments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients (L,) of the excluded instruments, and their covariance."""
        given = data._replace(y=padded(values, n_rows), x=data.instruments, instruments=None)
        fit = project(given, groups, effects)
        excluded = fit.influence[:, n_exogenous:]
        return fit.beta[n_exogenous:].astype(float), covariance_of(excluded, clusters)

    def wald(coefficients: np.ndarray, cov: np.ndarray, directions: np.ndarray) -> float:
        """Of the `coefficients` lying in the span of `directions` (D, L)."""
        if n_clusters <= len(cov) or not np.isfinite(cov).all():
            return np.nan
        scales = np.sqrt(np.diagonal(cov)) + np.finfo(float).tiny ** 0.5
        root = inverse_root(cov / np.outer(scales, scales)) / scales[:, None]
        target, columns = coefficients @ root, (directions @ root).T
        columns = columns / np.linalg.norm(columns, axis=0)
        rest = target - columns @ np.linalg.lstsq(columns, target)[0]
        return float(rest @ rest) if root.any(0).all() else np.inf

    found = [on_instruments(x[..., term]) for term in range(n_exogenous, data.n_terms)]
    coefficients, surplus = np.array([each for each, _ in found]), len(found[0][0]) - n_endogenous
    f = []
    for j, stage in enumerate(found):
        if n_endogenous > 1:  # what the other endogenous regressors leave of it
            others = np.delete(x, n_exogenous + j, -1)
            given = data._replace(y=x[..., n_exogenous + j], x=others)
            stage = on_instruments(project(given, groups, effects).errors)
        f.append(wald(*stage, np.delete(coefficients, j, 0)) / (surplus + 1))
    statistic = wald(*on_instruments(errors), coefficients) if surplus else np.nan
    # Hotelling's distribution, since the chi-squared rejects too often with few clusters.
    scaled = statistic * (n_clusters - surplus) / max(surplus * (n_clusters - 1), 1)
    pvalue = float(fdtrc(surplus, n_clusters - surplus, scaled))
    std_errors = np.sqrt([np.diagonal(cov) for _, cov in found])
    return FirstStage(coefficients, std_errors, np.array(f), statistic, surplus, pvalue)


def instrument_warnings(stage: FirstStage | None, terms: tuple[str, ...]) -> Iterator[str]:
    if stage is None:
        return
    for term, f in zip(terms[-len(stage.f) :], stage.f, strict=True):
        if np.isnan(f):
            yield (
                f"The first stage of {term!r} has no F: the instruments are collinear, or as many "
                "as the clusters. Use fewer."
            )
        elif f < WEAK:
            yield (
                f"The instruments are weak for {term!r}: the first stage's clustered F is {f:.1f}, "
                f"below {WEAK}. Its slope is then biased toward least squares, and its interval is "
                "too narrow. Report the F, and the regression of the outcome on the instruments."
            )
    if stage.pvalue < _TEST_LEVEL:
        yield (
            f"The test of the surplus instruments rejects (p = {stage.pvalue:.2g}): they point to "
            "different slopes, so one may not be exogenous. Compare the fit with each alone."
        )
