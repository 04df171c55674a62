"""The frames with a row a round, a half, an instrument, a cut or a psi."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tpwd_jax.core.clustering import threshold_range
from tpwd_jax.errors import TPWDError, first_few, listed, warn
from tpwd_jax.models.gfe import exploration
from tpwd_jax.models.gfe.record import Fitted, Solution
from tpwd_jax.models.gfe.refits import Splits
from tpwd_jax.options import choice, real_number, whole_number

_PATH_ERRORS = ("known_groups", "split")
_CUT_COLUMNS = {"stage", "threshold", "threshold_upper", "n_groups", "sizes", "ssr", "bic"}
_RESERVED = _CUT_COLUMNS | {"psi", "rank", "converged"}


def slope_column(term: str) -> str:
    """A slope's column is its term, unless one of these frames uses that name itself."""
    return f"slope({term})" if term in _RESERVED else term


def _by_term(solution: Solution, values: Any, pattern: str | None = None) -> dict[str, np.ndarray]:
    columns = np.asarray(values, dtype=float).T
    return {
        pattern.format(term) if pattern else slope_column(term): column
        for term, column in zip(solution.panel.terms, columns, strict=True)
    }


def history(solution: Solution) -> pd.DataFrame:
    stage, threshold, sizes, beta, _, ssr = zip(*solution.history, strict=True)
    columns = {
        "stage": stage,
        "threshold": threshold,
        "n_groups": [len(groups) for groups in sizes],
        "sizes": sizes,
        **_by_term(solution, beta),
        **_by_term(solution, [done.std_errors for done in solution.history], "se({})"),
        "ssr": ssr,
    }
    return pd.DataFrame(columns, index=pd.RangeIndex(1, len(stage) + 1, name="round"))


def split_slopes(solution: Fitted, splits: Splits | None) -> pd.DataFrame | None:
    if splits is None:
        return None
    slopes = splits.slopes
    index = pd.MultiIndex.from_product(map(range, slopes.shape[:2]), names=["split", "part"])
    terms = pd.Index(solution.panel.terms, name="term")
    return pd.DataFrame(slopes.reshape(len(index), len(terms)).copy(), index, terms)


def first_stage_table(solution: Fitted) -> pd.DataFrame | None:
    if (stage := solution.first_stage) is None:
        return None
    names = solution.panel.terms[-len(stage.f) :], solution.panel.names.instruments
    columns = {"estimate": stage.coefficients.ravel(), "std_error": stage.std_errors.ravel()}
    index = pd.MultiIndex.from_product(names, names=["term", "instrument"])
    table = pd.DataFrame(columns | {"F": stage.f.repeat(len(names[1]))}, index)
    return table.dropna(subset="estimate")


def groups_at_cut(solution: Solution) -> int:
    """The number of groups that the last dendrogram was cut into, before any refinement."""
    return next(len(step.sizes) for step in solution.history[::-1] if step.stage == "threshold")


def threshold_path(
    solution: Solution, std_errors_at: Iterable[int] | int, vcov: str = "known_groups"
) -> pd.DataFrame:
    vcov = choice("vcov", vcov, _PATH_ERRORS)
    n_units = len(solution.tree.order)
    asked = [whole_number("std_errors_at", n, 1) for n in listed(std_errors_at)]
    if max(asked, default=1) > n_units:
        raise TPWDError(f"std_errors_at takes numbers of groups, from 1 to {n_units}.")
    n_groups = np.arange(n_units, 0, -1)
    lower, upper = threshold_range(solution.tree, n_groups)
    cuts = exploration.all_cuts(solution)
    columns = {"threshold": lower, "threshold_upper": upper, "n_groups": n_groups}
    columns |= _by_term(solution, cuts.beta)
    if asked:
        errors = np.full(cuts.beta.shape, np.nan)
        if vcov == "split":
            plain = solution.options.least_squares
            options = replace(plain, vcov=vcov, refine=False, progress=False)
            fits: list = [(options, exploration.row_of_path(solution, count)) for count in asked]
            errors[n_units - np.array(asked)] = exploration.refitted_errors(solution, fits)
        else:
            errors[n_units - np.array(asked)] = exploration.standard_errors_at(solution, asked)
        columns |= _by_term(solution, errors, "se({})")
    path = pd.DataFrame(columns | {"ssr": cuts.ssr, "bic": cuts.bic})
    path.attrs["vcov"] = vcov
    # No threshold cuts between two merges of the same height.
    return path[(lower < upper) | np.isin(n_groups, asked)].reset_index(drop=True)


def psi_path(solution: Solution, psis: Iterable[float], vcov: str | None = None) -> pd.DataFrame:
    values, first = _first_steps(solution, psis)
    errors = {}
    if vcov is not None:
        vcov = choice("vcov", vcov, _PATH_ERRORS)
        plain = solution.options.least_squares
        refit = partial(replace, plain, vcov=vcov, first_step="nnr", progress=False)
        fits: list = [(refit(psi=psi), None) for psi in values]
        errors = _by_term(solution, exploration.refitted_errors(solution, fits), "se({})")
    groups, beta, threshold = zip(*exploration.refit(solution, values), strict=True)
    columns = {
        "psi": values,
        "threshold": threshold,
        "n_groups": [int(labels.max()) + 1 for labels in groups],
        "sizes": [tuple(np.bincount(labels).tolist()) for labels in groups],
        **_by_term(solution, beta),
        **errors,
        **_by_term(solution, first.beta, "first_step({})"),
        **_by_term(solution, first.derivative, "d_first_step({})"),
        "rank": first.rank.astype(int),
        "converged": first.converged,
    }
    path = pd.DataFrame(columns)
    path.attrs["vcov"] = vcov
    return path


def tuning_surface(
    solution: Solution, psis: Iterable[float], thresholds: Iterable[float]
) -> pd.DataFrame:
    heights = _grid("thresholds", thresholds, zero=True)
    values, first = _first_steps(solution, psis)
    n_groups, cuts = exploration.surface(solution, first.beta, heights)
    columns = {
        "psi": np.repeat(values, len(heights)),
        "threshold": np.tile(heights, len(values)),
        "n_groups": n_groups,
        **_by_term(solution, cuts.beta),
    }
    return pd.DataFrame(columns | {"ssr": cuts.ssr, "bic": cuts.bic})


def _first_steps(solution: Solution, psis: Any) -> tuple[np.ndarray, exploration.FirstSteps]:
    if not solution.panel.terms:
        raise TPWDError("psi only moves the slope, and this model has none. Use threshold_path().")
    values = _grid("psis", psis, zero=False)
    first = exploration.first_steps(solution, values)
    if not first.converged.all():
        failed = first_few(values[~first.converged].tolist())
        warn(f"The first step did not converge for psi = {failed}; distrust those rows.")
    return values, first


def _grid(name: str, values: Iterable[float], zero: bool) -> np.ndarray:
    checked = [real_number(f"Each of {name}", value, zero) for value in listed(values)]
    if not checked:
        raise TPWDError(f"{name} is empty: give at least one value.")
    return np.array(checked)
