"""Between a network's panel and its arrays by period, sender and receiver.

Without time, the panel's units are the senders and its periods the receivers. With time, its units
are the pairs.
"""

import numpy as np
import pandas as pd

from tpwd_jax.panel import Panel


class Layout:
    def __init__(self, panel: Panel) -> None:
        self.senders, self.receivers = panel.units, panel.periods
        self.periods: pd.Index | None = None
        if isinstance(panel.units, pd.MultiIndex):
            (rows, self.senders), (columns, self.receivers) = (
                (position, level[used])
                for level, codes in zip(panel.units.levels, panel.units.codes, strict=True)
                for used, position in [np.unique(codes, return_inverse=True)]
            )
            self.periods, self.pairs = panel.periods, (rows, columns)

    def spread(self, values: np.ndarray, fill: float = 0) -> np.ndarray:
        """(T, n, m, ...) from `values` on the panel's cells, with `fill` for an absent pair."""
        if self.periods is None:
            return values[None]
        shape = (len(self.periods), len(self.senders), len(self.receivers), *values.shape[2:])
        whole = np.full(shape, fill, values.dtype)
        whole[:, *self.pairs] = values.swapaxes(0, 1)
        return whole

    def on_panel(self, values: np.ndarray) -> np.ndarray:
        """The panel's cells of `values` (T, n, m)."""
        return values[0] if self.periods is None else values[:, *self.pairs].T
