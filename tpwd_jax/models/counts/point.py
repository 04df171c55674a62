"""From a panel of counts to its groups and its slope."""

from typing import NamedTuple

import numpy as np

from tpwd_jax.core.clustering import relabel
from tpwd_jax.core.robust.kinds import Kinds
from tpwd_jax.core.robust.projection import Robust
from tpwd_jax.errors import TPWDError
from tpwd_jax.linear.poisson import Maximum
from tpwd_jax.models.counts.given_groups import Counts
from tpwd_jax.models.counts.search import find_groups
from tpwd_jax.models.gfe import checks
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.problem import kinds_in
from tpwd_jax.panel import Panel
from tpwd_jax.panel.layout import without_cells

ONLY_ZEROS = "the unit's outcome is always zero"
SEPARATED = "the outcome is zero, and a regressor or the effects separate it from the others"


class CountEstimate(NamedTuple):
    counts: Counts  # without the separated rows
    plain: Maximum
    two_way: np.ndarray  # (K,): Poisson's slope with a single group
    kinds: Kinds
    robust: Robust | None
    chances: np.ndarray | None  # (N, G); None unless the groups were sought

    @property
    def beta(self) -> np.ndarray:
        return (self.robust or self.plain).beta


def estimate_counts(panel: Panel, options: Options, least_rows: int) -> CountEstimate:
    panel = without_cells(panel, ONLY_ZEROS, np.nansum(panel.y, 1)[:, None] == 0)
    counts, plain = _fitted(panel, np.zeros(len(panel.y), int), options, least_rows)
    panel, two_way, kinds = counts.panel, plain.beta, kinds_in(counts.data)
    if options.is_robust and (panel.lagged_outcome or any(kinds.lags)):
        raise TPWDError(
            'family="poisson" does not cover a lagged outcome, whose slope would be biased beside '
            "the unit effects. Leave the lag out, or fit a linear model, which corrects for it."
        )
    chances = None
    if panel.groups is not None:
        groups = relabel(panel.groups.loc[panel.units].to_numpy())
    elif options.without_groups or options.n_groups == 1:
        groups = counts.groups
    else:
        chances = find_groups(counts, plain, kinds, options)
        groups = relabel(slots := chances.argmax(1))
        chances = chances[:, slots[np.unique(groups, return_index=True)[1]]]
    if groups.any():
        counts, plain = _fitted(panel, groups, options, least_rows)
    robust = counts.robust(plain, kinds) if options.is_robust and panel.terms else None
    return CountEstimate(counts, plain, two_way, kinds, robust, chances)


def _fitted(
    panel: Panel, groups: np.ndarray, options: Options, least_rows: int
) -> tuple[Counts, Maximum]:
    """Plain Poisson, without the separated rows. Each unit has a positive count, and so stays."""
    counts = Counts(panel, groups, options.effects, least_rows)
    if (lost := counts.separated()).any():
        counts = Counts(without_cells(panel, SEPARATED, lost), groups, options.effects, least_rows)
    checks.check_size(counts.panel)
    if not (plain := counts.fit()).identified.all():
        term = panel.terms[plain.identified.argmin()]
        if groups.any() and panel.groups is None:
            checks.refuse_unidentified(term, groups, options)
        raise TPWDError(
            f"{term!r} has no finite slope: the effects and the other regressors explain it, but "
            "for rows whose outcome is zero. Remove it, or merge a rare level with another."
        )
    return counts, plain
