"""The whole estimator with grouped slopes, from a panel and options to plain NumPy values."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tpwd_jax.core.clustering import relabel
from tpwd_jax.core.robust.projection import two_way_slope
from tpwd_jax.device.compiling import run
from tpwd_jax.device.precision import precision
from tpwd_jax.inference.instruments import first_stage, instrument_warnings
from tpwd_jax.inference.splitting import Parts, split
from tpwd_jax.linear.covariance import Covariance, go_by_cell
from tpwd_jax.linear.data import Data, project_pooled, to_device
from tpwd_jax.linear.effect_errors import errors_of_effects
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.unit_order import unit_keys
from tpwd_jax.models.gfe import checks, warnings
from tpwd_jax.models.gfe.diagnostics import diagnose_membership, in_standard_errors
from tpwd_jax.models.gfe.estimation import prepared
from tpwd_jax.models.gfe.fit import LEAST_SQUARES, TWO_WAY
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.problem import kinds_in
from tpwd_jax.models.gfe.record import Fitted
from tpwd_jax.models.gfe.refits import split_warnings
from tpwd_jax.models.gfe.robust.slope import Basis, as_instrumented
from tpwd_jax.models.slopes import std_errors
from tpwd_jax.models.slopes.equality import Equality, equality_test
from tpwd_jax.models.slopes.given_groups import GroupedFit, robustly, softening, told_for
from tpwd_jax.models.slopes.options import Model, model_of
from tpwd_jax.models.slopes.point import estimate_grouped
from tpwd_jax.models.slopes.prediction import Placer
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


def solve_slopes(panel: Panel, options: Options) -> SlopeSolution:
    """`solve`, for options that do not call for the paper's procedure."""
    panel, options = prepared(panel, options)
    with precision(options.dtype):
        return _solve(panel, model_of(panel, options.effects, options.slopes), options)


def _solve(panel: Panel, model: Model, options: Options) -> SlopeSolution:
    clusters, of_errors, effects = cluster_codes(panel), error_clusters(panel), options.effects
    data = to_device(panel.y, panel.x, options.dtype, 0, panel.specification)
    checks.check_specified(panel, data, options)
    pooled, kinds = project_pooled(data, effects), kinds_in(data)
    checks.check_regressors(panel.y, panel.x, pooled, panel, options)
    given = None if panel.groups is None else relabel(panel.groups.loc[panel.units].to_numpy())
    wanted = options.n_groups if any(model.own) else 1
    membership, plain = estimate_grouped(data, model, options, wanted, given)
    estimate, told, beside, basis = plain, None, {}, None
    if options.is_robust and panel.terms and not plain.fit.exact:
        beside = {LEAST_SQUARES: plain.mean, TWO_WAY: run(two_way_slope, data.cells)}
        told = told_for(data, plain.groups, model, kinds, options)._replace(clusters=clusters)
        estimate = robustly(data, plain, model, told, go_by_cell(of_errors))
    groups, fit, places, robust = estimate
    if told and robust:  # a term rests on what it does in the group in which it is best placed
        basis = Basis.of(robust._replace(bases=robust.bases[places].min(0)), kinds)
        basis = basis._replace(own_groups=basis.own_groups and effects.by_group and given is None)

    known = std_errors.known_covariances(data, plain, estimate, model, of_errors)
    covariances, splits, messages = known, None, [*lost_slopes(panel.terms, estimate, model, known)]
    if options.covariance == "split":
        refit = partial(std_errors.refit, data, groups, model, told, options)
        sizes = len(groups if membership.sample is None else membership.sample), len(places)
        parts: Parts = split(refit, unit_keys(pooled.errors), clusters, options, *sizes)
        covariances, splits = std_errors.split_covariances(data, estimate, parts, known, clusters)
        messages += split_warnings(panel.terms, splits, covariances.mean, known.mean)
        messages += lost_in_splits(panel.terms, model, covariances, known) if splits else []
    by_group = covariances.with_common_errors(model.own)

    is_tested = any(model.own) and given is None
    equality = equality_test(data, model, clusters, options) if is_tested else None
    stage = first_stage(as_instrumented(data, robust), groups, fit.errors, of_errors, effects)
    chances = membership.chances
    diagnostics = diagnose_membership(panel, groups, 1 - chances[np.arange(len(groups)), groups])
    if not (options.refine == SOFT or options.groups or model.instruments or robust):
        shifts = (fit.bread @ softening(data, estimate, chances, effects))[places]
        errors = np.array([covariance.std_errors for covariance in covariances.by_group])
        diagnostics = replace(
            diagnostics, misclassification_bias=in_standard_errors(shifts, errors)
        )
    messages += warnings.cluster_warnings(of_errors)
    messages += warnings.weight_warnings(panel, clusters)
    messages += instrument_warnings(stage, panel.terms)
    messages += warnings.design_warnings(panel, data, effects)
    messages += warnings.kind_warnings(panel, kinds, options, len(places))
    messages += warnings.precision_warnings(panel, pooled, None, options)
    messages += about_groups(membership, diagnostics, equality, options)
    return SlopeSolution(
        **membership._asdict(),
        panel=panel,
        options=options,
        beta=estimate.mean,
        cov=covariances.mean.cov,
        alpha=np.array(fit.alpha),
        alpha_se=_errors_of_effects(data, estimate, of_errors, effects),
        errors=np.asarray(fit.errors),
        diagnostics=diagnostics,
        warnings=(*panel.warnings, *messages),
        df=covariances.mean.df,
        known_cov=known.mean.cov,
        splits=splits,
        clusters=clusters,
        first_stage=stage,
        basis=basis,
        beside=beside,
        own=model.own,
        slopes=fit.beta[places],
        identified=fit.identified[places],
        group_cov=np.array([covariance.cov for covariance in by_group]),
        group_df=np.array([covariance.df for covariance in by_group]),
        group_known_errors=np.array([covariance.std_errors for covariance in known.by_group]),
        equality=equality,
    )


def _errors_of_effects(
    data: Data, estimate: GroupedFit, clusters: np.ndarray | None, effects: Effects
) -> np.ndarray:
    """(G, T). Period effects that all groups share are those of a single group."""
    groups, fit = estimate[:2]
    if not (effects.by_group or effects.by_period):
        return np.full_like(fit.alpha, np.nan)
    if not effects.shares_periods:
        return errors_of_effects(data, groups, fit, clusters, effects)
    shared = fit._replace(alpha=fit.alpha[:1], x_paths=fit.x_paths[:1])
    return errors_of_effects(data, 0 * groups, shared, clusters, effects).repeat(len(fit.alpha), 0)
