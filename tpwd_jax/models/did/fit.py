"""The whole of `did`, from a panel and options to plain NumPy values."""

from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from tpwd_jax.device.precision import precision, resolve_dtype
from tpwd_jax.errors import TPWDError
from tpwd_jax.linear.covariance import Covariance
from tpwd_jax.linear.specification import PLAIN
from tpwd_jax.models.did import warnings
from tpwd_jax.models.did.adoption import Adoption, informing_units
from tpwd_jax.models.did.counterfactuals import averages_over
from tpwd_jax.models.did.leads import JointTest, band_level, held_out, joint_test
from tpwd_jax.models.did.options import DidOptions
from tpwd_jax.models.did.std_errors import FEW, Breakdown, Measured, measure
from tpwd_jax.models.did.untreated import Untreated, check_untreated, fit_model
from tpwd_jax.models.gfe import checks
from tpwd_jax.models.gfe.absorption import leave_out_absorbed
from tpwd_jax.models.gfe.warnings import cluster_warnings
from tpwd_jax.panel import Panel
from tpwd_jax.panel.clusters import cluster_codes, require_whole_units
from tpwd_jax.panel.layout import with_terms


@dataclass(frozen=True, eq=False)
class DidSolution:
    """Everything that `did` found."""

    panel: Panel  # its first term, "att", is the treatment
    adoption: Adoption
    options: DidOptions  # with the dtype filled in
    beta: np.ndarray  # (1 + K,): the average effect, then the covariates' slopes
    cov: np.ndarray  # (1 + K, 1 + K)
    df: np.ndarray  # (1 + K,)
    # "att", "event_time", "cohort", "group"; with a test, "pretrend" and "lead" too
    breakdowns: dict[str, Breakdown]
    groups: np.ndarray  # (N,)
    paths: np.ndarray  # (G, T)
    compared: np.ndarray  # (N, G): each group's share in a unit's counterfactual; 0 for controls
    counterfactual: np.ndarray  # (N, T); NaN outside the treated cells
    n_placebos: int
    warnings: tuple[str, ...] = ()
    joint_test: JointTest | None = None
    n_far: int = 0  # the first so many leads are predicted from later periods, and are not tested
    band_level: float | None = None  # at which the intervals of all event times cover at once

    @property
    def covariance(self) -> Covariance:
        return Covariance(self.cov, self.df)

    @property
    def treated(self) -> np.ndarray:
        """(N, T), true in the cells that the effect averages over."""
        return self.panel.x[..., 0] == 1


def run_study(panel: Panel, adoption: Adoption, asked: DidOptions) -> DidSolution:
    asked = replace(asked, dtype=resolve_dtype(asked.dtype))
    # Between many small factorisations, NumPy's and SciPy's threads spin against each other.
    with threadpool_limits(1, "blas"), precision(asked.dtype):
        return _run_study(panel, adoption, asked)


def _run_study(panel: Panel, adoption: Adoption, asked: DidOptions) -> DidSolution:
    options, event_times, onsets = asked.grouping, adoption.event_times, adoption.onsets
    treated = panel.observed & (event_times >= 0)
    affected = panel.observed & (event_times >= -asked.anticipation)
    seen, shown = panel.observed & ~affected, event_times.clip(*asked.bin_ends or (None, None))
    cells = _untreated(panel, adoption, asked).without(affected)
    blind = replace(panel, y=cells.y, x=cells.x, specification=PLAIN)
    blind = leave_out_absorbed(blind, options.effects)
    panel = replace(with_terms(panel, blind.terms), absorbed=blind.absorbed)
    require_whole_units(panel, "did")
    check_untreated(blind, options)
    cells, clusters = cells._replace(x=blind.x), cluster_codes(panel)
    if (model := fit_model(cells, clusters, options)) is None:
        raise TPWDError(
            "No groups can be found in the untreated cells: that takes 4 units and 3 periods "
            "that have two untreated cells or more. Add some, or use n_groups=1."
        )
    if not (trends := model.trends).identified.all():
        checks.refuse_unidentified(panel.terms[trends.identified.argmin()], trends.groups, options)

    by: dict[str, tuple] = {"att": (treated, 0), "event_time": (affected, shown)}
    by |= {"cohort": (treated, onsets[:, None]), "group": (treated, trends.groups[:, None])}
    averages = averages_over(panel.y, panel.x, seen, onsets, [*by.values()], cells.weights)
    effects = measure(averages, imputed := averages.imputed(trends), model)
    breakdowns = dict(zip(by, effects.breakdowns, strict=True))

    folds = held_out(seen, treated.any(1), cells.informing, event_times, asked)
    leads: list[Measured] = []
    # The far leads are in no test, and get a third of the splits.
    for held, splits in zip(folds, [asked.splits, max(asked.splits // 3, 4)], strict=False):
        quiet = replace(options, progress=False, splits=min(splits, asked.splits))
        if (fit := fit_model(cells.without(held), clusters, quiet)) is None:
            break
        by_lead: list = [(held, 0), (held, shown)]
        hidden = averages_over(panel.y, panel.x, seen & ~held, onsets, by_lead, cells.weights)
        # The joint test needs more treated units than leads to take the covariance from them.
        few = FEW if leads else max(FEW, len(hidden.labels[1]) + 2)
        leads.append(measure(hidden, hidden.imputed(fit.trends), fit, few))
    test, n_near = None, len(np.unique(event_times[folds[0]])) if leads else 0
    if leads:
        breakdowns["pretrend"], near = leads[0].breakdowns
        columns = zip(*(fold.breakdowns[1] for fold in reversed(leads)), strict=True)
        breakdowns["lead"] = Breakdown._make(map(np.concatenate, columns))
        test = joint_test(near.estimates, leads[0].covariances[1])

    counterfactual = np.full(seen.shape, np.nan)
    counterfactual[averages.units] = imputed.values + averages.x @ trends.beta
    compared = np.zeros((len(seen), len(trends.paths)))
    for group in range(len(trends.paths)):
        compared[averages.units, group] = imputed.chances(group).mean(1, where=averages.cells)
    reported = [0, *range(len(effects.by_placebo), len(effects.values))]
    terms = ("att", *panel.terms)
    status, (cov, df) = np.where(panel.observed, treated, np.nan), effects.covariance
    return DidSolution(
        panel=replace(panel, x=np.dstack([status, panel.x]), terms=terms),
        adoption=adoption,
        options=asked,
        beta=effects.values[reported],
        cov=cov[np.ix_(reported, reported)],
        df=df[reported],
        breakdowns=breakdowns,
        groups=trends.groups,
        paths=trends.paths,
        compared=compared,
        counterfactual=np.where(treated, counterfactual, np.nan),
        n_placebos=effects.n_placebos,
        warnings=(
            *blind.warnings,
            *warnings.groups_without_controls(panel, averages, trends, imputed),
            *warnings.missing_errors(terms, df[reported], effects, model.parts),
            *cluster_warnings(clusters),
            *warnings.missing_leads(asked.holdout, n_near, len(leads) < len(folds)),
            *warnings.failed_tests(breakdowns.get("pretrend"), test),
        ),
        joint_test=test,
        n_far=sum(len(far.breakdowns[1].labels) for far in leads[1:]),
        band_level=band_level([each.covariances[1] for each in (effects, *leads)]),
    )


def _untreated(panel: Panel, adoption: Adoption, options: DidOptions) -> Untreated:
    """With the treated cells still in it."""
    treated = (panel.observed & (adoption.event_times >= 0)).any(1)
    cohorts = np.where(treated, np.unique(adoption.onsets, return_inverse=True)[1] + 1, 0)
    earlier = adoption.event_times[treated] < -options.anticipation
    n_early = int(np.median(earlier.sum(1))) if options.period_weights == "fitted" else None
    if (weights := panel.specification.weights) is not None:
        weights = np.where(panel.observed, weights / np.nanmax(weights), 0)
        weights = None if (weights[panel.observed] == 1).all() else weights
    informing = informing_units(adoption, options)
    return Untreated(panel.y, panel.x, cohorts, n_early, informing, weights)
