"""The result of `fit_network`."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tpwd_jax.errors import counted
from tpwd_jax.models.network.fit import NetworkSolution
from tpwd_jax.models.network.options import NetworkOptions
from tpwd_jax.models.network.summary import ERRORS, summarise_network
from tpwd_jax.report.derived import Derived, estimates
from tpwd_jax.report.document import Document
from tpwd_jax.report.result import BaseResult, Description
from tpwd_jax.report.storage import register

if TYPE_CHECKING:
    from matplotlib.axes import Axes


register(network=NetworkSolution, network_options=NetworkOptions)


class NetworkResult(BaseResult, wraps=NetworkSolution):
    """What `fit_network` returns. Immutable and picklable; each attribute is a copy.

    A pair's fitted flow is exp(x'params) times its sender's, receiver's and block's effects.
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
    def sender_groups(self) -> pd.Series:
        """From 0: the largest first, ties by first sender."""
        return self._by_unit(self._solution.sender_groups, "group")

    @property
    def receiver_groups(self) -> pd.Series:
        solution = self._solution
        groups = solution.receiver_groups.astype(np.int64)
        return pd.Series(groups, solution.panel.periods.copy(), name="group")

    @property
    def sender_effects(self) -> pd.Series:
        """Factors whose product is one."""
        return self._by_unit(np.exp(self._solution.sender_effects), "effect")

    @property
    def receiver_effects(self) -> pd.Series:
        """Factors whose product is one."""
        effects, receivers = self._solution.receiver_effects, self._solution.panel.periods
        return pd.Series(np.exp(effects), receivers.copy(), name="effect")

    @property
    def block_effects(self) -> pd.DataFrame:
        """G x H factors in the flows' units: 0 where all flows are zero, NaN without a pair.

        Weighted by the groups' sizes, all rows and columns have the same geometric mean.
        """
        n_rows, n_columns = self.n_groups
        return pd.DataFrame(
            np.exp(self._solution.block_effects),
            index=pd.RangeIndex(n_rows, name="sender_group"),
            columns=pd.RangeIndex(n_columns, name="receiver_group"),
        )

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

    def summary(self, derived: Derived = None) -> Document:
        """The whole fit on a page. `derived` adds rows, as in "percent=100 * (exp(rta) - 1)"."""
        return summarise_network(self._solution, estimates(self._solution, derived))

    def plot_residuals(self, ax: "Axes | None" = None) -> "Axes":
        """Each flow over what the slope and its two units predict, ordered by group."""
        from tpwd_jax.models.network.plots import plot_residuals

        return plot_residuals(self._solution, ax)

    def _headline(self) -> str:
        n_rows, n_columns = self.n_groups
        pairs = counted(self.nobs, "pair")
        return f"{n_rows} by {n_columns} groups among {pairs}{self._slopes_in_brief()}"

    def _description(self) -> Description:
        panel = self._solution.panel
        facts = {
            "n_sender_groups": ("Sender groups", self.n_groups[0]),
            "n_receiver_groups": ("Receiver groups", self.n_groups[1]),
            "n_senders": ("Senders", len(panel.units)),
            "n_receivers": ("Receivers", len(panel.periods)),
            "N": ("Observations", self.nobs),
        }
        sides = panel.key_names
        return Description(facts, ERRORS[self.vcov], [*sides, "block"], "+".join(sides))

    def _json(self, derived: Derived) -> dict[str, Any]:
        return {
            **self._attributes("known_groups_std_errors", "converged", "n_groups"),
            **self._attributes("sender_groups", "receiver_groups"),
            **self._attributes("sender_effects", "receiver_effects"),
            "block_effects": self.block_effects.to_numpy(),
        }
