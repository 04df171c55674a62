"""Steps 2 and 3 in turn, until the partition repeats: one loop, for all rounds from all starts.

Under the default rule a run begins with rounds at a low threshold (ours). At short T the
nuclear-norm slope takes up part of the group effects, and the full threshold could then merge the
groups for good; small, pure groups unbias it. A run from another start is given up once it lands
where the best one did, or fits worse in its first round at the full threshold.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tpwd_jax.core.first_step import Opening, opening
from tpwd_jax.core.linkage import count_at, labels_at
from tpwd_jax.core.linking import Linkage, groups_in_blocks, link
from tpwd_jax.core.refinement import Partition
from tpwd_jax.core.settings import Settings, Values
from tpwd_jax.core.starts import STEPS, Starts, disagree, misfit, starts_of
from tpwd_jax.core.tuning.rules import LOW_CONSTANT, cut_height
from tpwd_jax.device.linalg import AnyArray
from tpwd_jax.linear.cells import real_units
from tpwd_jax.linear.covariance import covariance_of
from tpwd_jax.linear.data import Cells
from tpwd_jax.linear.regression import Regression
from tpwd_jax.linear.unit_order import unit_order
from tpwd_jax.mixture.price import group_price

WARM_UP, BLOCKS, FULL = range(3)
STATUSES = ("converged", "settled", "stopped", "cycle", "cap", "unidentified", "running")
CONVERGED, SETTLED, STOPPED, CYCLE, CAP, UNIDENTIFIED, RUNNING = range(len(STATUSES))
WARM_UP_ROUNDS, _ROUNDS_IN_BLOCKS = 2, 3
_SETTLED = 0.5  # standard errors, with the groups taken as known
_AS_GOOD = 2 / 3  # of BIC's price for a group: the most by which a rival slope fits worse


class Outcome(NamedTuple):
    """Of a round; or of each, along a first axis."""

    stage: AnyArray
    threshold: AnyArray
    sizes: AnyArray  # (N,), by label
    beta: AnyArray  # (K,); NaN if it is not identified
    cov: AnyArray  # (K, K)
    ssr: AnyArray
    key: AnyArray  # a hash of the partition
    exact: AnyArray


class Run(NamedTuple):
    """The rounds from one start."""

    start: AnyArray
    stage: AnyArray  # of the next round
    beta: AnyArray  # (K,): at which the next round compares the units
    status: AnyArray
    count: AnyArray
    n_warm: AnyArray
    history: Outcome
    misfit: AnyArray  # (2,), of the first round after the warm-up
    groups: AnyArray  # (N,), of the last round, and likewise the linkage
    linkage: Linkage

    @property
    def partition(self) -> Partition:
        last = (rows[self.count - 1] for rows in self.history[1:6])
        threshold, _, beta, _, ssr = last
        return Partition(self.linkage, threshold, self.groups, beta, ssr)


class Rounds(NamedTuple):
    first: Opening
    identified: AnyArray  # (K,), in a single group
    pooled_bread: AnyArray  # (K, K)
    order: AnyArray  # (N,), as `unit_order`; None unless there are blocks
    starts: Starts | None
    rivalled: AnyArray  # (K,): whether a start along a term ends elsewhere, and fits about as well
    run: Any  # a `Run`; None once all have ended
    best: Run

    @property
    def running(self) -> AnyArray:
        return self.run.status == RUNNING


def iterate(cells: Cells, values: Values, settings: Settings) -> Rounds:
    """The paper's estimator: the first step, and the rounds from it."""

    def over_all_pairs(rounds: Rounds) -> Rounds:
        linkage = link(cells, rounds.run.beta, values, settings)
        return after_linking(cells, rounds, linkage, values, settings)

    def one_round(rounds: Rounds) -> Rounds:
        if not settings.in_blocks:
            return over_all_pairs(rounds)
        early = partial(in_blocks, cells, values=values, settings=settings)
        return lax.cond(rounds.run.stage == FULL, over_all_pairs, early, rounds)

    rounds = begin(cells, values, settings)
    return lax.while_loop(lambda rounds: rounds.running, one_round, rounds)._replace(
        run=None, starts=None
    )


def begin(cells: Cells, values: Values, settings: Settings) -> Rounds:
    (n_rows, _, n_terms), dtype = cells.x.shape, cells.y.dtype
    labels, zero = jnp.zeros(n_rows, jnp.int32), jnp.zeros((), dtype)
    first, pooled = opening(cells, values, settings), cells.regress(labels, 1, settings.effects)
    one = Outcome(
        labels[0], zero, labels, first.beta, pooled.bread, zero, jnp.uint32(0), pooled.exact
    )
    history = jax.tree.map(lambda a: jnp.zeros((settings.room, *a.shape), a.dtype), one)
    warms_up = settings.tuning == "auto" and settings.first_step in ("nnr", "nn")
    run = Run(
        start=labels[0],
        stage=jnp.int32(jnp.where(warms_up & (values.most_rounds > 1), WARM_UP, FULL)),
        beta=first.beta,
        status=jnp.int32(jnp.where(pooled.identified.all(), RUNNING, UNIDENTIFIED)),
        count=labels[0],
        n_warm=labels[0],
        history=history,
        misfit=jnp.full(2, jnp.inf, dtype),
        groups=labels,
        linkage=Linkage.blank(n_rows, first.beta),
    )
    # Starts are judged by their squared residuals, which endogeneity would mislead.
    starts = None if first.others is None else starts_of(cells, first, pooled, settings)
    order = unit_order(pooled.errors, cells.observed) if settings.in_blocks else None
    rivalled = jnp.zeros(n_terms, bool)
    return Rounds(first, pooled.identified, pooled.bread, order, starts, rivalled, run, run)


def after_linking(
    cells: Cells, rounds: Rounds, linkage: Linkage, values: Values, settings: Settings
) -> Rounds:
    """The rest of a round over all pairs."""
    tree, is_full = linkage.tree, rounds.run.stage == FULL
    constant = jnp.where(is_full, values.constant, LOW_CONSTANT)
    threshold = cut_height(linkage.scales.threshold, constant, values.linkage, settings.tuning)
    threshold = jnp.where(is_full & ~jnp.isnan(values.threshold), values.threshold, threshold)
    # A number of groups stands for the middle of the range of thresholds that give it.
    is_counted, n_merges = is_full & (values.n_groups > 0), cells.n_units - values.n_groups
    low = jnp.where(n_merges > 0, tree.heights[n_merges - 1], 0)
    high = jnp.where(values.n_groups > 1, tree.heights[n_merges], low)
    groups = labels_at(tree, jnp.where(is_counted, values.n_groups, count_at(tree, threshold)))
    threshold = jnp.where(is_counted, (low + high) / 2, threshold) + 0 * tree.heights[0]
    rounds = rounds._replace(run=rounds.run._replace(linkage=linkage))
    return _after_cutting(cells, rounds, groups, threshold, values, settings)


def in_blocks(cells: Cells, rounds: Rounds, values: Values, settings: Settings) -> Rounds:
    """An early round among many units. These leave little to do for rounds over all pairs."""
    constant = jnp.where(rounds.run.stage == WARM_UP, LOW_CONSTANT, values.constant)
    found = groups_in_blocks(cells, rounds.order, rounds.run.beta, constant, values, settings)
    return _after_cutting(cells, rounds, *found, values, settings)


def outcome_of(cells: Cells, stage: Any, threshold: Any, groups: Array, fit: Regression) -> Outcome:
    real = real_units(cells.y, cells.observed).astype(jnp.uint32)
    # RandomState's stream is frozen. A group's sum of these marks does not depend on its label.
    marks = np.random.RandomState(0).randint(2**32, size=len(groups), dtype=np.uint32)
    sizes, sums = jax.ops.segment_sum(jnp.stack([real, real * marks], 1), groups, len(groups)).T
    key = jnp.sum((sums ^ (sums >> 15)) * sums, dtype=jnp.uint32)
    cov = covariance_of(fit.influence)
    return Outcome(
        stage, threshold, sizes.astype(jnp.int32), fit.beta, cov, fit.ssr, key, fit.exact
    )


def _after_cutting(
    cells: Cells,
    rounds: Rounds,
    groups: Array,
    threshold: Array,
    values: Values,
    settings: Settings,
) -> Rounds:
    """Step 3, and what is to follow it."""
    before, fit = rounds.run, cells.regress(groups, len(groups), settings.effects)
    outcome = outcome_of(cells, before.stage, threshold, groups, fit)
    identified = fit.identified.all() & ~jnp.isnan(threshold)
    run = _advanced(before._replace(groups=groups), outcome, identified, values, settings)
    if (starts := rounds.starts) is None:
        return rounds._replace(run=run, best=run)

    best, price = rounds.best, group_price(cells, settings.effects).astype(fit.ssr.dtype)
    is_judged = (before.stage != WARM_UP) & (before.count == before.n_warm)
    own = misfit(fit.ssr, outcome.sizes.astype(price.dtype), cells.n_cells, price)
    run = run._replace(misfit=jnp.where(is_judged & identified, own, run.misfit))
    warmed, judged = best.history.beta[jnp.stack([best.n_warm - 1, best.n_warm])]
    shift = jnp.where(is_judged, judged, warmed) - fit.beta
    differs, gains = disagree(shift, outcome.cov, fit.ssr, starts.moments), best.misfit - run.misfit
    term = (run.start - starts.first_along) // len(STEPS)
    wins = jnp.where(term >= 0, differs & (gains.min() > 0), gains[0] > 0)
    is_close = is_judged & differs & (gains.mean() > -_AS_GOOD * price)
    rivalled = rounds.rivalled | (is_close & (jnp.arange(len(shift)) == term))
    loses = ~identified | ((before.count == 0) & ~differs) | (is_judged & ~wins)
    given_up = (run.start > 0) & loses

    def following(run: Run, best: Run) -> tuple[Run, Run]:
        best = lax.cond(given_up, lambda: best, lambda: run)
        later = starts.usable & (jnp.arange(len(starts.usable)) > run.start) & (best.n_warm > 0)
        start, zero = later.argmax().astype(jnp.int32), jnp.int32(0)
        beta = starts.at(start, best.history.beta[best.n_warm - 1])
        status = jnp.where(later.any(), RUNNING, best.status)
        return Run(start, zero + WARM_UP, beta, status, zero, zero, *run[6:]), best

    ends = given_up | (run.status != RUNNING)
    run, best = lax.cond(ends, following, lambda *both: both, run, best)
    return rounds._replace(run=run, best=best, rivalled=rivalled)


def _advanced(
    run: Run, outcome: Outcome, identified: Array, values: Values, settings: Settings
) -> Run:
    """The `run` with one more round. An early one that identifies no slope is passed over."""
    is_warm, is_full = run.stage == WARM_UP, run.stage == FULL
    count, n_warm = run.count + (identified | is_full), run.n_warm + (identified & is_warm)
    numbers, moves = jnp.arange(settings.room), jnp.abs(outcome.beta - run.beta)
    # Each partition from the warm-up's last on has led to a round at the full threshold.
    seen = (run.history.key == outcome.key) & (numbers >= n_warm - 1) & (numbers < run.count)
    # A slope that has not moved, as an empty one cannot, leads to the same round again.
    repeated = seen[run.count - 1] | jnp.all(moves == 0)
    settled = settings.in_blocks & jnp.all(moves**2 <= _SETTLED**2 * jnp.diagonal(outcome.cov))
    is_asked, is_last = values.iterations > 0, count >= values.most_rounds
    endings = {
        RUNNING: ~is_full,
        UNIDENTIFIED: ~identified,
        CONVERGED: repeated,
        SETTLED: settled,
        CYCLE: seen.any() & (is_last | ~is_asked),
        STOPPED: is_last & is_asked,
        CAP: is_last,
    }
    status = jnp.int32(RUNNING)
    for ending, holds in reversed(endings.items()):
        status = jnp.where(holds, ending, status)

    is_warmed = n_warm >= jnp.minimum(WARM_UP_ROUNDS, values.most_rounds - 1)
    is_near = settled | (count - n_warm >= _ROUNDS_IN_BLOCKS)
    after_warm_up = jnp.where(settings.in_blocks & (n_warm > 0), BLOCKS, FULL)
    moves_on = ~identified | jnp.where(is_warm, is_warmed, is_near)
    return run._replace(
        stage=jnp.where(moves_on, jnp.where(is_warm, after_warm_up, FULL), run.stage),
        beta=jnp.where(identified, outcome.beta, run.beta),
        status=status,
        count=count,
        n_warm=n_warm,
        history=jax.tree.map(lambda rows, row: rows.at[run.count].set(row), run.history, outcome),
    )
