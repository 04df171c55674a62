"""The grouped slope beside the factor-robust one: do they agree?"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from tpwd_jax.device.buckets import padded
from tpwd_jax.device.precision import resolve_dtype, widest_precision
from tpwd_jax.inference.splitting import Parts
from tpwd_jax.linear.covariance import Covariance, covariance_of
from tpwd_jax.linear.data import project_pooled, to_device
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.regression import Regression
from tpwd_jax.models.gfe.robust.factors import Operator
from tpwd_jax.models.gfe.robust.slope import FEEDBACK, Inapplicable, RobustSlope, robust_slope
from tpwd_jax.panel import Panel

# With one group and no factor the slopes all but coincide, and their gap has next to no variance.
# This much of the grouped slope's is added, so that a gap of no consequence does not reject.
_NEGLIGIBLE = 1 / 16
# The robust slope works in some six arrays of its cells. Beyond so many it takes a sample.
_MOST_CELLS = 2**23


class GroupingTest(NamedTuple):
    statistic: float  # Wald's
    df: int  # the terms that are compared
    pvalue: float


class Comparison(NamedTuple):
    """The factor-robust slope, which is NaN for a regressor that it only controls for."""

    beta: np.ndarray  # (K,)
    cov: np.ndarray  # (K, K)
    df: np.ndarray  # (K,)
    n_factors: int
    two_way: np.ndarray  # (K,): the slope with unit and period effects alone
    test: GroupingTest | None  # None if the splits give no error for the gap
    n_units: int | None = None  # that it rests on; None if on all

    @property
    def covariance(self) -> Covariance:
        return Covariance(self.cov, self.df)


def compare_slopes(
    panel: Panel, fit: Regression, parts: Parts, known: Covariance, clusters: np.ndarray | None
) -> Comparison | str | None:
    """Else the reason why there is no robust slope; None without regressors or splits.

    Each of the `parts` has its slope as `beta`, and `known` takes the groups as known.
    """
    if not (panel.terms and parts.shuffles):
        return None
    n_parts = max(len(parts.shuffles[0]) * _MOST_CELLS // panel.y.size, 1)
    try:
        if n_parts < len(parts.shuffles[0]):
            units = np.sort(np.concatenate(parts.shuffles[0][:n_parts]))
            robust = _on_some(panel, clusters, units)
        else:
            units, robust = None, robust_slope_of(panel, clusters)
    except Inapplicable as reason:
        return str(reason)
    cov = covariance_of(robust.influence, clusters)
    test = _grouping_test(fit, robust, parts, known, clusters)
    return Comparison(
        robust.beta,
        cov,
        robust.df,
        robust.n_factors,
        robust.two_way,
        test,
        None if units is None else len(units),
    )


def _on_some(panel: Panel, clusters: np.ndarray | None, units: np.ndarray) -> RobustSlope:
    """The slope of these `units`, which are whole clusters. The others have no influence."""
    some = replace(
        panel,
        y=panel.y.take(units, 0),
        x=panel.x.take(units, 0),
        specification=panel.specification.units(units),
    )
    own = None if clusters is None else np.unique(clusters[units], return_inverse=True)[1]
    robust = robust_slope_of(some, own, overwrite=True)
    influence = np.zeros((len(panel.y), 1)) * robust.beta
    influence[units] = robust.influence
    return robust._replace(influence=influence)


def robust_slope_of(
    panel: Panel, clusters: np.ndarray | None, overwrite: bool = False
) -> RobustSlope:
    """`robust_slope`, with the panel's weights and absorbed effects."""
    if panel.lagged_outcome:
        raise Inapplicable(FEEDBACK)
    if panel.cell_clusters is not None:
        raise Inapplicable("its errors need clusters of whole units, in one way")
    if panel.specification.instruments is not None:
        raise Inapplicable("it needs exogenous regressors, and this fit has instruments")
    weights = panel.specification.weights
    with widest_precision():
        return robust_slope(
            panel.y, panel.x, weights, clusters, *_absorbed_effects(panel), overwrite
        )


def _absorbed_effects(panel: Panel) -> tuple[Operator | None, int]:
    """What takes them out of an array (N, T), and how many they are beside the unit effects."""
    if not (factors := panel.specification.factors):
        return None, 0
    data = to_device(panel.y, panel.x[..., :0], resolve_dtype(None), 0, panel.specification)
    seen, count = panel.observed, 0

    def absorb(values: np.ndarray) -> np.ndarray:
        y = padded(values * seen, len(data.y), data.y.dtype)
        return project_pooled(data._replace(y=y), Effects.TIME_UNIT).errors.astype(float)

    for codes, variables in factors:
        first = codes[np.arange(len(codes)), seen.argmax(1), None]
        nests_units = (codes == first)[seen].all() and (variables[seen][:, 0] == 1).all()
        count += len(np.unique(codes[seen])) * (variables.shape[-1] - int(nests_units))
    return absorb, count


def _grouping_test(
    fit: Regression,
    robust: RobustSlope,
    parts: Parts,
    known: Covariance,
    clusters: np.ndarray | None,
) -> GroupingTest | None:
    """Hausman's comparison, with the variance of the gap between the slopes from the splits.

    A part's robust slope is not refitted: it is the sum of its units' influences, to scale.
    """
    n_units = len(robust.influence)
    gaps = [
        found.beta - robust.influence[units].sum(0) * n_units / len(units)
        for found, units in zip(parts.fits, parts.units, strict=True)
    ]
    influence = fit.influence - robust.influence
    given_groups = covariance_of(influence, clusters) + _NEGLIGIBLE * known.cov
    covariance = parts.covariance(gaps, influence, Covariance(given_groups, robust.df))
    terms = np.flatnonzero(np.isfinite(covariance.df))
    n_terms, n_clusters = len(terms), n_units if clusters is None else clusters.max() + 1
    if not 0 < n_terms < n_clusters - 1:
        return None
    errors = covariance.std_errors[terms]
    scores = (fit.beta - robust.beta)[terms] / errors
    correlation = covariance.cov[np.ix_(terms, terms)] / np.outer(errors, errors)
    statistic = float(scores @ np.linalg.solve(correlation, scores))
    # Hotelling's distribution, since the variance is estimated from the clusters.
    ratio = statistic / n_terms * (n_clusters - n_terms) / (n_clusters - 1)
    pvalue = fdtrc(n_terms, min(robust.df[terms].min(), n_clusters - n_terms), ratio)
    return GroupingTest(statistic, n_terms, float(pvalue))
