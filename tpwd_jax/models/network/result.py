"""The result of `fit_network`."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tpwd_jax.errors import counted
from tpwd_jax.models.gfe.summary import formula
from tpwd_jax.models.network.fit import NetworkSolution
from tpwd_jax.models.network.summary import ERRORS, summarise_network
from tpwd_jax.report.derived import Derived, estimates
from tpwd_jax.report.document import Document
from tpwd_jax.report.result import BaseResult
from tpwd_jax.report.tables import Column
from tpwd_jax.report.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class NetworkResult(BaseResult):
    """What `fit_network` returns. Immutable and picklable; each attribute is a copy.

    A pair's fitted flow is exp(x'params) times its sender's, receiver's and block's effects.
    """

    __slots__ = ()
    _solution: NetworkSolution

    @property
    def vcov(self) -> str:
        """What `std_errors`, and all that follows from them, are."""
        return self._solution.options.vcov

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
        solution = self._solution
        groups = solution.sender_groups.astype(np.int64)
        return pd.Series(groups, solution.panel.units.copy(), name="group")

    @property
    def receiver_groups(self) -> pd.Series:
        solution = self._solution
        groups = solution.receiver_groups.astype(np.int64)
        return pd.Series(groups, solution.panel.periods.copy(), name="group")

    @property
    def sender_effects(self) -> pd.Series:
        """Factors whose product is one."""
        solution = self._solution
        return pd.Series(
            np.exp(solution.sender_effects), solution.panel.units.copy(), name="effect"
        )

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

    def __repr__(self) -> str:
        slopes = "".join(f", {term} = {value:.4g}" for term, value in self.params.items())
        doubts = f"; {counted(len(self.warnings), 'warning')}" if self.warnings else ""
        n_rows, n_columns = self.n_groups
        return printable(
            f"<NetworkResult of {formula(self._solution)}: {n_rows} by {n_columns} groups among "
            f"{counted(self.nobs, 'pair')}{slopes}{doubts}>"
        )

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __table_column__(self) -> Column:
        panel = self._solution.panel
        facts = {
            "Sender groups": self.n_groups[0],
            "Receiver groups": self.n_groups[1],
            "Senders": len(panel.units),
            "Receivers": len(panel.periods),
            "Observations": self.nobs,
        }
        return Column(panel, partial(estimates, self._solution), facts, ERRORS[self.vcov])
