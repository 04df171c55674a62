"""The whole estimator with grouped slopes, from a panel and options to plain NumPy values."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tpwd_jax.core.partitions import project_pooled
from tpwd_jax.core.unit_order import unit_keys
from tpwd_jax.device.precision import precision
from tpwd_jax.errors import TPWDError, first_few, suggestion
from tpwd_jax.inference.splitting import Covariance
from tpwd_jax.linear.data import Data, to_device
from tpwd_jax.linear.effect_errors import errors_of_effects
from tpwd_jax.linear.fixed_effects import TIME_UNIT, UNIT
from tpwd_jax.models.gfe import checks
from tpwd_jax.models.gfe import warnings as doubts
from tpwd_jax.models.gfe.diagnostics import Diagnostics, diagnose_membership, in_standard_errors
from tpwd_jax.models.gfe.fit import prepared
from tpwd_jax.models.gfe.options import COMMON, EVERY_SLOPE, SOFT, Options
from tpwd_jax.models.gfe.record import Fitted
from tpwd_jax.models.gfe.refits import split_warnings
from tpwd_jax.models.slopes import warnings as slope_doubts
from tpwd_jax.models.slopes.equality import Equality, equality_test
from tpwd_jax.models.slopes.point import GroupedEstimate, estimate_grouped, softening
from tpwd_jax.models.slopes.prediction import Placer
from tpwd_jax.models.slopes.standardising import Model
from tpwd_jax.models.slopes.std_errors import Covariances, known_covariances, split_covariances
from tpwd_jax.panel import Panel
from tpwd_jax.panel.clusters import cluster_codes


@dataclass(frozen=True, eq=False, kw_only=True)
class SlopeSolution(Fitted):
    """`beta` is the mean of the groups' slopes."""

    own: tuple[bool, ...]  # (K,): whether each term's slope differs by group
    slopes: np.ndarray  # (G, K); finite, and arbitrary where not `identified`
    identified: np.ndarray  # (G, K)
    group_cov: np.ndarray  # (G, K, K)
    group_df: np.ndarray  # (G, K)
    group_known_errors: np.ndarray  # (G, K)
    chances: np.ndarray  # (N, G)
    placer: Placer | None  # None if there was no search
    criteria: tuple[tuple[int, float], ...]  # the best BIC with each number of groups tried
    by_least_squares: bool
    converged: bool
    equality: Equality | None  # None if all slopes are common

    @property
    def fitted_slopes(self) -> np.ndarray:
        return self.slopes

    @property
    def group_beta(self) -> np.ndarray:
        """(G, K), NaN where not identified."""
        return np.where(self.identified, self.slopes.astype(float), np.nan)

    @property
    def group_std_errors(self) -> np.ndarray:
        return np.sqrt(np.diagonal(self.group_cov, axis1=1, axis2=2))


def solve_slopes(panel: Panel, options: Options, nesting: pd.Series | None) -> SlopeSolution:
    """`solve`, for options that do not call for the paper's procedure."""
    panel, options, sample = prepared(panel, options)
    model = Model(options.effects, own_terms(panel, options.slopes), panel.lagged_outcome)
    clusters, effects = cluster_codes(nesting, panel.units), options.effects
    with precision(options.dtype):
        data = to_device(panel.y, panel.x, options.dtype)
        pooled = project_pooled(data, effects)
        checks.check_regressors(panel.y, panel.x, pooled, panel, options)
        estimate = estimate_grouped(data, model, options, options.n_groups if any(model.own) else 1)
        fit, membership = estimate.fit, estimate.membership
        covariances = known = known_covariances(estimate, model, clusters)
        splits, cautions = None, [*slope_doubts.lost_slopes(panel.terms, estimate, model, known)]
        if options.covariance == "split":
            given = (estimate, model, unit_keys(pooled.errors), known, clusters)
            covariances, splits = split_covariances(panel, *given, options)
            cautions += split_warnings(panel.terms, splits, covariances.mean, known.mean)
            if splits is not None:
                cautions += slope_doubts.lost_in_splits(panel.terms, model, covariances, known)
        by_group = [_with_common_errors(c, covariances.mean, model) for c in covariances.by_group]
        equality = _test(data, model, sample, clusters) if any(model.own) else None
        diagnostics = _diagnose(panel, data, estimate, model, covariances, options)
        warnings = (
            *panel.warnings,
            *cautions,
            *doubts.cluster_warnings(clusters),
            *doubts.design_warnings(panel, data, effects),
            *doubts.nickell_warnings(panel, effects),
            *doubts.precision_warnings(panel, pooled, None, options),
            *slope_doubts.about_groups(membership, diagnostics, equality, options),
        )
        alpha_se = _errors_of_effects(data, estimate, clusters, effects)
    return SlopeSolution(
        panel=panel,
        options=options,
        groups=membership.groups,
        beta=estimate.mean,
        cov=covariances.mean.cov,
        alpha=np.array(fit.alpha),
        alpha_se=alpha_se,
        errors=np.asarray(fit.errors),
        sample=estimate.sample,
        diagnostics=diagnostics,
        warnings=warnings,
        df=covariances.mean.df,
        known_cov=known.mean.cov,
        splits=splits,
        clusters=clusters,
        own=model.own,
        slopes=fit.coefficients[estimate.places],
        identified=fit.identified[estimate.places],
        group_cov=np.array([covariance.cov for covariance in by_group]),
        group_df=np.array([covariance.df for covariance in by_group]),
        group_known_errors=np.sqrt([np.diagonal(covariance.cov) for covariance in known.by_group]),
        chances=membership.chances,
        placer=membership.placer,
        criteria=membership.criteria,
        by_least_squares=membership.by_least_squares,
        converged=membership.converged,
        equality=equality,
    )


def own_terms(panel: Panel, slopes: str | tuple[str, ...]) -> tuple[bool, ...]:
    """(K,): the terms that `slopes` names. A categorical term stands for all its levels."""
    terms = panel.terms
    if slopes != COMMON and not terms:
        raise TPWDError("The model has no regressors, so no slopes can differ. Leave out slopes.")
    if isinstance(slopes, str):
        return (slopes == EVERY_SLOPE,) * len(terms)
    own = np.zeros(len(terms), bool)
    for name in slopes:
        named = [name == term for term in terms]
        if not any(named):
            spellings = ((term, re.sub(r"\[[^]]*]", "", term)) for term in terms)
            named = [
                "".join(name.split()) in ["".join(s.split()) for s in two] for two in spellings
            ]
        if not any(named):
            hint = suggestion(name, [*terms, COMMON, EVERY_SLOPE])
            raise TPWDError(
                f"slopes names {name!r}, which is no term of the model.{hint} Give "
                f'"{COMMON}", "{EVERY_SLOPE}", or a list of some of {first_few(terms, 10)}.'
            )
        own |= named
    return tuple(own.tolist())


def _with_common_errors(group: Covariance, mean: Covariance, model: Model) -> Covariance:
    """A common slope is its own mean, and has that standard error in every group."""
    common = ~np.array(model.own, bool)
    errors = np.sqrt(np.diagonal(group.cov))
    correlations = np.nan_to_num(group.cov / np.outer(errors, errors))
    np.fill_diagonal(correlations, 1)
    errors = np.where(common, np.sqrt(np.diagonal(mean.cov)), errors)
    return Covariance(correlations * np.outer(errors, errors), np.where(common, mean.df, group.df))


def _test(
    data: Data, model: Model, sample: np.ndarray | None, clusters: np.ndarray | None
) -> Equality:
    if sample is None:
        return equality_test(data, model, clusters)
    some = to_device(*data.units(sample), data.y.dtype.name)
    return equality_test(some, model, None if clusters is None else clusters[sample])


def _diagnose(
    panel: Panel,
    data: Data,
    estimate: GroupedEstimate,
    model: Model,
    covariances: Covariances,
    options: Options,
) -> Diagnostics:
    groups, chances = estimate.membership.groups, estimate.membership.chances
    found = diagnose_membership(panel, groups, 1 - chances[np.arange(len(groups)), groups])
    if options.refine == SOFT:
        return found
    errors = np.sqrt([np.diagonal(covariance.cov) for covariance in covariances.by_group])
    shifts = softening(data, estimate, model)[estimate.places]
    return replace(found, misclassification_bias=in_standard_errors(shifts, errors))


def _errors_of_effects(
    data: Data, estimate: GroupedEstimate, clusters: np.ndarray | None, effects: str
) -> np.ndarray:
    """(G, T). Period effects that all groups share are those of a single group."""
    fit, groups = estimate.fit, estimate.membership.groups
    if effects == UNIT:
        return np.full_like(fit.alpha, np.nan)
    if effects != TIME_UNIT:
        return errors_of_effects(data, groups, fit, clusters, effects)
    shared = fit._replace(alpha=fit.alpha[:1], x_paths=fit.x_paths[:1])
    return errors_of_effects(data, 0 * groups, shared, clusters, effects).repeat(len(fit.alpha), 0)
