"""The rounds of `core`, run from the host, and what they found as plain values."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tpwd_jax.core import rounds
from tpwd_jax.core.clustering import Dendrogram, count_groups, cut, relabel
from tpwd_jax.core.first_step import opening
from tpwd_jax.core.linkage import without_padding
from tpwd_jax.core.linking import link_on_host
from tpwd_jax.core.refinement import Partition
from tpwd_jax.core.settings import Settings, Values, settings_of, values_of
from tpwd_jax.device.buckets import padded
from tpwd_jax.device.compiling import Call, run
from tpwd_jax.device.mapping import MOST_LINKED, mapped
from tpwd_jax.device.threads import concurrently
from tpwd_jax.linear.covariance import sandwich, without_zeros
from tpwd_jax.linear.data import Data
from tpwd_jax.linear.regression import Regression
from tpwd_jax.options import Tuning
from tpwd_jax.progress import progress_bar

AT_REST = ("converged", "settled", "chosen")  # the endings that count as converged
_STAGES = {rounds.BLOCKS: "blocks", rounds.FULL: "threshold"}
_WARM_UPS = ("warm-up", "matched warm-up", "defactored warm-up")


class Start(NamedTuple):
    beta: np.ndarray
    method: str  # as `Settings.first_step`
    psi: float | None = None
    converged: bool = True
    steps: int = 0


class Round(NamedTuple):
    # One of those above, "restart", "refine", "assign", "robust", or "specification", which is
    # least squares with weights and absorbed effects.
    stage: str
    threshold: float  # NaN for the last four stages
    sizes: tuple[int, ...]
    beta: np.ndarray
    cov: np.ndarray
    ssr: float

    @property
    def std_errors(self) -> np.ndarray:
        return np.sqrt(self.cov.diagonal())


class Cut(NamedTuple):
    """A row of the threshold path. `n_groups` decides among tied merges; a part has none."""

    height: float
    n_groups: int | None = None


class Found(NamedTuple):
    """The paper's estimator on the units that are clustered."""

    identified: np.ndarray  # (K,), in a single group. Unless all are, no round has run.
    pooled_bread: np.ndarray  # (K, K)
    rivalled: np.ndarray  # (K,), as in `Rounds`
    start: Start
    history: list[Round]
    status: str  # one of `STATUSES`, "chosen" or "mixture cap"
    partition: Partition  # with padding
    tree: Dendrogram  # without, and likewise the groups
    groups: np.ndarray

    @property
    def converged(self) -> bool:
        return self.start.converged and self.status in AT_REST

    def recut(self, at: Cut) -> "Found":
        """With the last dendrogram cut anew. The history lacks that round."""
        groups = cut(self.tree, at.n_groups or count_groups(self.tree, at.height))
        threshold = np.minimum(at.height, self.tree.heights[-1].clip(0)).astype(
            self.start.beta.dtype
        )
        labels = padded(groups, len(self.partition.groups))
        partition = self.partition._replace(threshold=threshold, groups=labels)
        return self._replace(status="chosen", partition=partition, groups=groups)


def record(stage: str, threshold: float, groups: np.ndarray, fit: Regression) -> Round:
    sizes = tuple(np.bincount(groups).tolist())
    fit = fit._replace(influence=fit.influence.sum(1)) if fit.influence.ndim > 2 else fit
    return Round(stage, threshold, sizes, fit.beta, sandwich(fit), float(fit.ssr))


def tuning_of(data: Data, options: Tuning) -> tuple[Values, Settings]:
    n_units, n_terms, n_endogenous = data.n_units, data.n_terms, data.specification.n_endogenous
    values = values_of(options, n_units, data.n_periods, n_terms)
    return values, settings_of(options, n_units, n_terms, n_endogenous)


def preliminary_slope(data: Data, options: Tuning) -> np.ndarray:
    values, settings = tuning_of(data, options)
    return run(opening, data.cells, values, settings=settings).beta


def search_all(panels: Sequence[tuple[Data, Tuning]], is_study: bool) -> list[Found]:
    """Small panels are one program each, and may share one. Large ones take a loop on the host."""
    tunings, calls, large = [tuning_of(*panel) for panel in panels], {}, []
    for place, ((data, _), (values, settings)) in enumerate(zip(panels, tunings, strict=True)):
        if len(data.y) <= MOST_LINKED:
            calls[place] = Call(rounds.iterate, (data.cells, values), {"settings": settings})
        else:
            large.append(place)
    found = dict(zip(calls, mapped([*calls.values()], is_study), strict=True))
    found |= zip(
        large, concurrently(lambda at: _in_steps(*panels[at], *tunings[at]), large), strict=True
    )
    return [_as_found(found[at], *panel, tunings[at][1]) for at, panel in enumerate(panels)]


def _in_steps(data: Data, options: Tuning, values: Values, settings: Settings) -> rounds.Rounds:
    """`iterate`, with the distances from all devices, a few tiles at a time."""
    state = run(rounds.begin, data.cells, values, settings=settings)
    while state.running:
        if settings.in_blocks and state.run.stage != rounds.FULL:
            state = run(rounds.in_blocks, data.cells, state, values, settings=settings)
            continue
        with progress_bar("Distances", options.progress) as advance:
            linkage = link_on_host(data, state.run.beta, values, settings, advance)
        state = run(rounds.after_linking, data.cells, state, linkage, values, settings=settings)
    return state


def _as_found(state: rounds.Rounds, data: Data, options: Tuning, settings: Settings) -> Found:
    first, best = state.first, state.best
    psi = None if np.isnan(first.psi) else options.psi or float(first.psi)
    start = Start(first.beta, settings.first_step, psi, bool(first.converged), int(first.steps))
    is_along = best.start > (0 if first.others is None else len(first.others))
    warm_up = "restart" if is_along else _WARM_UPS[best.start]
    history = []
    for stage, threshold, sizes, beta, cov, ssr, _, exact in zip(
        *(rows[: best.count] for rows in best.history), strict=True
    ):
        cov = without_zeros(cov, state.pooled_bread.diagonal() * ssr / data.n_cells, exact)
        sizes = (*sorted(sizes[sizes > 0].tolist(), reverse=True),)
        history.append(
            Round(_STAGES.get(stage, warm_up), float(threshold), sizes, beta, cov, float(ssr))
        )
    if best.status == rounds.CONVERGED:  # further rounds would repeat the last
        history += history[-1:] * ((options.iterations or 0) - len(history))
    return Found(
        identified=state.identified,
        pooled_bread=state.pooled_bread,
        rivalled=state.rivalled,
        start=start,
        history=history,
        status=rounds.STATUSES[best.status],
        partition=best.partition,
        tree=without_padding(best.linkage.tree, data.n_units),
        groups=relabel(best.groups[: data.n_units]),
    )
