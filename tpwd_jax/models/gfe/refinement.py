"""Likelihood refinement of a partition (ours): EM from many small groups, merged down by BIC."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

from tpwd_jax.core.clustering import count_groups, cut, relabel
from tpwd_jax.core.partitions import Round, misfit, record, slopes_disagree
from tpwd_jax.core.rounds import Rounds
from tpwd_jax.core.trials import Trials
from tpwd_jax.device.buckets import padded, room
from tpwd_jax.device.compiling import keep, run, run_loop
from tpwd_jax.linear.data import Data
from tpwd_jax.linear.effects import Effects
from tpwd_jax.mixture.assignment import informed_posteriors
from tpwd_jax.mixture.em import Limits, Mixture, MixtureFit, run_em, start_mixture
from tpwd_jax.mixture.error_model import VARIANCE_FLOOR, ErrorModel
from tpwd_jax.mixture.membership import error_model
from tpwd_jax.mixture.merging import ROOM, Candidate, Search, merge_paths, search, starting_sizes
from tpwd_jax.mixture.price import group_price
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.progress import progress_bar

_START_HEIGHT = 0.6  # of the threshold
_STRIDE_FROM = 24
_TOLERANCE = 0.002  # of the BIC's price for one group


def refine(
    data: Data, trials: Trials, rounds: Rounds, lagged_outcome: bool, options: Options
) -> np.ndarray:
    """(N,) labels of the mixture with the best BIC, or with `n_groups` components if given."""
    wanted, effects, last = options.n_groups, options.effects, rounds.history[-1]
    noise = error_model(trials.project(rounds.groups).errors, data.observed, rounds.groups, options)
    limits = limits_of(data, rounds, noise, lagged_outcome, effects)
    for n_start in first_cuts(rounds, wanted):
        z, start, _ = mixture_of(data, cut(rounds.linkage.tree, n_start), last.beta, noise, effects)
        em = partial(_run_em, z, data, limits, effects)
        how = Search(
            em,
            partial(merge_paths, free_level=effects.by_unit),
            group_price(data, effects),
            _STRIDE_FROM,
        )
        with progress_bar("Refining", options.progress) as advance:
            candidates = search(how, start, n_start, wanted, advance)
        best = candidates[-1] if wanted else _choose(data, trials, candidates, last, effects)
        if wanted or best.n_components < n_start:
            break
    if not _regressors_inform(data, lagged_outcome):
        return relabel(best.fit.groups)
    given = (z, data.observed, best.fit.mixture, limits.least_variance)
    return relabel(run(informed_posteriors, *given, effects=effects)[: data.n_units].argmax(1))


def first_cuts(rounds: Rounds, wanted: int | None) -> Iterator[int]:
    """`starting_sizes`, from well below the last round's threshold."""
    low_cut = int(count_groups(rounds.linkage.tree, _START_HEIGHT * rounds.history[-1].threshold))
    n_start = max(2 * (int(rounds.groups.max()) + 1), low_cut)
    return starting_sizes(n_start, max(len(rounds.groups) // 2, wanted or 1))


def _run_em(
    z: jax.Array, data: Data, limits: Limits, effects: Effects, start: Mixture
) -> MixtureFit:
    fit = run_loop(run_em, z, data.observed, start, limits, effects=effects)
    return fit._replace(groups=fit.groups[: data.n_units])


def refined_probabilities(
    data: Data,
    groups: np.ndarray,
    beta: np.ndarray,
    noise: ErrorModel,
    lagged_outcome: bool,
    effects: Effects,
) -> np.ndarray | None:
    """(N, G) chances with regressors in the prior, as in `refine`; None if they say nothing."""
    if not _regressors_inform(data, lagged_outcome):
        return None
    z, mixture, _ = mixture_of(data, groups, beta, noise, effects)
    given = (z, data.observed, mixture, np.zeros((), z.dtype))
    return run(informed_posteriors, *given, effects=effects)[: data.n_units, : groups.max() + 1]


def _regressors_inform(data: Data, lagged_outcome: bool) -> bool:
    # A lagged outcome, or an endogenous regressor, holds errors that the likelihood has counted.
    return data.n_terms > 0 and not lagged_outcome and data.instruments is None


def mixture_of(
    data: Data, groups: np.ndarray, beta: np.ndarray, noise: ErrorModel, effects: Effects
) -> tuple[jax.Array, Mixture, np.ndarray]:
    """`start_mixture`, with z left on the device. An instrumented slope is held fixed."""
    if data.instruments is not None:
        y, x = np.asarray(data.y), np.asarray(data.x)
        data, beta = data._replace(y=y - x @ beta, x=x[..., :0]), beta[:0]
    slots, labels = room(int(groups.max()) + 1, ROOM), padded(groups, len(data.y))
    z, mixture, to_slope = run(
        start_mixture, *data.arrays, labels, beta, noise, max_groups=slots, effects=effects
    )
    return keep(z), mixture, to_slope


def limits_of(
    data: Data, rounds: Rounds, noise: ErrorModel, lagged_outcome: bool, effects: Effects
) -> Limits:
    last = rounds.history[-1]
    spare_cells = data.n_cells * (1 - len(last.sizes) / data.n_units)
    scales = rounds.linkage.scales
    variance = min(float(scales.sigma) ** 2, last.ssr / max(spare_cells, 1))
    least = VARIANCE_FLOOR * variance * (1 - float(noise.correlation) ** 2)
    numbers = (_TOLERANCE * group_price(data, effects), max(least, float(scales.rounding) ** 2))
    # With a lagged outcome, least squares is consistent only for serially uncorrelated errors.
    return Limits._make([*np.array(numbers, data.y.dtype), np.bool_(not lagged_outcome)])


def _choose(
    data: Data, trials: Trials, candidates: list[Candidate], unrefined: Round, effects: Effects
) -> Candidate:
    """The best BIC, passing over mixtures that both fit worse than `unrefined` and move its slope.

    The likelihood charges for every unit's label even where the regressors give it away. With a
    lagged outcome or serial correlation to stand in for them, BIC can then drop real groups. A
    group too many leaves the slope alone, so a large shift marks one too few.
    """
    ranked = sorted(candidates, key=lambda candidate: candidate.criterion)
    pooled = trials.project(np.zeros(data.n_units, np.int32))
    penalised = partial(misfit, n_cells=data.n_cells, price=group_price(data, effects))
    for candidate in ranked:
        groups = relabel(candidate.fit.groups)
        own = record("refine", np.nan, groups, trials.project(groups))
        if not own.is_identified:
            continue
        fits_worse = penalised(own) > penalised(unrefined)
        if not (fits_worse and slopes_disagree(own, unrefined, pooled.bread)):
            return candidate
    return ranked[0]
