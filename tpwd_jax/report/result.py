"""What the results of all models have in common."""

from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from tpwd_jax.errors import counted
from tpwd_jax.inference.intervals import delta_method
from tpwd_jax.options import SPLITS
from tpwd_jax.panel import to_input_layout
from tpwd_jax.report import storage
from tpwd_jax.report.derived import Derived, Record, estimates
from tpwd_jax.report.document import Document
from tpwd_jax.report.export import to_json
from tpwd_jax.report.sections import Outline, formula, in_one_cell, summarise
from tpwd_jax.report.text import printable

_MAKETABLES_COLUMNS = ["b", "se", "t", "p", "ci95l", "ci95u"]  # for those of `tidy`
# The keys of `model_stats`, by a fact's title. Any other fact goes by its title.
_MAKETABLES_KEYS = {
    "Observations": "N",
    "Effects": "effects",
    "Tuning": "tuning",
    "Groups": "n_groups",
    "Units": "n_units",
    "Periods": "n_periods",
}
_RESULTS: dict[type, type["BaseResult"]] = {}  # by the record that each wraps


class Description(NamedTuple):
    """What a model tells a table about a fit, besides its estimates."""

    facts: dict[str, Any]  # the rows at the foot, by title
    errors: str  # completes "Standard errors ..."
    fixed_effects: list[str]
    cluster: str


class BaseResult:
    """An immutable, picklable view of one kind of record, which a subclass names as `wraps`."""

    __slots__ = ("_solution",)
    _solution: Record

    def __init_subclass__(cls, wraps: type | None = None) -> None:
        if wraps is not None:
            _RESULTS[wraps] = cls

    def __init__(self, solution: Record) -> None:
        object.__setattr__(self, "_solution", solution)

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(f"A result is immutable: {name!r} cannot be set.")

    def __getstate__(self) -> dict[str, Any]:
        return storage.store(self._solution)

    def __setstate__(self, state: dict[str, Any]) -> None:
        solution = storage.restore(state)
        object.__setattr__(self, "__class__", _RESULTS[type(solution)])
        object.__setattr__(self, "_solution", solution)

    # What each model supplies

    def _outline(self, derived: Derived) -> Outline:
        raise NotImplementedError

    def _description(self) -> Description:
        raise NotImplementedError

    def _json(self, derived: Derived) -> dict[str, Any]:
        """The model's own keys."""
        raise NotImplementedError

    # The slope

    def _by_term(self, values: np.ndarray, name: str) -> pd.Series:
        terms = pd.Index(self._solution.panel.terms, name="term")
        return pd.Series(np.array(values, dtype=float), index=terms, name=name)

    @property
    def params(self) -> pd.Series:
        return self._by_term(self._solution.beta, "estimate")

    @property
    def cov(self) -> pd.DataFrame:
        """As `vcov` says. NaN for a term that has no standard error, which a warning explains."""
        terms = self.params.index
        return pd.DataFrame(np.array(self._solution.covariance.cov, dtype=float), terms, terms)

    @property
    def vcov(self) -> str:
        """What `std_errors`, and all that follows from them, are."""
        return self._solution.options.covariance

    @property
    def std_errors(self) -> pd.Series:
        return self._terms_and_derived(None)["std_error"]

    @property
    def df(self) -> pd.Series:
        """The degrees of freedom of each term's Student t; infinite where it is the normal."""
        return self._by_term(self._solution.covariance.df, "df")

    @property
    def tstats(self) -> pd.Series:
        return self._terms_and_derived(None)["tstat"]

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, from Student's t with `df` degrees of freedom."""
        return self._terms_and_derived(None)["pvalue"]

    @property
    def nobs(self) -> int:
        """The number of observed cells that the fit used."""
        return int(np.count_nonzero(self._solution.panel.observed))

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        return self._terms_and_derived(None, level)[["lower", "upper"]]

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """A row a term: estimate, std_error, tstat, pvalue, lower, upper."""
        return self._estimates(None, level)

    def _estimates(self, derived: Derived, level: float = 0.95) -> pd.DataFrame:
        """The rows of a table, to which a model may add."""
        return self._terms_and_derived(derived, level)

    def _terms_and_derived(self, derived: Derived, level: float = 0.95) -> pd.DataFrame:
        return estimates(self._solution, derived, level)

    def delta(self, f: Callable[[Any], Any], level: float = 0.95) -> pd.Series | pd.DataFrame:
        """The columns of `tidy` for f(beta), by the delta method and autodiff.

        `beta` is a JAX vector in the order of `params`. A scalar f gives a Series, and a vector
        a frame with a row an entry.
        """
        return delta_method(f, self._solution.beta, self._solution.covariance, level)

    def _by_unit(self, values: np.ndarray, name: str) -> pd.Series:
        values = values.astype(np.int64 if values.dtype.kind == "i" else float)
        return pd.Series(values, self._solution.panel.units.copy(), name=name)

    def _by_row(self, values: np.ndarray, name: str) -> pd.Series | np.ndarray:
        panel = self._solution.panel
        laid_out = to_input_layout(panel, np.where(panel.observed, values.astype(float), np.nan))
        return laid_out.rename(name) if isinstance(laid_out, pd.Series) else laid_out

    @property
    def left_out(self) -> pd.DataFrame:
        """A row a reason: the number of rows left out for it, and the units that lost all."""
        parts = [(part.reason, part.rows, part.units) for part in self._solution.panel.left_out]
        return pd.DataFrame(parts, columns=["reason", "rows", "units"])

    @property
    def warnings(self) -> tuple[str, ...]:
        """The text of each `TPWDWarning` that the fit raised."""
        return self._solution.warnings

    # Text, JSON and tables

    def summary(self, derived: Derived = None, *, details: bool = False) -> Document:
        """The fit at a glance: print it, or show it in a notebook. `details` adds the rest.

        `derived` adds rows to the coefficients: "long_run", "name=expression" in the terms, a list
        of those, or a dict from names to expressions or to functions as for `delta`.
        """
        table = self._terms_and_derived(derived)
        return summarise(self._solution, table, self._outline(derived), details)

    def __repr__(self) -> str:
        facts, table = self._description().facts, self._terms_and_derived(None)
        nouns = ("group", "sender group", "receiver group")
        found = [
            counted(facts[k], noun) for noun in nouns if (k := f"{noun}s".capitalize()) in facts
        ]
        among = f" among {counted(facts['Units'], 'unit')}" if "Units" in facts and found else ""
        parts = [" and ".join(found) + among]
        parts += [f"{term} = {in_one_cell(row)}" for term, row in table.iterrows()]
        parts += [counted(len(self.warnings), "warning")] * bool(self.warnings)
        brief = ", ".join(filter(None, parts))
        return printable(f"<{type(self).__name__} of {formula(self._solution)}: {brief}>")

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def to_json(self, derived: Derived = None) -> str:
        """What the model's command prints with `--json`. `derived` is as for `summary`."""
        solution = self._solution
        left_out = [
            {"reason": part.reason, "rows": part.rows, "units": pd.Index(part.units)}
            for part in solution.panel.left_out
        ]
        options = {k: v for k, v in vars(solution.options).items() if k != "progress"}
        if options["splits"] == "auto":  # programs read a number here
            splits = getattr(solution, "splits", None)
            options["splits"] = max(SPLITS, len(splits.slopes) if splits else 0)
        shared = {
            "formula": formula(solution),
            **self._slope_json(derived),
            **self._attributes("vcov", "nobs", "warnings"),
            "left_out": left_out,
            "absorbed": solution.panel.absorbed,
            "options": options,
        }
        return to_json(shared | self._json(derived))

    def _slope_json(self, derived: Derived) -> dict[str, Any]:
        table, n_terms = self._terms_and_derived(derived), len(self._solution.beta)
        terms = table.iloc[:n_terms]
        return {
            "params": terms["estimate"],
            "std_errors": terms["std_error"],
            "tstats": terms["tstat"],
            "pvalues": terms["pvalue"],
            "conf_int": {term: [row.lower, row.upper] for term, row in terms.iterrows()},
            "cov": self.cov.to_dict(),
            "derived": table.iloc[n_terms:].to_dict("index"),
            "df": self.df,
        }

    def _attributes(self, *names: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names}

    def _table_rows(self, derived: Derived) -> pd.DataFrame:
        return self._estimates(derived)

    # The plug-in format of the package maketables

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self.tidy().set_axis(_MAKETABLES_COLUMNS, axis=1)

    def __maketables_stat__(self, key: str) -> Any:
        if key in ("threshold", "psi"):
            return getattr(self, key, None)
        return self._description().facts.get(self.__maketables_stat_labels__.get(key, key))

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        titles = {_MAKETABLES_KEYS.get(title, title): title for title in self._description().facts}
        return titles | {"threshold": "Threshold"}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        keys = self.__maketables_stat_labels__
        return [key for key in keys if key.endswith("groups") or key in ("n_units", "N")]

    @property
    def __maketables_depvar__(self) -> str:
        return self._solution.panel.outcome

    @property
    def __maketables_fixef_string__(self) -> str:
        return "+".join(dict.fromkeys(self._description().fixed_effects))

    @property
    def __maketables_vcov_info__(self) -> dict[str, str]:
        kind = self.vcov if self.vcov in ("split", "robust") else "clustered"
        return {"vcov_type": kind, "clustervar": self._description().cluster}
