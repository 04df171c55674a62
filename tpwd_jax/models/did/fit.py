"""The whole of `did`, from a panel and options to plain NumPy values."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tpwd_jax.device.precision import precision, resolve_dtype
from tpwd_jax.errors import TPWDError
from tpwd_jax.linear.covariance import Covariance
from tpwd_jax.models.did.adoption import Adoption, linked
from tpwd_jax.models.did.averages import Averages, averages_over
from tpwd_jax.models.did.options import DidOptions
from tpwd_jax.models.did.std_errors import Measured, measure
from tpwd_jax.models.did.untreated import Untreated, check_untreated, fit_model
from tpwd_jax.models.did.warnings import failed_test, groups_without_controls, missing_errors
from tpwd_jax.models.gfe import checks
from tpwd_jax.models.gfe.absorption import leave_out_absorbed
from tpwd_jax.models.gfe.warnings import cluster_warnings
from tpwd_jax.panel import Panel
from tpwd_jax.panel.clusters import cluster_codes
from tpwd_jax.panel.layout import with_terms

_HELD_OUT_SHARE = 3  # at most a third of a unit's earlier periods


class Breakdown(NamedTuple):
    """Averages of effects. Each field has an entry for each."""

    labels: np.ndarray
    estimates: np.ndarray
    variances: np.ndarray
    df: np.ndarray
    n_units: np.ndarray
    n_cells: np.ndarray
    by_placebo: np.ndarray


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

    @property
    def covariance(self) -> Covariance:
        return Covariance(self.cov, self.df)

    @property
    def treated(self) -> np.ndarray:
        """(N, T), true in the cells that the effect averages over."""
        return self.panel.x[..., 0] == 1


def run_study(panel: Panel, adoption: Adoption, asked: DidOptions) -> DidSolution:
    asked = replace(asked, dtype=resolve_dtype(asked.dtype))
    options = asked.grouping
    event_times, onsets = adoption.event_times, adoption.onsets
    treated = panel.observed & (event_times >= 0)
    seen, controls = panel.observed & ~treated, ~treated.any(1)
    n_early = int(np.median(np.sum(event_times[~controls] < 0, axis=1)))
    cohorts, is_fitted = np.where(controls, 0, onsets), asked.period_weights == "fitted"
    cells = Untreated(panel.y, panel.x, cohorts, n_early if is_fitted else None).without(treated)
    blind = leave_out_absorbed(replace(panel, y=cells.y, x=cells.x), options.effects)
    panel = replace(with_terms(panel, blind.terms), absorbed=blind.absorbed)
    cells = cells._replace(x=blind.x)
    nested = cluster_codes(panel)
    held = _held_out(seen, controls, event_times, asked.holdout)

    with precision(options.dtype):
        check_untreated(blind, options)
        if (model := fit_model(cells, nested, options)) is None:
            raise TPWDError(
                "No groups can be found in the untreated cells: that takes 4 units and 3 periods "
                "that have two untreated cells or more. Add some, or use n_groups=1."
            )
        if not (trends := model.trends).identified.all():
            checks.refuse_unidentified(
                panel.terms[trends.identified.argmin()], trends.groups, options
            )
        earlier = fit_model(cells.without(held), nested, options) if held.any() else None

    by = [event_times, onsets[:, None], trends.groups[:, None]]
    averages = averages_over(panel.y, panel.x, seen, treated, onsets, by)
    imputed = averages.imputed(trends)
    measured = measure(averages, imputed, model)
    breakdowns = _named(["att", "event_time", "cohort", "group"], averages, measured)
    if earlier is not None:
        leads = averages_over(panel.y, panel.x, seen & ~held, held, onsets, [event_times])
        tested = measure(leads, leads.imputed(earlier.trends), earlier)
        breakdowns |= _named(["pretrend", "lead"], leads, tested)

    counterfactual = np.full(seen.shape, np.nan)
    counterfactual[treated] = (imputed.values + averages.x @ trends.beta)[averages.cells]
    compared = np.zeros((len(seen), len(trends.paths)))
    for group in range(len(trends.paths)):
        compared[~controls, group] = np.mean(imputed.chances(group), axis=1, where=averages.cells)
    reported = [0, *range(len(measured.by_placebo), len(measured.values))]
    status = np.where(panel.observed, treated, np.nan)
    study = DidSolution(
        panel=replace(panel, x=np.dstack([status, panel.x]), terms=("att", *panel.terms)),
        adoption=adoption,
        options=asked,
        beta=measured.values[reported],
        cov=measured.covariance.cov[np.ix_(reported, reported)],
        df=measured.covariance.df[reported],
        breakdowns=breakdowns,
        groups=trends.groups,
        paths=trends.paths,
        compared=compared,
        counterfactual=counterfactual,
        n_placebos=measured.n_placebos,
    )
    warnings = (
        *blind.warnings,
        *groups_without_controls(panel, averages, trends, imputed),
        *missing_errors(study.panel.terms, study.df, measured, model.parts),
        *cluster_warnings(nested),
    )
    if test := breakdowns.get("pretrend"):
        warnings += (*failed_test(test.estimates, test.variances, test.df),)
    return replace(study, warnings=warnings)


def _held_out(
    seen: np.ndarray, controls: np.ndarray, event_times: np.ndarray, holdout: int
) -> np.ndarray:
    """(N, T): the last cells before each unit's treatment, on which the method is tested."""
    from_the_end = np.cumsum(seen[:, ::-1], axis=1)[:, ::-1]
    most = seen.sum(1, keepdims=True) // _HELD_OUT_SHARE
    held = seen & ~controls[:, None] & (event_times >= -holdout) & (from_the_end <= most)
    return held & linked(seen & ~held)


def _named(names: list[str], averages: Averages, measured: Measured) -> dict[str, Breakdown]:
    columns = (
        measured.values,
        measured.covariance.cov.diagonal(),
        measured.covariance.df,
        np.count_nonzero(averages.by_unit(np.ones(averages.cells.shape)), axis=0),
        np.diff(averages.weights.indptr),
        measured.by_placebo,
    )
    ends = np.cumsum([len(labels) for labels in averages.labels])
    return {
        name: Breakdown(labels, *(column[end - len(labels) : end].copy() for column in columns))
        for name, labels, end in zip(names, averages.labels, ends, strict=True)
    }
