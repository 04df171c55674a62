"""What a comparator returns, and the table that `compare` does."""

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

_NOTE_WIDTH = 100


@dataclass(frozen=True, eq=False, repr=False)
class ComparatorResult:
    """Named as in the result of `fit`. What an estimator does not yield is None."""

    params: pd.Series
    nobs: int
    cov: pd.DataFrame | None = None
    groups: pd.Series | None = None  # by unit, from 0, largest group first
    group_effects: pd.DataFrame | None = None  # G x T
    ssr: float | None = None

    @property
    def std_errors(self) -> pd.Series | None:
        if self.cov is None:
            return None
        return pd.Series(np.sqrt(np.diag(self.cov)), self.params.index, name="std_error")

    @property
    def n_groups(self) -> int | None:
        return None if self.group_effects is None else len(self.group_effects)

    def __repr__(self) -> str:
        facts = {"params": self.params.round(6).to_dict(), "nobs": self.nobs}
        facts |= {"n_groups": self.n_groups, "ssr": self.ssr}
        shown = ", ".join(f"{name}={fact}" for name, fact in facts.items() if fact is not None)
        return f"ComparatorResult({shown})"


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """A row an estimator; a column a term, then a column a derived quantity."""

    params: pd.DataFrame
    std_errors: pd.DataFrame  # as the notes say; NaN where the estimator has none
    n_groups: pd.Series  # missing where the estimator forms none
    nobs: int
    notes: tuple[str, ...]  # what was left out, and why, and the warnings

    def tidy(self) -> pd.DataFrame:
        """A row for each estimator and term: estimator, term, estimate, std_error, n_groups."""
        rows = pd.MultiIndex.from_product([self.params.index, self.params.columns])
        values = {"estimate": self.params, "std_error": self.std_errors}
        long = pd.DataFrame({name: np.ravel(frame) for name, frame in values.items()}, rows)
        return long.reset_index().join(self.n_groups, on="estimator")

    def to_dict(self) -> dict[str, Any]:
        """Plain values for strict JSON, with None for what is missing."""
        estimators = {
            name: {
                "params": _plain(self.params.loc[name]),
                "std_errors": _plain(self.std_errors.loc[name]),
                "n_groups": None if pd.isna(count) else int(count),
            }
            for name, count in self.n_groups.items()
        }
        return {"estimators": estimators, "nobs": self.nobs, "notes": list(self.notes)}

    def __repr__(self) -> str:
        shown = [_entries(self.params[term], self.std_errors[term]) for term in self.params]
        shown.append(self.n_groups.astype("string").fillna("").rename("groups"))
        table = pd.concat(shown, axis=1).rename_axis(None).to_string()
        heading = f"{self.nobs:,} observations. In parentheses: standard errors."
        notes = [textwrap.fill(note, _NOTE_WIDTH, subsequent_indent="  ") for note in self.notes]
        return "\n".join([*(line.rstrip() for line in table.splitlines()), "", heading, *notes])


def _plain(row: pd.Series) -> dict[str, float | None]:
    return {str(term): float(value) if np.isfinite(value) else None for term, value in row.items()}


def _entries(estimates: pd.Series, errors: pd.Series) -> pd.Series:
    """Three decimals, unless they would hide a term whose units make it very small or large."""
    style = "z.3f" if 0.01 <= estimates.abs().median() < 1e6 else ".2e"
    margins = ["" if np.isnan(error) else f"({error:{style}})" for error in errors]
    width = max(map(len, margins))
    cells = [f" {value:{style}} {m:<{width}}" for value, m in zip(estimates, margins, strict=True)]
    return pd.Series(cells, estimates.index, name=estimates.name)
