"""A fit as plain values for JSON, and as tables for CSV."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from tpwd_jax.models.gfe.fit import Solution
from tpwd_jax.models.gfe.record import Fitted
from tpwd_jax.models.gfe.result import Result
from tpwd_jax.models.gfe.summary import formula
from tpwd_jax.models.slopes.fit import SlopeSolution
from tpwd_jax.models.slopes.result import by_group
from tpwd_jax.report.derived import Derived, Record
from tpwd_jax.report.result import BaseResult
from tpwd_jax.report.text import for_spreadsheet, labels

FORMAT_VERSION = 1


def to_json(content: Mapping[str, Any]) -> str:
    """One strict JSON object in ASCII, with its format version; null for NaN and infinity."""
    stamp = {"format_version": FORMAT_VERSION, "version": metadata.version("tpwd-jax")}
    return json.dumps(_plain({**stamp, **content}), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, int | str):
        return value
    if isinstance(value, float | np.floating):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, pd.DataFrame):
        return _plain(value.to_dict("records"))
    if isinstance(value, pd.Series):
        return dict(zip(labels(value.index), _plain(value.tolist()), strict=True))
    if isinstance(value, pd.Index):
        return labels(value)
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value


def to_csv(frame: pd.DataFrame) -> str:
    """The columns of `frame`, with numbers in full and with text that no spreadsheet will run."""
    safe = frame.set_axis([for_spreadsheet(name) for name in frame.columns], axis=1)
    for position, dtype in enumerate(safe.dtypes):
        if dtype.kind not in "biufM":
            safe.isetitem(position, safe.iloc[:, position].astype(object).map(_cell))
    text = safe.to_csv(index=False, lineterminator="\n")
    # The writer quotes a carriage return in a cell only if lines end with one.
    return safe.to_csv(index=False, lineterminator="\r\n") if "\r" in text else text


def _cell(value: Any) -> Any:
    return " ".join(map(str, value)) if isinstance(value, tuple) else for_spreadsheet(value)


def slope_record(solution: Record, estimates: pd.DataFrame) -> dict[str, Any]:
    """The JSON that all models with a slope share. `estimates` is from `derived.estimates`."""
    result, panel = BaseResult(solution), solution.panel
    terms, derived = estimates.iloc[: len(panel.terms)], estimates.iloc[len(panel.terms) :]
    left_out = [
        {"reason": part.reason, "rows": part.rows, "units": pd.Index(part.units)}
        for part in panel.left_out
    ]
    return {
        "formula": formula(solution),
        "params": terms["estimate"],
        "std_errors": terms["std_error"],
        "tstats": terms["tstat"],
        "pvalues": terms["pvalue"],
        "conf_int": {term: [row.lower, row.upper] for term, row in terms.iterrows()},
        "cov": result.cov.to_dict(),
        "df": result.df,
        "derived": derived.to_dict("index"),
        "nobs": result.nobs,
        "left_out": left_out,
        "absorbed": panel.absorbed,
        "warnings": result.warnings,
    }


def fit_record(solution: Fitted, estimates: pd.DataFrame) -> dict[str, Any]:
    """What `tpwd fit --json` prints. `estimates` is the table of `derived.estimates`."""
    result, panel = Result(solution), solution.panel
    clusters, parts = solution.clusters, result.split_params
    options = asdict(solution.options)
    del options["progress"]
    return slope_record(solution, estimates) | {
        "vcov": result.vcov,
        "known_groups_std_errors": result.known_groups_std_errors,
        "n_clusters": len(panel.units) if clusters is None else clusters.max() + 1,
        "unidentified_parts": None if parts is None else parts.isna().sum(),
        "n_units": len(panel.units),
        "n_periods": len(panel.periods),
        "n_groups": result.n_groups,
        "group_sizes": np.bincount(solution.groups),
        "threshold": result.threshold,
        "psi": result.psi,
        "first_step_params": result.first_step_params,
        "converged": result.converged,
        "status": solution.status if isinstance(solution, Solution) else None,
        "n_clustered": len(solution.groups if solution.sample is None else solution.sample),
        "options": options,
        "history": result.history,
        "diagnostics": vars(result.diagnostics),
        "periods": panel.periods,
        "group_effects": solution.alpha,
        "group_effects_se": solution.alpha_se,
        "groups": result.groups,
        "group_stability": result.group_stability,
    }


def group_slope_record(solution: SlopeSolution, derived: Derived) -> dict[str, Any]:
    """What grouped slopes add to `fit_record`: by term, a list with an entry a group."""
    result = Result(solution)
    return {
        "group_params": result.group_params.to_dict("list"),
        "group_params_se": result.group_params_se.to_dict("list"),
        "by_group": by_group(solution, derived).reset_index(),
        "equal_slopes_test": result.equal_slopes_test,
    }


def memberships(solution: Fitted) -> pd.DataFrame:
    """A row a unit: unit, group and, where the fit has them, unit_effect and stability."""
    result = Result(solution)
    groups, extras = result.groups, (result.unit_effects, result.group_stability)
    frame = pd.DataFrame({"unit": groups.index, "group": groups.to_numpy()})
    return frame.assign(**{str(e.name): e.to_numpy() for e in extras if e is not None})


def probabilities(solution: Fitted) -> pd.DataFrame:
    """A row a unit: unit, then its chance of each group in group_0, group_1 and so on."""
    return Result(solution).group_probabilities.add_prefix("group_").reset_index(names="unit")


def group_effects(solution: Fitted) -> pd.DataFrame:
    """A row for each group and period: group, period, effect, std_error and n_units observed."""
    counts = pd.DataFrame(solution.panel.observed).groupby(solution.groups).sum().to_numpy()
    cells = pd.MultiIndex.from_product(
        [range(len(solution.alpha)), solution.panel.periods], names=["group", "period"]
    )
    values = {"effect": solution.alpha, "std_error": solution.alpha_se, "n_units": counts}
    return pd.DataFrame({name: grid.ravel() for name, grid in values.items()}, cells).reset_index()
