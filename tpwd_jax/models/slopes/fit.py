"""The whole estimator with grouped slopes, from a panel and options to plain NumPy values."""

from dataclasses import dataclass, replace

import numpy as np

from tpwd_jax.core.clustering import relabel
from tpwd_jax.core.robust.kinds import Kinds
from tpwd_jax.core.robust.projection import two_way_slope
from tpwd_jax.device.compiling import run
from tpwd_jax.device.precision import precision
from tpwd_jax.inference.instruments import first_stage, instrument_warnings
from tpwd_jax.linear.covariance import Covariance, go_by_cell
from tpwd_jax.linear.data import Data, known_covariance, project_pooled, to_device
from tpwd_jax.linear.effect_errors import errors_of_effects
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.unit_order import unit_keys
from tpwd_jax.models.gfe import checks
from tpwd_jax.models.gfe.diagnostics import Diagnostics, diagnose_membership, in_standard_errors
from tpwd_jax.models.gfe.estimation import prepared
from tpwd_jax.models.gfe.fit import LEAST_SQUARES, TWO_WAY
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.record import Fitted
from tpwd_jax.models.gfe.refits import split_warnings
from tpwd_jax.models.gfe.robust.slope import Basis, as_instrumented, kinds_in, robust_covariance
from tpwd_jax.models.gfe.subsampling import draw_sample
from tpwd_jax.models.gfe.warnings import (
    cluster_warnings,
    design_warnings,
    kind_warnings,
    precision_warnings,
    weight_warnings,
)
from tpwd_jax.models.slopes.equality import Equality, equality_test
from tpwd_jax.models.slopes.options import Model, own_terms
from tpwd_jax.models.slopes.point import GroupedEstimate, estimate_grouped, searched, softening
from tpwd_jax.models.slopes.prediction import Placer
from tpwd_jax.models.slopes.robust import given_for, robustly
from tpwd_jax.models.slopes.std_errors import Covariances, known_covariances, split_covariances
from tpwd_jax.models.slopes.warnings import about_groups, lost_in_splits, lost_slopes
from tpwd_jax.options import SOFT
from tpwd_jax.panel import Panel
from tpwd_jax.panel.clusters import cluster_codes, error_clusters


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
    def distinct_slopes(self) -> dict[int | None, tuple[np.ndarray, Covariance]]:
        if not any(self.own):
            return super().distinct_slopes
        covariances = map(Covariance, self.group_cov, self.group_df)
        return dict(enumerate(zip(self.group_beta, covariances, strict=True)))

    @property
    def group_std_errors(self) -> np.ndarray:
        return np.sqrt(np.diagonal(self.group_cov, axis1=1, axis2=2))


def solve_slopes(panel: Panel, options: Options) -> SlopeSolution:
    """`solve`, for options that do not call for the paper's procedure."""
    panel, options = prepared(panel, options)
    model = Model(options.effects, own_terms(panel, options.slopes), panel.lagged_outcome)
    clusters, effects = cluster_codes(panel), options.effects
    with precision(options.dtype):
        data = to_device(panel.y, panel.x, options.dtype, 0, panel.specification)
        checks.check_specified(panel, data, options)
        pooled = project_pooled(data, effects)
        checks.check_regressors(panel.y, panel.x, pooled, panel, options)
        known_labels = (
            None if panel.groups is None else relabel(panel.groups.loc[panel.units].to_numpy())
        )
        n_groups = options.n_groups if any(model.own) else 1
        estimate = estimate_grouped(data, model, options, n_groups, known_labels)
        kinds, of_errors, told, beside = kinds_in(data), error_clusters(panel), None, {}
        if options.is_robust and panel.terms and not estimate.fit.exact:
            beside = {LEAST_SQUARES: estimate.mean, TWO_WAY: run(two_way_slope, data.cells)}
            told = given_for(data, estimate.membership.groups, model, kinds, clusters, options)
            estimate = robustly(data, estimate, model, told, go_by_cell(of_errors))
        fit, membership, robust = estimate.fit, estimate.membership, estimate.robust
        covariances = known = known_covariances(estimate, model, clusters)
        if go_by_cell(of_errors):  # all slopes are then common
            common = (
                robust_covariance(robust, fit, of_errors)
                if robust
                else known_covariance(data, membership.groups, effects, fit, of_errors)
            )
            covariances = known = Covariances(common, [common] * len(known.by_group))
        splits, messages = None, [*lost_slopes(panel.terms, estimate, model, known)]
        if options.covariance == "split":
            given = (
                estimate,
                model,
                told,
                unit_keys(pooled.errors),
                known,
                clusters,
            )
            covariances, splits = split_covariances(panel, *given, options)
            messages += split_warnings(panel.terms, splits, covariances.mean, known.mean)
            if splits is not None:
                messages += lost_in_splits(panel.terms, model, covariances, known)
        by_group = [_with_common_errors(c, covariances.mean, model) for c in covariances.by_group]
        equality = None
        if any(model.own) and panel.groups is None:
            some, sought = searched(data, model)
            equality = _test(some, sought, draw_sample(some, options), clusters)
        stage = first_stage(
            as_instrumented(data, robust), membership.groups, fit.errors, of_errors, effects
        )
        diagnostics = _diagnose(panel, data, estimate, model, covariances, options)
        warnings = (
            *panel.warnings,
            *messages,
            *cluster_warnings(of_errors),
            *weight_warnings(panel, clusters),
            *instrument_warnings(stage, panel.terms),
            *design_warnings(panel, data, effects),
            *kind_warnings(panel, kinds, options, len(fit.alpha)),
            *precision_warnings(panel, pooled, None, options),
            *about_groups(membership, diagnostics, equality, options),
        )
        alpha_se = _errors_of_effects(data, estimate, of_errors, effects)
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
        first_stage=stage,
        basis=_basis(estimate, kinds, options),
        beside=beside,
        own=model.own,
        slopes=fit.beta[estimate.places],
        identified=fit.identified[estimate.places],
        group_cov=np.array([covariance.cov for covariance in by_group]),
        group_df=np.array([covariance.df for covariance in by_group]),
        group_known_errors=np.array([covariance.std_errors for covariance in known.by_group]),
        chances=membership.chances,
        placer=membership.placer,
        criteria=membership.criteria,
        by_least_squares=membership.by_least_squares,
        converged=membership.converged,
        equality=equality,
    )


def _basis(estimate: GroupedEstimate, kinds: Kinds, options: Options) -> Basis | None:
    """A term rests on what it does in the group in which it is best placed."""
    if not (robust := estimate.robust):
        return None
    basis = Basis.of(robust._replace(bases=robust.bases[estimate.places].min(0)), kinds)
    are_sought = options.groups is None and options.effects.by_group
    return basis._replace(own_groups=basis.own_groups and are_sought)


def _with_common_errors(group: Covariance, mean: Covariance, model: Model) -> Covariance:
    """A common slope is its own mean, and has that standard error in every group."""
    common = ~np.array(model.own, bool)
    errors = group.std_errors
    correlations = np.nan_to_num(group.cov / np.outer(errors, errors))
    np.fill_diagonal(correlations, 1)
    errors = np.where(common, mean.std_errors, errors)
    return Covariance(correlations * np.outer(errors, errors), np.where(common, mean.df, group.df))


def _test(
    data: Data, model: Model, sample: np.ndarray | None, clusters: np.ndarray | None
) -> Equality:
    if sample is None:
        return equality_test(data, model, clusters)
    some = data.take(sample)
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
    if options.refine == SOFT or options.groups or data.instruments is not None or estimate.robust:
        return found
    errors = np.array([covariance.std_errors for covariance in covariances.by_group])
    shifts = (estimate.fit.bread @ softening(data, estimate, model))[estimate.places]
    return replace(found, misclassification_bias=in_standard_errors(shifts, errors))


def _errors_of_effects(
    data: Data, estimate: GroupedEstimate, clusters: np.ndarray | None, effects: Effects
) -> np.ndarray:
    """(G, T). Period effects that all groups share are those of a single group."""
    fit, groups = estimate.fit, estimate.membership.groups
    if not (effects.by_group or effects.by_period):
        return np.full_like(fit.alpha, np.nan)
    if not effects.shares_periods:
        return errors_of_effects(data, groups, fit, clusters, effects)
    shared = fit._replace(alpha=fit.alpha[:1], x_paths=fit.x_paths[:1])
    return errors_of_effects(data, 0 * groups, shared, clusters, effects).repeat(len(fit.alpha), 0)
