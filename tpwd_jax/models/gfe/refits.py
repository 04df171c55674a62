"""The whole estimator, tuning included, on parts of a panel's units."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tpwd_jax.core.first_step import preliminary_slope, uses_within
from tpwd_jax.core.trials import BLOCK, MANY_UNITS
from tpwd_jax.errors import TPWDError, first_few
from tpwd_jax.inference import splitting
from tpwd_jax.inference.splitting import Covariance
from tpwd_jax.inference.stability import stability
from tpwd_jax.linear.data import to_device
from tpwd_jax.models.gfe.checks import explained_by, varies_within
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.point import PointEstimate, estimate_from, to_cluster
from tpwd_jax.models.gfe.subsampling import draw_sample
from tpwd_jax.options import MIN_PERIODS
from tpwd_jax.panel import Panel

# Among many units there are more parts than two, each a copy of the whole fit to scale. That keeps
# their cost near the fit's own.
_UNITS_IN_PART = 5000
# A part that is too small to find the whole's groups is no such copy. Where more units bring more
# groups, as in real panels, the slope's variance falls more slowly than 1 / N.
_CLUSTERED_PER_GROUP = 25
_LEAST_SAMPLE = 100
REMEDY = 'vcov="known_groups" gives errors that take the groups as known, and are too small.'
TOO_SMALL = (
    f"No standard errors: the panel is too small to split, which takes {2 * splitting.LEAST_UNITS} "
    f"units in {splitting.LEAST_CLUSTERS} clusters or more. {REMEDY}"
)


class Splits(NamedTuple):
    """What the parts gave."""

    slopes: np.ndarray  # (shuffles, parts, K); NaN where a part does not identify one
    stability: np.ndarray  # (N,)


class Refit(NamedTuple):
    beta: np.ndarray  # (K,)
    groups: np.ndarray | None  # None if the part could not be fitted


def split(
    panel: Panel,
    estimate: PointEstimate,
    keys: np.ndarray,
    known: Covariance,
    clusters: np.ndarray | None,
    options: Options,
) -> tuple[Covariance, Splits | None]:
    """The covariance that counts the groups' uncertainty; NaN and None on too small a panel."""
    n_units, n_clustered = len(panel.y), len(estimate.rounds.groups)
    shuffles = dealt(keys, clusters, n_clustered, options, n_groups=estimate.groups.max() + 1)
    if not shuffles:
        return Covariance(np.nan * known.cov, np.nan * known.df), None

    def on_part(units: np.ndarray) -> Refit:
        scaled = to_scale(options, n_clustered, len(units), n_units)
        return refit(panel.y[units], panel.x[units], panel.lagged_outcome, scaled)

    refits = splitting.over_parts(on_part, shuffles, options.progress)
    slopes = np.array([found.beta for found in refits], float)
    slopes = slopes.reshape(len(shuffles), len(shuffles[0]), len(panel.terms))
    parts = (part for shuffle in shuffles for part in shuffle)
    labelled = [(p, r.groups) for p, r in zip(parts, refits, strict=True) if r.groups is not None]
    n_clusters = n_units if clusters is None else clusters.max() + 1
    known = known._replace(df=np.minimum(known.df, n_clusters - 1))
    covariance = splitting.split_covariance(slopes, shuffles, estimate.fit.influence, known)
    return covariance, Splits(slopes, stability(estimate.groups, labelled))


def dealt(
    keys: np.ndarray,
    clusters: np.ndarray | None,
    n_clustered: int,
    options: Options,
    most_to_halve: int = MANY_UNITS,
    n_groups: int = 1,
) -> splitting.Shuffles:
    """The parts to refit, for a fit that clustered so many of the units into so many groups."""
    n_blocks = -(-n_clustered // BLOCK) if n_clustered > most_to_halve else 2
    n_parts = min(max(n_blocks, len(keys) // _UNITS_IN_PART), options.splits + 1)
    n_parts = min(n_parts, n_clustered // (_CLUSTERED_PER_GROUP * n_groups))
    return splitting.deal(keys, clusters, n_parts, options.splits, options.seed)


def to_scale(options: Options, n_clustered: int, n_in_part: int, n_units: int) -> Options:
    """The options under which a part clusters the same share of its units as the whole."""
    size = max(round(n_clustered * n_in_part / n_units), min(n_clustered, _LEAST_SAMPLE))
    return replace(options, subsample=size, progress=False)


def refit(y: np.ndarray, x: np.ndarray, lagged_outcome: bool, options: Options) -> Refit:
    """The point estimate of y (n, T) on x (n, T, K), for as many slopes as these units identify.

    A regressor without variation of its own gives way to noise, which leaves the other slopes alone
    and needs no new program. Its slope is NaN, as are those of regressors that stand in for it.
    """
    failed, seen = Refit(np.full(x.shape[-1], np.nan), None), ~np.isnan(y).all(0)
    if len(y) < max(splitting.LEAST_UNITS, options.n_groups or 0) or seen.sum() < MIN_PERIODS:
        return failed
    y, x, lost = y[:, seen], x[:, seen], np.zeros(x.shape[-1], bool)
    for attempt in range(len(lost) + 1):
        try:
            found = _estimate_or_lost_terms(y, x, lagged_outcome, options)
        except TPWDError:
            break
        if isinstance(found, PointEstimate):
            return Refit(np.where(lost, np.nan, found.fit.beta), found.groups)
        lost[found] = True
        if lost.all():
            break
        x[..., found[0]] = 0 * y + np.random.RandomState(attempt).standard_normal(y.shape)
        if isinstance(given := options.first_step, tuple):
            options = replace(options, first_step=(*given[: found[0]], 0, *given[found[0] + 1 :]))
    return failed


def _estimate_or_lost_terms(
    y: np.ndarray, x: np.ndarray, lagged_outcome: bool, options: Options
) -> PointEstimate | list[int]:
    """Else the first regressor that is not identified, followed by those that explain it."""
    data, sample = to_device(y, x, options.dtype), draw_sample(len(y), options)
    clustered = to_cluster(data, sample, options)
    identified = clustered.pooled.identified
    if not identified.all():
        term = int(identified.argmin())
        return [term, *explained_by(x if sample is None else x[sample], term, options)]
    if data.n_terms and uses_within(options):
        identified = varies_within(x, options.dtype)
    if identified.all():
        start = preliminary_slope(clustered.data, options)
        estimate = estimate_from(start.beta, data, clustered, lagged_outcome, options)
        if (identified := estimate.fit.identified).all():
            return estimate
    return [int(identified.argmin())]


def split_warnings(
    terms: tuple[str, ...], splits: Splits | None, covariance: Covariance, known: Covariance
) -> Iterator[str]:
    if splits is None:
        if terms:
            yield TOO_SMALL
        return
    n_failed, n_parts = np.isnan(splits.slopes).sum((0, 1)), math.prod(splits.slopes.shape[:2])
    parts = "halves" if splits.slopes.shape[1] == 2 else "parts"
    lost = np.isnan(covariance.df) & np.isfinite(np.diagonal(known.cov))
    for chosen, consequence in [
        (lost, f"That leaves no standard error. Raise splits, or remove the term. {REMEDY}"),
        (
            (n_failed > 0) & np.isfinite(covariance.df),
            "The standard error rests on the others, and the interval is wider for it. "
            "More splits would narrow it.",
        ),
    ]:
        if chosen.any():
            counts = [f"{terms[k]!r} in {n_failed[k]}" for k in np.flatnonzero(chosen)]
            cause = f"{first_few(counts)} of the {n_parts} {parts} of the units"
            yield (
                f"A slope is not identified: {cause}, as happens with a rare dummy or with many "
                f"groups. {consequence}"
            )
