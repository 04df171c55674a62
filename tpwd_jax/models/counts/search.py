"""Groups in counts: the triad dendrogram of Pearson's residuals, refined by a Poisson mixture.

Small counts say little about a unit's group, and a search by least squares copies their zeros. The
mixture has their likelihood given each unit's total, and beside it that of the regressors' index:
a lost group biases the slope only where that index differs between groups too.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.cluster.hierarchy import fcluster, ward
from scipy.special import softmax

from tpwd_jax.core.linking import distances
from tpwd_jax.core.robust.factors import persistence, whitened
from tpwd_jax.core.robust.kinds import Kinds
from tpwd_jax.core.robust.policies import build_up
from tpwd_jax.device.compiling import run
from tpwd_jax.linear.data import Cells, to_device
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.poisson import Maximum, relative_errors
from tpwd_jax.linear.unit_order import spread_over
from tpwd_jax.models.counts.given_groups import Counts, relative_variances
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.search import tuning_of

_MOST_SOUGHT = 1000  # units; any others go to their most probable group
_MOST_GROUPS, _UNITS_A_GROUP, _EM_STEPS = 16, 6, 4
_PRIOR_COUNT = 0.5  # in each group and period, so that no effect runs off to fit zeros
_LEAST_LEFT = 0.05  # of a regressor's variation beside two-way effects
_TINY = 1e-12


class _Units(NamedTuple):
    """Zero in the missing cells."""

    y: np.ndarray  # (N, T), over the unit's dispersion
    mean: np.ndarray  # (N, T), likewise, under two-way effects
    x: np.ndarray  # (N, T, P), less those effects
    signal: np.ndarray  # (N, T): the regressors' index, whitened; (N, 0) if they have none

    @property
    def rows(self) -> np.ndarray:
        """Pearson's residuals, and the index."""
        return np.hstack([relative_errors(self.y, self.mean) * np.sqrt(self.mean), self.signal])


class _Mixture(NamedTuple):
    shares: np.ndarray  # (G,)
    ratios: np.ndarray  # (G, T), to the two-way mean
    shift: np.ndarray  # (P,), of the two-way slope
    centres: np.ndarray  # (G, T), of the index
    variance: float  # likewise

    def scaled(self, units: _Units) -> tuple[np.ndarray, np.ndarray]:
        """The mean (N, T) but for the groups, and each unit's level (N, G) in each."""
        base = units.mean * np.exp(units.x @ self.shift)
        return base, units.y.sum(1, keepdims=True) / (base @ self.ratios.T)

    def log_densities(self, units: _Units) -> np.ndarray:
        """(N, G), with the shares."""
        y, index = units.y, units.signal
        seen = units.mean[:, : index.shape[1]] > 0
        own = np.sum(y * (units.x @ self.shift), 1) - seen.sum(1) * np.log(self.variance) / 2
        counts = y @ np.log(self.ratios).T + y.sum(1)[:, None] * np.log(self.scaled(units)[1])
        gaps = _gaps(index, seen, self.centres) / self.variance
        return own[:, None] + counts - gaps / 2 + np.log(self.shares)


def find_groups(counts: Counts, two_way: Maximum, kinds: Kinds, options: Options) -> np.ndarray:
    """(N, G): each unit's chance of each group."""
    n_units, x = len(counts.groups), counts.panel.x
    # A regressor that seldom changes has few paths, and groups that followed them would absorb it.
    slope = two_way.beta * (2 * (np.abs(np.diff(x, axis=1)) > 0).sum((0, 1)) > counts.data.n_cells)
    cells = counts.data.cells._replace(weights=None)
    x, index = (part[:n_units] for part in run(_regressors, cells, slope, kinds=kinds))
    y, mean = counts.y[:n_units], (counts.seen * np.exp(two_way.index))[:n_units]
    index = index / index[mean > 0].std() if index.any() else index[:, :0]
    # It holds the groups' own differences. With less, groups would follow errors that persist.
    dispersion = np.sum(mean**2 * relative_variances(y, mean), 1) / mean.sum(1)
    units = _Units(y / dispersion[:, None], mean / dispersion[:, None], x, index)
    chosen = spread_over(units.rows, _MOST_SOUGHT)
    some = _Units(*(part[chosen] for part in units))

    holes = np.tile(np.where(some.mean > 0, 0, np.nan), 1 + bool(index.size))
    least_rows = min(counts.least_rows, _MOST_SOUGHT)
    data = to_device(some.rows + holes, np.zeros((*holes.shape, 0)), "float64", least_rows)
    triads = distances(data, slope[:0], *tuning_of(data, options), np.arange(data.n_units))[0]
    most = max(min(len(holes) // _UNITS_A_GROUP, _MOST_GROUPS), 2, options.n_groups or 0)
    labels = fcluster(ward(triads), most, "maxclust") - 1
    n_free = np.count_nonzero(some.y) - len(labels)

    def criterion(mixture: _Mixture) -> tuple:
        """Akaike's, corrected for few positive cells. A spare group costs less than a lost one."""
        densities, n_groups = mixture.log_densities(some), len(mixture.shares)
        price = holes.shape[1] * (n_free + 1) / max(n_free - mixture.ratios.size, 1)
        fit = np.logaddexp.reduce(densities, 1).sum() - price * n_groups
        is_usable = _leaves_variation(some, densities.argmax(1), len(slope))
        return n_groups == options.n_groups, is_usable, fit

    best = max(_ever_fewer(some, np.eye(labels.max() + 1)[labels]), key=criterion)
    return softmax(best.log_densities(units), 1)


def _regressors(cells: Cells, slope: np.ndarray, kinds: Kinds) -> tuple:
    """x with the policies' build-up, and its index at the `slope`, less two-way effects."""
    x = jnp.concatenate([cells.x, build_up(cells, np.array(kinds.policies, bool))], -1)
    x = cells.fixed(jnp.zeros(len(x), jnp.int32), 1, Effects.GROUP_TIME_UNIT).varying(x)
    index = jnp.sum(x[..., : len(slope)] * slope, -1)
    return x, whitened(index, persistence(index)) * cells.observed


def _ever_fewer(units: _Units, chances: np.ndarray) -> Iterator[_Mixture]:
    """EM from `chances` (N, G), with the closest two groups merged each time, by Ward's rule."""
    ratios, shift, rows = np.ones((1, units.y.shape[1])), np.zeros(units.x.shape[-1]), units.rows
    mixture = _Mixture(ratios[0, :1], ratios, shift, ratios, 1.0)
    while True:
        for _ in range(_EM_STEPS):
            mixture = _maximised(units, chances, mixture)
            chances = softmax(mixture.log_densities(units), 1)
        yield mixture
        if len(sizes := chances.sum(0) + _TINY) == 1:
            return
        means = chances.T @ rows / sizes[:, None]
        costs = np.square(means[:, None] - means).sum(-1) / np.add.outer(1 / sizes, 1 / sizes)
        np.fill_diagonal(costs, np.inf)
        kept, gone = np.unravel_index(costs.argmin(), costs.shape)
        chances[:, kept] += chances[:, gone]
        chances = np.delete(chances, gone, 1)
        mixture = mixture._replace(ratios=np.delete(mixture.ratios, gone, 0))


def _maximised(units: _Units, chances: np.ndarray, mixture: _Mixture) -> _Mixture:
    """The groups' effects at their maximum, and one step for the slope."""
    y, _, x, index = units
    base, levels = mixture.scaled(units)
    ratios = (chances.T @ y + _PRIOR_COUNT) / ((chances * levels).T @ base + _PRIOR_COUNT)
    base, levels = mixture._replace(ratios=ratios).scaled(units)
    fitted, columns = (base * ((chances * levels) @ ratios)).ravel(), x.reshape(y.size, -1)
    step = np.linalg.lstsq(columns.T * fitted @ columns, (y.ravel() - fitted) @ columns)[0]
    step /= max(np.abs(columns @ step).max(), 1)
    seen = base[:, : index.shape[1]] > 0
    centres = chances.T @ index / (chances.T @ seen + _TINY)
    variance = np.sum(chances * _gaps(index, seen, centres)) / max(seen.sum(), 1) + _TINY
    return _Mixture(chances.mean(0) + _TINY, ratios, mixture.shift + step, centres, variance)


def _gaps(rows: np.ndarray, seen: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """(N, G): the squared distances of `rows` (N, T) from `centres` (G, T)."""
    squares = np.sum(rows**2, 1)[:, None] - 2 * rows @ centres.T + seen @ np.square(centres).T
    return squares.clip(0)


def _leaves_variation(units: _Units, groups: np.ndarray, n_terms: int) -> bool:
    """Whether each regressor still varies, as a policy does not if its adopter is alone."""
    members, x = np.eye(groups.max() + 1)[groups].T, units.x[..., :n_terms]
    counts = np.maximum(members @ (units.mean > 0), 1)[..., None]
    taken = np.sum(np.tensordot(members, x, 1) ** 2 / counts, (0, 1))
    return bool(np.all(taken <= (1 - _LEAST_LEFT) * np.sum(x**2, (0, 1))))
