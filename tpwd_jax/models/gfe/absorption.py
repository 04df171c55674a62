"""The columns of a formula's categories that the fixed effects leave nothing to estimate from."""

import re
from dataclasses import replace

import numpy as np

from tpwd_jax.device.precision import resolve_dtype, widest_precision
from tpwd_jax.errors import first_few
from tpwd_jax.inference.instruments import independent
from tpwd_jax.linear.data import absorbed_columns, project_pooled, to_device
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.specification import Factor, Specification
from tpwd_jax.panel.data import Expansion, Panel
from tpwd_jax.panel.layout import with_terms

_SCREENED_UNITS = 1000
_ROUNDING = 1e-10  # of a column's length


def absorbing_unit_trends(panel: Panel) -> Panel:
    """The panel with terms such as `C(state):t` as absorbed effects, in place of regressors.

    Within each group their columns add up to a path, so beside paths they have no slopes.
    """
    found = {term: _of_each_unit(panel, term) for term in map(_labels, panel.expansions)}
    if not (trends := {term: values for term, values in found.items() if values is not None}):
        return panel
    variables = np.hstack(list(trends.values()))
    units = np.indices(panel.y.shape)[0]
    factor = Factor(units, np.broadcast_to(variables, (len(units), *variables.shape)))
    names = (re.sub(r"(?<=\))\[[^]]*]", "", term[0]) for term in trends)
    gone = {label for term in trends for label in term}
    rest = with_terms(panel, tuple(label for label in panel.terms if label not in gone))
    return replace(
        rest,
        expansions=tuple(term for term in panel.expansions if _labels(term) not in trends),
        specification=rest.specification._replace(factors=(*rest.specification.factors, factor)),
        names=panel.names._replace(factors=(*panel.names.factors, *names)),
    )


def _labels(term: Expansion) -> tuple[str, ...]:
    return tuple(term.references)


def _of_each_unit(panel: Panel, labels: tuple[str, ...]) -> np.ndarray | None:
    """(T, S): functions of time, if the columns are those for each unit, but for a reference."""
    n_units, n_periods = panel.y.shape
    exogenous = panel.terms[: len(panel.terms) - panel.specification.n_endogenous]
    if len(labels) < n_units - 1 or labels[0] not in exogenous:
        return None
    x = panel.x[..., [panel.terms.index(label) for label in labels]]
    owns = np.nan_to_num(x).any(1)
    counts = np.unique(owns.sum(1)[owners := owns.any(1)])
    if owns.sum(0).max() > 1 or owners.sum() < n_units - 1 or len(counts) > 1:
        return None
    own = x.mT[owns].reshape(-1, counts[0], n_periods)
    highest, lowest = np.fmax.reduce(own), np.fmin.reduce(own)
    if (highest > lowest).any():
        return None
    return np.nan_to_num(highest / np.nanmax(np.abs(highest), 1, keepdims=True), nan=1).T


def leave_out_absorbed(panel: Panel, effects: Effects) -> Panel:
    """The panel without those columns of each expanded term that the effects absorb.

    Where only a sum of its columns is absorbed, the reference level goes. A term that was named
    and would lose every column stays, for the estimator to refuse.
    """
    if not panel.expansions:
        return panel
    absorbed, arbitrary = [], []
    for term in panel.expansions:
        # The later a column comes, the sooner it is given up.
        labels = sorted(term.references, key=term.references.__getitem__, reverse=True)[::-1]
        columns = [panel.terms.index(label) for label in labels]
        # What varies in some units varies in all, so a large panel is seldom read whole.
        alone, in_sum = _dependent(panel, slice(_SCREENED_UNITS), columns, effects)
        if in_sum.any() and len(panel.x) > _SCREENED_UNITS:
            alone, in_sum = _dependent(panel, slice(None), columns, effects)
        gone = in_sum if any(term.references.values()) else alone
        if not (term.named and gone.all()):
            absorbed += [labels[j] for j in np.flatnonzero(gone)]
            arbitrary += [
                labels[j] for j in np.flatnonzero(gone & ~alone) if not term.references[labels[j]]
            ]
    messages = [
        f"Besides the reference level, the fixed effects absorb {first_few(arbitrary[::-1])}. The "
        "other levels' slopes depend on which are left out: merge levels to choose for yourself."
    ]
    return replace(
        with_terms(panel, tuple(label for label in panel.terms if label not in absorbed)),
        absorbed=tuple(label for label in panel.terms if label in absorbed),
        warnings=(*panel.warnings, *(messages if arbitrary else ())),
    )


def leave_out_absorbed_instruments(panel: Panel, effects: Effects) -> Panel:
    """Without those that add nothing to the effects, the exogenous regressors and one another."""
    specification, names = panel.specification, np.array(panel.names.instruments, object)
    if specification.instruments is None:
        return panel
    with widest_precision():
        data = to_device(panel.y, panel.x, resolve_dtype(None), 0, specification)
        pooled = np.zeros(data.n_units, np.int32)
        within, floors = absorbed_columns(data, pooled, effects, data.instruments)
    kept = independent(within.reshape(-1, len(floors)), floors)[1][-len(names) :]
    if kept.all() or kept.sum() < specification.n_endogenous:  # the latter is refused by name
        return panel
    return replace(
        panel,
        specification=specification._replace(instruments=specification.instruments[..., kept]),
        names=panel.names._replace(
            instruments=(*names[kept],), absorbed_instruments=(*names[~kept],)
        ),
    )


def _dependent(
    panel: Panel, units: slice, columns: list[int], effects: Effects
) -> tuple[np.ndarray, np.ndarray]:
    """Whether the effects explain each of these columns of x alone, and with the earlier ones."""
    x, factors = panel.x[units], Specification(factors=panel.specification.factors).units(units)
    rests, floors = np.empty((len(columns), x[..., 0].size)), np.empty(len(columns))
    rounding = _ROUNDING ** (0.5 if factors.factors else 1)
    with widest_precision():
        for j, column in enumerate(columns):
            values = x[..., column] / (np.nanmax(np.abs(x[..., column])) or 1)
            data = to_device(values, x[..., :0], resolve_dtype(None), 0, factors)
            fit = project_pooled(data, effects)
            rests[j] = fit.errors.ravel()
            floors[j] = np.inf if fit.exact else rounding * np.sqrt(np.nansum(values**2))
    return np.linalg.norm(rests, axis=1) <= floors, ~independent(rests.T, floors)[1]
