"""Groupings at a fixed slope: dendrograms by the triad distance, cut too fine, and merged."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import eigh
from scipy.spatial.distance import squareform

from tpwd_jax.core.clustering import Dendrogram, agglomerate, cut, relabel
from tpwd_jax.core.distances import condensed_distances
from tpwd_jax.core.distances.schedule import plan
from tpwd_jax.core.distances.square import square_distances
from tpwd_jax.core.linking import BLOCK
from tpwd_jax.device.buckets import bucket, padded
from tpwd_jax.device.compiling import run_loop
from tpwd_jax.models.network.coclustering import Candidate, Coclustering
from tpwd_jax.models.network.flows import Flows, Groups, effect_axes
from tpwd_jax.models.network.options import Counts

_FIRST_CUT = 8
_UNITS_A_GROUP = 3
_CROWDED = 0.7  # the share of a cut's groups that, if kept, calls for a finer cut
_RANK = 16


def best_grouping(
    flows: Flows, beta: np.ndarray, dispersion: float, counts: Counts, dtype: str
) -> Candidate:
    """Among those with two groups or more a side."""
    for cuts, descent in _descents(flows, beta, dispersion, counts, dtype):
        best = max(descent, key=lambda candidate: candidate.likelihood - candidate.price)
        sides = zip(best.groups.counts, cuts, counts, strict=True)
        if all(given or found <= _CROWDED * tried for found, tried, given in sides):
            break
    return best._replace(groups=Groups(*map(relabel, best.groups)))


def fine_grouping(flows: Flows, beta: np.ndarray, dispersion: float, dtype: str) -> Groups:
    """The first cut, before any merge."""
    _, descent = next(_descents(flows, beta, dispersion, (None, None), dtype))
    return next(descent).groups


def _descents(
    flows: Flows, beta: np.ndarray, dispersion: float, counts: Counts, dtype: str
) -> Iterator[tuple[list[int], Iterator[Candidate]]]:
    """Ever finer cuts of the two dendrograms, each with the groupings that merging leads to."""
    baseline = flows.exposure * np.exp(np.tensordot(beta, flows.x, 1))
    for axis in effect_axes(len(baseline)) * 3:
        fitted = baseline.sum(axis, keepdims=True)
        baseline *= flows.y.sum(axis, keepdims=True) / np.where(fitted > 0, fitted, 1)
    trees = _trees(flows.y, baseline, dtype)
    limits = [max(size // _UNITS_A_GROUP, 2) for size in flows.sides]
    least = (counts[0] or 2, counts[1] or 2)
    most = (counts[0] or limits[0], counts[1] or limits[1])
    y, baseline, fineness, tried = flows.y / dispersion, baseline / dispersion, _FIRST_CUT, None
    while True:
        cuts = [
            max(min(max(fineness, 2 * low), limit), low)
            for low, limit in zip(least, limits, strict=True)
        ]
        if cuts == tried:
            return
        yield cuts, Coclustering(y, baseline, Groups(*map(cut, trees, cuts)), least).descend(most)
        fineness, tried = 2 * fineness, cuts


def _trees(y: np.ndarray, baseline: np.ndarray, dtype: str) -> list[Dendrogram]:
    """Of the senders and of the receivers, from flows y (T, n, m) and their fit without blocks."""
    sizes = [np.maximum(baseline.sum(axis), 1e-100) for axis in (2, 1)]
    residuals = (y - baseline) / np.sqrt(sizes[0])[..., None] / np.sqrt(sizes[1])[:, None]
    if len(y) == 1:
        sides = _denoised(residuals[0])
    else:  # a unit's row holds its flows of all periods
        sides = [_denoised(np.hstack(list(side)))[0] for side in (residuals, residuals.mT)]
    found = []
    for scores, size in zip(sides, (size.sum(0) for size in sizes), strict=True):
        # A unit below the median is scaled as if it were larger, lest its noise make it a group.
        scores = scores / np.sqrt(np.maximum(size, np.median(size)))[:, None]
        profiles = np.zeros((len(scores), _RANK), dtype)
        profiles[:, : scores.shape[1]] = scores / (np.linalg.norm(scores) or 1)
        found.append(agglomerate(_distances(profiles), "ward"))
    return found


def _denoised(residuals: np.ndarray) -> list[np.ndarray]:
    """(n, R) and (m, R): the rows and the columns along the leading singular vectors.

    The triad distance needs only their inner products. In sparse counts those are mostly noise,
    so each squared singular value is lowered by the largest that noise alone would give.
    """
    n, m = residuals.shape
    if n < m:
        return _denoised(residuals.T)[::-1]
    gram, rank = residuals.T @ residuals, min(_RANK, max(m // 3, 3))
    squares, vectors = eigh(gram, subset_by_index=(m - rank, m - 1))
    variance = (np.trace(gram) - squares.sum()) / ((n - rank) * (m - rank))
    noise = min(variance * (np.sqrt(n) + np.sqrt(m)) ** 2, squares[-3])
    kept = squares > max(noise, 0)
    signal, vectors = np.sqrt(squares[kept] - noise), vectors[:, kept]
    return [residuals @ vectors * signal / np.sqrt(squares[kept]), vectors * signal]


def _distances(profiles: np.ndarray) -> np.ndarray:
    """Condensed. A small network's are a step that a batch can share."""
    n_units, n_rows = len(profiles), bucket(len(profiles))
    if n_rows > BLOCK:
        return condensed_distances(profiles, profiles, "triad")
    rows, schedule = padded(profiles, n_rows), plan(n_rows, _RANK, on_cpu=True)
    square = run_loop(
        square_distances, rows, rows, np.int32(n_units), kind="triad", schedule=schedule
    )
    return squareform(square[:n_units, :n_units], checks=False).astype(float)
