"""The whole Poisson estimator, from a panel and options to plain NumPy values."""

from dataclasses import dataclass

import numpy as np

from tpwd_jax.device.precision import precision, resolve_dtype
from tpwd_jax.errors import TPWDError
from tpwd_jax.inference.splitting import Parts, split
from tpwd_jax.linear.covariance import (
    go_by_cell,
    no_error_warnings,
)
from tpwd_jax.linear.data import project, project_pooled, to_device
from tpwd_jax.linear.effect_errors import errors_of_effects
from tpwd_jax.linear.regression import Regression
from tpwd_jax.linear.unit_order import unit_keys
from tpwd_jax.models.counts.point import CountEstimate, estimate_counts
from tpwd_jax.models.gfe import checks, warnings
from tpwd_jax.models.gfe.diagnostics import diagnose_membership
from tpwd_jax.models.gfe.estimation import given_groups, prepared, with_splits
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.record import Fitted
from tpwd_jax.models.gfe.refits import Refit, shared_rows, split_warnings, splits_in
from tpwd_jax.models.gfe.robust.slope import Basis, rests_on_groups
from tpwd_jax.panel import Panel
from tpwd_jax.panel.clusters import cluster_codes, error_clusters
from tpwd_jax.panel.layout import keep_cells


@dataclass(frozen=True, eq=False, kw_only=True)
class CountSolution(Fitted):
    """`alpha` is in logarithms, and `errors` on the outcome's scale."""

    chances: np.ndarray  # (N, G)


def solve_counts(panel: Panel, options: Options) -> CountSolution:
    _check(panel, options)
    panel, options = prepared(panel, options)
    effects = options.effects
    with precision(options.dtype):
        data = to_device(panel.y, panel.x, options.dtype, 0, panel.specification)
        checks.check_specified(panel, data, options)
        checks.check_regressors(panel.y, panel.x, project_pooled(data, effects), panel, options)
        counts, plain, two_way, kinds, robust, chances = made = estimate_counts(
            panel, options, len(panel.y)
        )
        panel, groups, clusters = counts.panel, counts.groups, error_clusters(counts.panel)
        index = counts.at(robust.beta) if robust else plain.index
        working = counts.working(index)
        fit = project(working, groups, effects, go_by_cell(clusters), made.beta)
        fit, known = given_groups(fit, robust, clusters)
        messages = [*panel.warnings, *no_error_warnings(panel.terms, known.cov, fit.exact)]
        wanted = np.full(len(panel.terms), options.covariance == "split")
        if options.vcov == "auto":
            wanted = (rests_on_groups(robust) if robust else wanted) & (chances is not None)
        covariance, splits = known, None
        if wanted.any() or options.vcov == "split":
            parts = _refit_parts(made, fit, options)
            covariance = with_splits(known, wanted, parts, fit.influence, panel)
            splits = splits_in(parts, groups)
            messages += split_warnings(panel.terms, splits, covariance, known)
        if options.n_groups not in (None, len(fit.alpha)):
            messages += [f"Only {len(fit.alpha)} of the {options.n_groups} groups have members."]
        messages += warnings.kind_warnings(panel, kinds, options, len(fit.alpha))
        messages += warnings.cluster_warnings(clusters)
        messages += warnings.weight_warnings(panel, cluster_codes(panel))
        messages += warnings.design_warnings(panel, counts.data, effects)
        alpha_se = np.full_like(fit.alpha, np.nan)
        if effects.by_period:
            alpha_se = errors_of_effects(working, groups, fit, clusters, effects)
    chances = np.eye(len(fit.alpha))[groups] if chances is None else chances
    beside = {"poisson": plain.beta} if robust else {}
    beside |= {"two_way_poisson": two_way} if effects.by_group and panel.terms else {}
    return CountSolution(
        panel=panel,
        options=options,
        groups=groups,
        beta=np.array(made.beta),
        cov=covariance.cov,
        alpha=np.array(fit.alpha),
        alpha_se=alpha_se,
        errors=np.nan_to_num(panel.y - np.exp(index[: len(groups)])),
        sample=None,
        diagnostics=diagnose_membership(panel, groups, 1 - chances[range(len(groups)), groups]),
        warnings=(*messages,),
        df=covariance.df,
        known_cov=known.cov,
        splits=splits,
        clusters=cluster_codes(panel),
        basis=robust and Basis.of(robust, kinds)._replace(own_groups=False),
        beside=beside,
        chances=chances,
    )


def _check(panel: Panel, options: Options) -> None:
    if len(cells := np.argwhere(panel.y < 0)):
        (i, t), (unit, time) = cells[0], panel.key_names
        others = f" (the first of {len(cells):,} such rows)" * (len(cells) > 1)
        raise TPWDError(
            f"The outcome {panel.outcome!r} is negative ({panel.y[i, t]:g}) for {unit} "
            f'{panel.units[i]} in {time} {panel.periods[t]}{others}. family="poisson" takes the '
            "count itself, and not its logarithm. Correct the value, or name it in na_values."
        )
    if not options.effects.by_unit:
        raise TPWDError('family="poisson" does not cover effects="group". Leave effects out.')
    if resolve_dtype(options.dtype) != "float64":
        raise TPWDError('family="poisson" needs dtype="float64", to find the separated zeros.')
    checks.require_modest_offset(panel, "float64")


def _refit_parts(made: CountEstimate, fit: Regression, options: Options) -> Parts[Refit]:
    panel, groups = made.counts.panel, made.counts.groups

    def refit(units: np.ndarray, _: int) -> Refit:
        part = keep_cells(panel, panel.observed & np.isin(range(len(groups)), units)[:, None])
        try:
            found = estimate_counts(part, options, shared_rows(*panel.y.shape))
        except TPWDError:
            return Refit(np.nan * fit.beta, None)
        return Refit(found.beta, found.counts.groups[np.argsort(np.argsort(units))])

    keys = unit_keys(np.nan_to_num(panel.y) + fit.errors)
    return split(refit, keys, cluster_codes(panel), options, len(groups), len(fit.alpha))
