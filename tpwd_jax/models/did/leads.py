"""The cells before treatment that are hidden from a fit, so that it can be tried on them.

Groups and weights are chosen to fit the cells that they see, which would pass any test. So each
lead comes from a fit of its own that did not see it. The near leads are forecast from the periods
before them, as the effects are, and the tests use these. The far ones are predicted from the near.
"""

import numpy as np

from tpwd_jax.models.did.adoption import linked
from tpwd_jax.models.did.options import DidOptions

_TESTED = 3  # leads, by default


def held_out(
    seen: np.ndarray,
    treated: np.ndarray,
    informing: np.ndarray,
    event_times: np.ndarray,
    options: DidOptions,
) -> list[np.ndarray]:
    """The near cells (N, T) of the `treated` units (N,), then the far ones. None is empty."""
    earlier = seen & treated[:, None]
    leads, n_near = np.unique(event_times[earlier])[::-1], options.holdout
    if n_near is None:  # half of a typical unit's periods remain to tell its group
        n_near = int(np.clip(np.median(earlier[treated].sum(1)) // 2, 1, _TESTED))
        if options.bin_ends:  # so that one fit gives the whole bin
            n_near = min(n_near, int(np.sum(leads > options.bin_ends[0])) or 1)
    is_near = earlier & np.isin(event_times, leads[:n_near])
    folds = [is_near & (seen.cumsum(1) > 1)]
    if options.holdout is None:
        folds.append(earlier & ~is_near & is_near.any(1, keepdims=True))
    folds = [held & linked(seen & ~held, informing) for held in folds]
    return [held for held in folds if held.any() and folds[0].any()]
