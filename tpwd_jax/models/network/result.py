"""The result of `fit_network`."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError
from tpwd_jax.models.network.fit import NetworkSolution
from tpwd_jax.models.network.options import NetworkOptions
from tpwd_jax.models.network.summary import describe_errors, outline
from tpwd_jax.report.derived import Derived
from tpwd_jax.report.result import BaseResult, Description
from tpwd_jax.report.sections import Outline, offset
from tpwd_jax.report.storage import register

if TYPE_CHECKING:
    from matplotlib.axes import Axes


register(network=NetworkSolution, network_options=NetworkOptions)


class NetworkResult(BaseResult, wraps=NetworkSolution):
    """What `fit_network` returns. Immutable and picklable; each attribute is a copy.

    A pair's fitted flow is exp(x'params) times its sender's, receiver's and block's effects,
    and with time its own.
    """

    __slots__ = ()
    _solution: NetworkSolution

    @property
    def known_groups_std_errors(self) -> pd.Series:
        """Under `vcov="split"`, the sandwich that the halves add to. Else `std_errors`."""
        return self._by_term(self._solution.known_std_errors, "std_error")

    @property
    def n_groups(self) -> tuple[int, int]:
        """Of the senders, and of the receivers."""
        return self._solution.groups.counts

    @property
    def n_factors(self) -> tuple[int, int]:
        """That the robust projection took out, among the senders and among the receivers."""
        return self._solution.n_factors

    @property
    def sender_groups(self) -> pd.Series:
        """From 0: the largest first, ties by first sender."""
        groups = self._solution.sender_groups.astype(np.int64)
        return pd.Series(groups, self._solution.layout.senders.copy(), name="group")

    @property
    def receiver_groups(self) -> pd.Series:
        groups = self._solution.receiver_groups.astype(np.int64)
        return pd.Series(groups, self._solution.layout.receivers.copy(), name="group")

    @property
    def sender_effects(self) -> pd.Series | pd.DataFrame:
        """Factors whose product is one. With time, in a column a period, and along each row too."""
        return self._factors(self._solution.sender_effects, self._solution.layout.senders)

    @property
    def receiver_effects(self) -> pd.Series | pd.DataFrame:
        """As `sender_effects`."""
        return self._factors(self._solution.receiver_effects, self._solution.layout.receivers)

    @property
    def pair_effects(self) -> pd.Series | None:
        """By sender and receiver: factors whose product is one. None without time."""
        solution = self._solution
        if solution.pair_effects is None:
            return None
        return self._factors(solution.pair_effects[solution.layout.pairs], solution.panel.units)

    @property
    def block_effects(self) -> pd.DataFrame:
        """G x H factors in the flows' units: 0 where all flows are zero, NaN without a pair.

        Weighted by the groups' sizes, all rows and columns have the same geometric mean. With time,
        there is a row for each block and a column for each period.
        """
        logs, (n_rows, n_columns) = self._solution.block_effects, self.n_groups
        rows = pd.RangeIndex(n_rows, name="sender_group")
        columns = pd.RangeIndex(n_columns, name="receiver_group")
        if logs.ndim == 2:
            return pd.DataFrame(np.exp(logs), rows, columns)
        blocks = pd.MultiIndex.from_product([rows, columns])
        return self._factors(logs.reshape(len(logs), -1), blocks)

    def _factors(self, logs: np.ndarray, index: pd.Index) -> Any:
        """From `logs` for each entry of `index`, with or without a leading axis for the periods."""
        if logs.ndim == 1:
            return pd.Series(np.exp(logs), index.copy(), name="effect")
        return pd.DataFrame(np.exp(logs).T, index.copy(), self._solution.panel.periods.copy())

    @property
    def fitted_values(self) -> pd.Series:
        """On the input's rows, in their order. NaN where left out."""
        return self._by_row(self._solution.fitted, "fitted_value")

    @property
    def resids(self) -> pd.Series:
        """The flows less `fitted_values`."""
        return self._by_row(self._solution.panel.y - self._solution.fitted, "residual")

    @property
    def converged(self) -> bool:
        """Whether the Poisson fit converged, and the search for groups came to rest."""
        return self._solution.converged

    def plot_residuals(self, ax: "Axes | None" = None, *, period: Any = None) -> "Axes":
        """Each flow over its prediction without the blocks, ordered by group.

        With time, in one `period`: by default the last.
        """
        from tpwd_jax.models.network.plots import plot_residuals

        return plot_residuals(self._solution, period, ax)

    def plot_blocks(self, ax: "Axes | None" = None) -> "Axes":
        """Each block's path over time, beside the mean of all blocks."""
        from tpwd_jax.models.network.plots import plot_blocks

        if not self._solution.options.time:
            raise TPWDError("Blocks have paths only with time=. Use plot_residuals().")
        return plot_blocks(self._solution, ax)

    def _outline(self, derived: Derived) -> Outline:
        return outline(self._solution)

    def _description(self) -> Description:
        layout, options = self._solution.layout, self._solution.options
        sides = [str(layout.senders.name), str(layout.receivers.name)]
        effects = [*sides, "block"]
        if layout.periods is not None:
            effects = [*(f"{name}-{options.time}" for name in effects), "-".join(sides)]
        facts = {
            "Sender groups": self.n_groups[0],
            "Receiver groups": self.n_groups[1],
            "Senders": len(layout.senders),
            "Receivers": len(layout.receivers),
            "Periods": None if layout.periods is None else len(layout.periods),
            "Pair effects": None if layout.periods is None else "Yes",
            "Factors": max(self.n_factors) if options.is_robust else None,
            "Weights": options.weights,
            "Offset": offset(self._solution),
            "Observations": self.nobs,
        }
        facts = {title: fact for title, fact in facts.items() if fact is not None}
        cluster = options.cluster or "+".join(sides)
        return Description(facts, describe_errors(options), effects, cluster)

    def _json(self, derived: Derived) -> dict[str, Any]:
        solution, pairs = self._solution, self.pair_effects

        def by_id(effects: pd.Series | pd.DataFrame) -> pd.Series:
            """With time, each id has a list by period."""
            return pd.Series(effects.to_numpy().tolist(), effects.index)

        blocks = np.exp(solution.block_effects)
        return {
            **self._attributes("known_groups_std_errors", "converged", "n_groups", "n_factors"),
            **self._attributes("sender_groups", "receiver_groups"),
            "sender_effects": by_id(self.sender_effects),
            "receiver_effects": by_id(self.receiver_effects),
            "block_effects": blocks if pairs is None else np.moveaxis(blocks, 0, -1),
            "pair_effects": None if pairs is None else labelled_pairs(pairs),
            "periods": solution.layout.periods,
            "n_clusters": solution.n_clusters,
        }


def labelled_pairs(effects: pd.Series) -> pd.DataFrame:
    return effects.rename_axis(["sender", "receiver"]).reset_index()
