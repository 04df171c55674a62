"""Poisson regression given the groups, plain and robust, and the zeros that it cannot fit."""

from typing import Any

import numpy as np

from tpwd_jax.core.robust.kinds import Kinds
from tpwd_jax.core.robust.policies import build_up
from tpwd_jax.core.robust.projection import Robust, project_robustly
from tpwd_jax.device.buckets import padded
from tpwd_jax.device.compiling import run_loop
from tpwd_jax.errors import TPWDError
from tpwd_jax.linear.data import Cells, Data, group_slots, to_device
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.poisson import Maximum, maximise, relative_errors
from tpwd_jax.models.gfe.robust.slope import robust_without_padding
from tpwd_jax.panel import Panel
from tpwd_jax.panel.clusters import cluster_codes

_TOLERANCE = 1e-11
_VANISHING = 1e-6  # expected counts, in all the separated cells together
_MOST_REWEIGHTINGS, _SETTLED = 6, 0.1  # standard errors


class Counts:
    """A panel with its `groups` (N,), padded to `least_rows`. Use it inside `precision`."""

    def __init__(self, panel: Panel, groups: np.ndarray, effects: Effects, least_rows: int) -> None:
        self.panel, self.groups, self.least_rows = panel, groups, least_rows
        self.data = data = to_device(panel.y, panel.x, "float64", least_rows, panel.specification)
        self.y, self.x = np.asarray(data.y), np.asarray(data.x)
        self.seen = padded(panel.observed, len(self.y))
        self.weights = self.seen * (1.0 if data.weights is None else np.asarray(data.weights))
        offset = 0 * panel.y if panel.offset is None else panel.offset
        self.offset = padded(np.nan_to_num(offset), len(self.y))
        self.labels = padded(groups, len(self.y), np.int32)
        self.static = {"max_groups": group_slots(groups.max() + 1, len(self.y)), "effects": effects}

    def _maximum(self, cells: Cells, index: np.ndarray, tolerance: float) -> Maximum:
        """From `index` (rows, T), with each unit's level at its own maximum."""
        index = np.where(
            self.seen, index - index.max(1, where=self.seen, initial=-1e300)[:, None], 0
        )
        totals = [(cells.weights * v).sum(1, keepdims=True) for v in (cells.y, np.exp(index))]
        index += np.log1p(relative_errors(*totals))
        cells = cells._replace(observed=self.seen, factors=self.data.factors)
        found = run_loop(maximise, cells, self.labels, index, np.float64(tolerance), **self.static)
        if not found.converged:
            raise TPWDError(
                "The Poisson fit did not converge. Look for wild values in the regressors and the "
                "offset, which enter as exponentials: their logarithms may be meant."
            )
        return found

    def separated(self) -> np.ndarray:
        """(N, T): the zeros whose mean falls for ever, by a factor of e or more a step.

        Only the pattern of zeros decides that, and its fit is well scaled whatever the counts are.
        """
        if (positive := 1.0 * (self.y > 0)).sum() == self.data.n_cells:
            return np.zeros(self.panel.y.shape, bool)
        cells = Cells(positive, self.x, None, 1.0 * self.seen)
        found = self._maximum(cells, 0 * self.y, _VANISHING / positive.sum())
        return (found.last_change < -0.5)[: len(self.groups)] & (self.panel.y == 0)

    def fit(self, index: np.ndarray | None = None, x: np.ndarray | None = None) -> Maximum:
        """The slopes of `x`, by default the regressors, beside the effects and an `index`."""
        cells = Cells(self.y, self.x if x is None else x, None, self.weights)
        return self._maximum(cells, self.offset if index is None else index, _TOLERANCE)

    def at(self, beta: np.ndarray, controls: np.ndarray | None = None) -> np.ndarray:
        """The index (rows, T) with the slope held at `beta`."""
        return self.fit(
            self.offset + self.x @ beta, 0 * self.x if controls is None else controls
        ).index

    def working(self, index: np.ndarray) -> Data:
        """The linear model whose regression is Newton's step from `index`."""
        fitted = self.seen * np.exp(index)
        weights = self.weights * fitted
        y = self.seen * (index - self.offset + relative_errors(self.y, fitted))
        return self.data._replace(y=y, weights=weights / weights[self.seen].mean())

    def robust(self, plain: Maximum, kinds: Kinds) -> Robust:
        """The robust projection of the working model, reweighted until its slope has settled."""
        beta, index, clusters = plain.beta, plain.index, cluster_codes(self.panel)
        clusters = None if clusters is None else padded(clusters, len(self.y), np.int32)
        how: Any = {"kinds": kinds, "by_cell": self.panel.cell_clusters is not None, **self.static}
        for _ in range(_MOST_REWEIGHTINGS):
            cells = self.working(index).cells
            spreads = np.sqrt(relative_variances(self.y, self.seen * np.exp(index)))
            given = (cells, self.labels, clusters, spreads)
            found, controls = run_loop(_project, *given, **how)
            influence = found.influence.reshape(-1, len(beta))
            errors = np.sqrt(np.sum(influence**2, 0) + np.diagonal(found.hidden))
            if not np.any(np.abs(found.beta - beta) > _SETTLED * errors):
                break
            beta, index = found.beta, self.at(found.beta, controls)
        return robust_without_padding(found, len(self.groups))


def relative_variances(y: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """(N, T): those of y / mean, as a / mean + b. The `mean` is zero in the missing cells."""
    seen = mean > 0
    squares, inverses = relative_errors(y, mean)[seen] ** 2, 1 / mean[seen]
    shapes = (inverses + b for b in np.geomspace(1e-3, 1e3, 13) * np.median(inverses))
    candidates = (shape * (np.mean(squares / shape) or 1) for shape in shapes)
    variances = np.ones(y.shape)
    variances[seen] = min(candidates, key=lambda found: np.log(found).sum())
    return variances


def _project(
    cells: Cells, groups: Any, clusters: Any, spreads: Any, kinds: Kinds, **how: Any
) -> tuple:
    """Also the controls for how a policy's effect builds up, which belong in the mean."""
    controls = build_up(cells, np.array(kinds.policies)) if any(kinds.policies) else None
    return project_robustly(cells, groups, clusters, kinds, spreads=spreads, **how), controls
