"""TPWD beside the other estimators, on one panel."""

import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tpwd_jax.comparators.grouped import MOST_GROUPS, gfe, gfe_bic
from tpwd_jax.comparators.interactive import ife
from tpwd_jax.comparators.outcome import Comparison
from tpwd_jax.comparators.spectra import post_spectral, spectral
from tpwd_jax.device.precision import precision
from tpwd_jax.errors import TPWDError, TPWDWarning, counted, listed, suggestion, warn
from tpwd_jax.inference.intervals import delta_method
from tpwd_jax.linear.covariance import Covariance, go_by_cell, sandwich
from tpwd_jax.linear.data import project, to_device
from tpwd_jax.linear.effects import Effects
from tpwd_jax.models.gfe.checks import require_plain
from tpwd_jax.models.gfe.fit import solve
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.record import Solution
from tpwd_jax.models.gfe.search import preliminary_slope
from tpwd_jax.models.gfe.summary import clustering
from tpwd_jax.options import FIRST_STEPS
from tpwd_jax.panel.clusters import error_clusters
from tpwd_jax.panel.from_table import panel_from_table
from tpwd_jax.progress import progress_bar
from tpwd_jax.reading.marks import NaValues
from tpwd_jax.report.derived import LONG_RUN, Derived, long_run_effects, resolve
from tpwd_jax.report.sections import absorbed_notes, describe_errors

_COMPARATORS: dict[str, Callable] = {
    "gfe": gfe,
    "gfe_bic": gfe_bic,
    "spectral": spectral,
    "post_spectral": post_spectral,
    "ife": ife,
    "ife_bc": partial(ife, bias_correction=True),
}
_OWN = (*FIRST_STEPS, "tpwd")
_DEFAULT = ("nnr", "tpwd", "gfe_2", "gfe_3", "gfe_10", *list(_COMPARATORS)[1:])
_BIC_CAP = 12  # each number of groups that BIC tries is a search of its own
_CELLS_FOR_GFE = 500_000  # above, its thousand starts take minutes for each number of groups


class _Row(NamedTuple):
    beta: np.ndarray
    cov: np.ndarray | None = None
    n_groups: int | None = None


def compare(
    formula: str,
    data: Any,
    unit: str | None = None,
    time: str | None = None,
    *,
    estimators: Iterable[str] | None = None,
    derived: Derived = None,
    na_values: NaValues = None,
    **options: Any,
) -> Comparison:
    """Fit TPWD as `fit` does, with its `options`, and other estimators on the same cells.

    Args:
        estimators: Among nnr, nn, tpwd, gfe, gfe_bic, spectral, post_spectral, ife and ife_bc. A
            comparator takes TPWD's number of groups, or the one in a suffix, as in "gfe_3". One
            that cannot take the panel is an error if named here, and otherwise a note.
        derived: More columns: "name=expression", a list of those, or a dict from names to
            functions of the slope. By default, the long-run effects where the model has them.
        na_values: As in `fit`.
    """
    checked = Options.from_keywords(options)
    checked.require_the_papers_procedure("The comparison")
    asked = listed(estimators or ())
    parsed = {name: _parse(name) for name in asked or _DEFAULT}
    panel = panel_from_table(
        formula, data, unit, time, na_values, cluster=checked.cluster, weights=checked.weights
    )
    require_plain(panel, "The comparison")
    if derived is None and long_run_effects(panel):
        derived = LONG_RUN
    resolve(panel, derived)  # a mistake in it should not wait for the fit
    solution = solve(panel, checked)
    panel, messages = solution.panel, list(solution.warnings)
    functions = resolve(panel, derived)

    rows: dict[str, _Row] = {}
    notes = [f"{counted(part.rows, 'row')} left out: {part.reason}." for part in panel.left_out]
    notes += absorbed_notes(panel)
    with progress_bar("Comparators", checked.progress) as advance:
        for name, (kind, n_groups) in parsed.items():
            try:
                if not asked and kind.startswith("gfe") and panel.y.size > _CELLS_FOR_GFE:
                    raise TPWDError("it is slow on a panel of this size. Name it to run it.")
                rows |= _rows(name, kind, n_groups, solution, messages)
            except TPWDError as error:
                if asked:
                    raise
                notes.append(f"No row for {name}: {error}")
            advance(1 / len(parsed))
    notes += _error_notes(solution, rows)
    if any(name.startswith("ife") for name in rows):
        notes.append("ife counts factors, and is the local minimum reached from the NNR slope.")
    if checked.effects != Options.effects and not set(parsed) <= set(_OWN):
        messages.append(
            f"effects={checked.effects!r} applies to TPWD alone: the other estimators fit their "
            "own models, with period effects by group or with factors."
        )
    messages += _explosive(rows, functions)
    warn(*messages)

    index = pd.Index(rows, name="estimator")
    terms = pd.Index([*panel.terms, *functions], name="term")
    figures = np.array([_figures(row, functions) for row in rows.values()])
    return Comparison(
        params=pd.DataFrame(figures[:, 0], index, terms),
        std_errors=pd.DataFrame(figures[:, 1], index, terms),
        n_groups=pd.Series([row.n_groups for row in rows.values()], index, "Int64", "n_groups"),
        nobs=int(panel.observed.sum()),
        notes=(*notes, *(f"Warning: {message}" for message in messages)),
    )


def _parse(name: Any) -> tuple[str, int | None]:
    """("gfe", 3) for "gfe_3"."""
    if name in (*_OWN, *_COMPARATORS):
        return name, None
    numbered = re.fullmatch(r"(\w+)_([1-9][0-9]*)", str(name))
    if numbered and numbered[1] in _COMPARATORS:
        return numbered[1], int(numbered[2])
    known = [*_OWN, *_COMPARATORS]
    raise TPWDError(
        f"The estimator {name!r} is unknown.{suggestion(name, known)} Choose from "
        f"{', '.join(known)}; from gfe on, they may end in a number of groups, as in gfe_3."
    )


def _rows(
    name: str, kind: str, n_groups: int | None, solution: Solution, messages: list[str]
) -> dict[str, _Row]:
    """The rows of one estimator. Its warnings are appended to `messages`."""
    panel, found = solution.panel, len(solution.alpha)
    if kind == "tpwd":
        # The rounds have only the errors that take groups as known, clustered by unit.
        plain = solution.vcov == "known_groups" and error_clusters(solution.panel) is None
        rounds = {
            f"tpwd_round_{number}": _Row(step.beta, step.cov if plain else None, len(step.sizes))
            for number, step in enumerate(solution.history, 1)
            if step.stage == "threshold" and panel.terms
        }
        return rounds | {name: _Row(solution.beta, solution.cov, found)}
    if kind in FIRST_STEPS:
        return {name: _Row(_first_step(kind, solution))}
    usual = min(max(MOST_GROUPS, found + 1), _BIC_CAP) if kind == "gfe_bic" else found
    n_groups = n_groups or usual
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TPWDWarning)
        result = _COMPARATORS[kind](panel.y, panel.x, n_groups, solution.options.seed)
    messages += [f"{name}: {warning.message}" for warning in caught]
    if kind == "gfe_bic" and result.n_groups == n_groups:
        messages.append(
            f"{name} chose its upper bound, {counted(n_groups, 'group')}. Try a higher one, as in "
            f"gfe_bic_{2 * n_groups}."
        )
    cov = None if result.cov is None else result.cov.to_numpy()
    if solution.clusters is not None or panel.cell_clusters is not None:
        cov = None if result.groups is None else _clustered(solution, result.groups.to_numpy())
    return {name: _Row(result.params.to_numpy(), cov, result.n_groups or n_groups)}


def _clustered(solution: Solution, groups: np.ndarray) -> np.ndarray:
    """A grouping comparator's sandwich, at the level of the fit's clusters."""
    panel, dtype = solution.panel, solution.options.dtype
    with precision(dtype):
        data, clusters = to_device(panel.y, panel.x, dtype), error_clusters(panel)
        return sandwich(project(data, groups, Effects.GROUP_TIME, go_by_cell(clusters)), clusters)


def _error_notes(solution: Solution, rows: Mapping[str, _Row]) -> list[str]:
    vcov, level = solution.vcov, clustering(solution)
    others = [name for name, row in rows.items() if row.cov is not None and name != "tpwd"]
    if vcov == "known_groups" or "tpwd" not in rows:
        return [f"Standard errors {describe_errors('known_groups', level)}."]
    rest = " The others take their groups or factors as known, and are too small on most panels."
    return [f"The standard errors of tpwd {describe_errors(vcov, level)}.{rest * bool(others)}"]


def _explosive(rows: Mapping[str, _Row], functions: Mapping[str, Callable]) -> list[str]:
    lags = [function.is_lag for function in functions.values() if hasattr(function, "is_lag")]
    return [
        f"{name}: the outcome's lags sum to 1 or more, so its long-run effects have no meaning."
        for name, row in rows.items()
        if lags and row.beta[lags[0]].sum() >= 1
    ]


def _first_step(kind: str, solution: Solution) -> np.ndarray:
    """TPWD's preliminary slope, had its first step been `kind`."""
    if not solution.panel.terms:
        raise TPWDError(f"{kind} estimates only a slope. Add regressors.")
    if solution.options.effects.levels_only:
        raise TPWDError(f'effects="group" starts from the within estimator, not from {kind}.')
    if solution.options.first_step == kind:
        return solution.start.beta
    options = replace(solution.options, first_step=kind, psi=None)
    with precision(options.dtype):
        return preliminary_slope(solution.clustered_data(), options)


def _figures(row: _Row, derived: Mapping[str, Callable]) -> np.ndarray:
    """(2, K + D): estimates and standard errors of the slope, then of the derived quantities."""
    cov = np.full((len(row.beta),) * 2, np.nan) if row.cov is None else row.cov
    figures = [np.stack([row.beta, np.sqrt(np.diagonal(cov))])]
    for name, function in derived.items():
        value = delta_method(function, row.beta, Covariance(cov, np.full(len(cov), np.inf)), 0.95)
        if value.ndim != 1:
            raise TPWDError(f"derived[{name!r}] returns several numbers. Give each its own name.")
        figures.append(value[["estimate", "std_error"]].to_numpy(float)[:, None])
    return np.hstack(figures, dtype=float)
