"""Functions of the slope that are asked for by name, the long-run effects among them."""

import re
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
from jax import Array

from tpwd_jax.errors import TPWDError, listed, require_among, suggestion, warn
from tpwd_jax.inference.intervals import delta_method, inference_table
from tpwd_jax.linear.covariance import Covariance
from tpwd_jax.options import BaseOptions
from tpwd_jax.panel import Panel
from tpwd_jax.panel.from_arrays import holds_lagged_outcome
from tpwd_jax.report.arithmetic import SlopeFunction, parse_expression

LONG_RUN = "long_run"
_LEVEL = re.compile(r"\bC\(.*\)\[")  # in the label of a category's dummy
Derived = str | Iterable[str] | Mapping[str, str | SlopeFunction] | None


class Record(Protocol):
    """The record behind the result of any model with a slope."""

    @property
    def panel(self) -> Panel: ...
    @property
    def options(self) -> BaseOptions: ...

    @property
    def beta(self) -> np.ndarray: ...
    @property
    def covariance(self) -> Covariance: ...
    @property
    def warnings(self) -> tuple[str, ...]: ...


@dataclass(frozen=True, eq=False)
class _LongRun:
    terms: np.ndarray  # positions of a regressor and of its lags
    is_lag: np.ndarray  # (K,)

    def __call__(self, beta: Array) -> Array:
        return beta[self.terms].sum() / (1 - beta[self.is_lag].sum())


def long_run_effects(panel: Panel) -> dict[str, SlopeFunction]:
    """For each regressor, the sum of its slopes at all lags, over 1 less those of the outcome.

    Empty where nothing is lagged, or where the outcome also enters in another way, such as an
    interaction, for which that formula would be wrong.
    """
    is_lag = np.array([_is_lag(panel.y, column) for column in np.moveaxis(panel.x, -1, 0)], bool)
    others = np.flatnonzero(~is_lag).tolist()
    names = [panel.outcome, *(term for k, term in enumerate(panel.terms) if is_lag[k])]
    mention = re.compile(rf"(?<!\w)({'|'.join(map(re.escape, names))})(?!\w)")
    regressors = _with_their_lags(panel, others)
    is_static = not is_lag.any() and len(regressors) == len(others)
    if is_static or any(mention.search(panel.terms[k]) for k in others):
        return {}
    return {panel.terms[k]: _LongRun(np.array(own), is_lag) for k, own in regressors.items()}


def _with_their_lags(panel: Panel, terms: list[int]) -> dict[int, list[int]]:
    """The terms' positions, with the lags of one series gathered under the latest of them."""
    # Dummies for successive years or event times are shifted copies too, but separate effects.
    series = [
        k
        for k in terms
        if not _LEVEL.search(panel.terms[k]) and (np.abs(panel.x[..., k]) > 0).any(0).sum() > 1
    ]
    lags = {
        k: [j for j in series if j != k and _is_lag(panel.x[..., k], panel.x[..., j])]
        for k in series
    }
    gathered: dict[int, list[int]] = {}
    for k in sorted(terms, key=lambda k: -len(lags.get(k, ()))):
        taken = {j for own in gathered.values() for j in own}
        if k not in taken:
            gathered[k] = [k, *(j for j in lags.get(k, ()) if j not in taken)]
    return dict(sorted(gathered.items()))


def _is_lag(y: np.ndarray, column: np.ndarray) -> bool:
    """By its values, so that a lag which came ready-made in the data counts too."""
    n_periods = y.shape[1]
    return any(
        holds_lagged_outcome(y[:, : n_periods - further], column[:, further:, None])
        for further in range(n_periods - 1)
    )


def resolve(panel: Panel, derived: Derived) -> dict[str, SlopeFunction]:
    """The functions, by name, that `derived` asks for.

    It is "long_run", "name=expression", a list of those, or a dict from names to expressions or
    to functions of the slope.
    """
    return resolve_each([panel], derived)[0]


def resolve_each(panels: Sequence[Panel], derived: Derived) -> list[dict[str, SlopeFunction]]:
    """`resolve` for several models. A quantity is refused only if none of them can give it."""
    requests: list[Any] = [] if derived is None else listed(derived)
    if isinstance(derived, Mapping):
        requests = [{name: how} for name, how in derived.items()]
        if any(map(callable, derived.values())) and len({panel.terms for panel in panels}) > 1:
            raise TPWDError(
                "A function reads the slope by position, and these models differ in their terms. "
                'Write the quantity as an expression in the terms, as in "x1 / (1 - x2)".'
            )
    resolved: list[dict[str, SlopeFunction]] = [{} for _ in panels]
    for request in requests:
        refusals = []
        for panel, functions in zip(panels, resolved, strict=True):
            try:
                for name, how in _definitions(panel, request).items():
                    functions[str(name)] = _function(name, how, panel.terms, functions)
            except TPWDError as error:
                refusals.append(error)
        if len(refusals) == len(panels):
            raise refusals[0]
    return resolved


def _definitions(panel: Panel, request: object) -> Mapping[str, object]:
    if isinstance(request, Mapping):
        return request
    if not isinstance(request, str):
        raise TPWDError("derived must be text, a list of texts, or a dict from names to functions.")
    if request.strip() == LONG_RUN:
        if effects := long_run_effects(panel):
            return {f"{LONG_RUN}({term})": function for term, function in effects.items()}
        raise TPWDError(
            f"{LONG_RUN} needs a lag of the outcome {panel.outcome!r} beside another regressor, "
            "or a regressor with its own lag, and no other term made from the outcome. Add the "
            'lag, or write the quantity out as "name=expression".'
        )
    name, _, expression = (part.strip() for part in request.partition("="))
    if not (name and expression):
        raise TPWDError(
            f"The derived quantity {request!r} is unknown.{suggestion(request, [LONG_RUN])} Ask "
            f'for {LONG_RUN}, or for "name=expression", as in "ratio=x1/x2".'
        )
    return {name: expression}


def _function(name: str, how: Any, terms: Sequence[str], earlier: Container[str]) -> SlopeFunction:
    if name in earlier or name in terms:
        raise TPWDError(f"The derived name {name!r} is taken already. Choose another name.")
    if not (isinstance(how, str) or callable(how)):
        raise TPWDError(f"derived[{name!r}] must be an expression or a function of the slope.")
    return parse_expression(how, terms) if isinstance(how, str) else how


def choose_term(terms: Sequence[str], term: str | None) -> str | None:
    """The term asked for, by default the first; None in a model without regressors."""
    if term is None:
        return terms[0] if terms else None
    require_among("term", term, terms, "the model's terms:")
    return term


def estimates(solution: Record, derived: Derived = None, level: float = 0.95) -> pd.DataFrame:
    """The columns of `Result.tidy`, with a row a term and then a row a derived quantity."""
    return estimates_of(solution.panel, solution.beta, solution.covariance, derived, level)


def estimates_of(
    panel: Panel, beta: np.ndarray, cov: Covariance, derived: Derived, level: float
) -> pd.DataFrame:
    """`estimates` for any slope (K,) of the panel's terms."""
    beta = beta.astype(float)
    table = inference_table(pd.Series(beta, pd.Index(panel.terms, name="term")), cov, level)
    for name, function in resolve(panel, derived).items():
        try:
            row = delta_method(function, beta, cov, level)
        except TPWDError as error:
            raise TPWDError(f"{name}: {error}") from error
        if row.ndim != 1:
            raise TPWDError(f"derived[{name!r}] returns several numbers. Give each its own name.")
        if isinstance(function, _LongRun) and (total := beta[function.is_lag].sum()) >= 1:
            warn(
                f"The outcome's lags sum to {total:.3f}, so it never settles and {name} has no "
                "meaning."
            )
        table.loc[name] = row
    return table
