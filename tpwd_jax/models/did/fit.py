"""The whole of `did`, from a panel and options to plain NumPy values."""

from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from tpwd_jax.device.precision import precision, resolve_dtype
from tpwd_jax.errors import TPWDError
from tpwd_jax.linear.covariance import Covariance
from tpwd_jax.linear.specification import PLAIN
from tpwd_jax.models.did.adoption import Adoption, informing_units
from tpwd_jax.models.did.averages import Averages, Breakdown, averages_over
from tpwd_jax.models.did.joint import JointTest, band_level, joint_test
from tpwd_jax.models.did.leads import held_out
from tpwd_jax.models.did.options import DidOptions
from tpwd_jax.models.did.std_errors import FEW, Measured, measure
from tpwd_jax.models.did.untreated import Model, Untreated, check_untreated, fit_models
from tpwd_jax.models.did.warnings import (
    failed_tests,
    groups_without_controls,
    missing_errors,
    missing_leads,
)
from tpwd_jax.models.gfe import checks
from tpwd_jax.models.gfe.absorption import leave_out_absorbed
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.warnings import cluster_warnings
from tpwd_jax.panel import Panel
from tpwd_jax.panel.clusters import cluster_codes, require_whole_units
from tpwd_jax.panel.layout import with_terms

_Named = dict[str, tuple[Breakdown, Covariance]]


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
    # Between many small factorisations, NumPy's and SciPy's threads spin against each other.
    with threadpool_limits(1, "blas"):
        return _run_study(panel, adoption, asked)


def _run_study(panel: Panel, adoption: Adoption, asked: DidOptions) -> DidSolution:
    asked = replace(asked, dtype=resolve_dtype(asked.dtype))
    options, event_times, onsets = asked.grouping, adoption.event_times, adoption.onsets
    treated = panel.observed & (event_times >= 0)
    affected = panel.observed & (event_times >= -asked.anticipation)
    seen = panel.observed & ~affected
    cells = _untreated(panel, adoption, asked).without(affected)
    blind = replace(panel, y=cells.y, x=cells.x, specification=PLAIN)
    blind = leave_out_absorbed(blind, options.effects)
    panel = replace(with_terms(panel, blind.terms), absorbed=blind.absorbed)
    require_whole_units(panel, "did")
    cells, nested = cells._replace(x=blind.x), cluster_codes(panel)
    folds = held_out(seen, treated.any(1), cells.informing, event_times, asked)
    with precision(options.dtype):
        check_untreated(blind, options)
        model, *earlier = fit_models([cells, *map(cells.without, folds)], nested, options)
    model = _checked(model, panel, options)

    trends, shown = model.trends, event_times.clip(*asked.bin_ends or (None, None))
    by: list[tuple[np.ndarray, np.ndarray | int]]
    by = [(treated, 0), (affected, shown), (treated, onsets[:, None])]
    by.append((treated, trends.groups[:, None]))
    averages = averages_over(panel.y, panel.x, seen, onsets, by, cells.weights)
    imputed = averages.imputed(trends)
    measured = measure(averages, imputed, model)
    effects = _named(["att", "event_time", "cohort", "group"], averages, measured)
    leads: list[_Named] = []
    for held, fit in zip(folds, earlier, strict=True):
        if fit is None:
            break
        by = [(held, 0), (held, shown)]
        hidden = averages_over(panel.y, panel.x, seen & ~held, onsets, by, cells.weights)
        # The joint test needs more treated units than leads to take the covariance from them.
        few = FEW if leads else max(FEW, len(hidden.labels[1]) + 2)
        tried = measure(hidden, hidden.imputed(fit.trends), fit, few)
        leads.append(_named(["pretrend", "lead"], hidden, tried))

    counterfactual = np.full(seen.shape, np.nan)
    counterfactual[averages.units] = imputed.values + averages.x @ trends.beta
    compared = np.zeros((len(seen), len(trends.paths)))
    for group in range(len(trends.paths)):
        chances = imputed.chances(group)
        compared[averages.units, group] = np.mean(chances, axis=1, where=averages.cells)
    reported = [0, *range(len(measured.by_placebo), len(measured.values))]
    status = np.where(panel.observed, treated, np.nan)
    study = DidSolution(
        panel=replace(panel, x=np.dstack([status, panel.x]), terms=("att", *panel.terms)),
        adoption=adoption,
        options=asked,
        beta=measured.values[reported],
        cov=measured.covariance.cov[np.ix_(reported, reported)],
        df=measured.covariance.df[reported],
        breakdowns={name: found for name, (found, _) in effects.items()},
        groups=trends.groups,
        paths=trends.paths,
        compared=compared,
        counterfactual=np.where(treated, counterfactual, np.nan),
        n_placebos=measured.n_placebos,
        band_level=band_level([effects["event_time"][1], *(fold["lead"][1] for fold in leads)]),
    )
    study = _with_leads(study, leads)
    tests = study.breakdowns.get("pretrend"), study.joint_test
    n_leads = len(np.unique(event_times[folds[0]])) if leads else 0
    warnings = (
        *blind.warnings,
        *groups_without_controls(panel, averages, trends, imputed),
        *missing_errors(study.panel.terms, study.df, measured, model.parts),
        *cluster_warnings(nested),
        *missing_leads(asked.holdout, n_leads, len(leads) < len(folds)),
        *failed_tests(*tests),
    )
    return replace(study, warnings=warnings)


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


def _checked(model: Model | None, panel: Panel, options: Options) -> Model:
    if model is None:
        raise TPWDError(
            "No groups can be found in the untreated cells: that takes 4 units and 3 periods "
            "that have two untreated cells or more. Add some, or use n_groups=1."
        )
    if not (trends := model.trends).identified.all():
        checks.refuse_unidentified(panel.terms[trends.identified.argmin()], trends.groups, options)
    return model


def _with_leads(study: DidSolution, leads: list[_Named]) -> DidSolution:
    """`leads` has the near ones, which are tested, and then any far ones."""
    if not leads:
        return study
    (mean, _), (near, covariance) = leads[0]["pretrend"], leads[0]["lead"]
    columns = zip(*(fold["lead"][0] for fold in reversed(leads)), strict=True)
    found = {"pretrend": mean, "lead": Breakdown._make(map(np.concatenate, columns))}
    return replace(
        study,
        breakdowns=study.breakdowns | found,
        joint_test=joint_test(near.estimates, covariance),
        n_far=len(found["lead"].labels) - len(near.labels),
    )


def _named(names: list[str], averages: Averages, measured: Measured) -> _Named:
    cov, df = measured.covariance
    columns = (
        measured.values,
        cov.diagonal(),
        df,
        np.count_nonzero(averages.by_unit(np.ones(averages.cells.shape)), axis=0),
        np.diff(averages.weights.indptr),
        measured.by_placebo,
    )
    found, end = {}, 0
    for name, labels in zip(names, averages.labels, strict=True):
        rows = slice(end, end := end + len(labels))
        breakdown = Breakdown(labels, *(column[rows].copy() for column in columns))
        found[name] = breakdown, Covariance(cov[rows, rows], df[rows])
    return found
