"""A network's fit as plain values for JSON, and as tables for CSV."""

from dataclasses import asdict
from typing import Any

import pandas as pd

from tpwd_jax.models.network.fit import NetworkSolution
from tpwd_jax.models.network.result import NetworkResult
from tpwd_jax.report.export import slope_record

_AS_ON_THE_RESULT = (
    "vcov",
    "known_groups_std_errors",
    "converged",
    "n_groups",
    "sender_groups",
    "receiver_groups",
    "sender_effects",
    "receiver_effects",
)


def network_record(solution: NetworkSolution, estimates: pd.DataFrame) -> dict[str, Any]:
    """What `tpwd network --json` prints. `estimates` is the table of `derived.estimates`."""
    result, options = NetworkResult(solution), asdict(solution.options)
    del options["progress"]
    return {
        **slope_record(solution, estimates),
        **{name: getattr(result, name) for name in _AS_ON_THE_RESULT},
        "block_effects": result.block_effects.to_numpy(),
        "options": options,
    }


def unit_table(groups: pd.Series, effects: pd.Series, side: str) -> pd.DataFrame:
    return pd.concat([groups, effects], axis=1).rename_axis(side).reset_index()


def block_table(solution: NetworkSolution) -> pd.DataFrame:
    """A row a block: sender_group, receiver_group, effect and the n_pairs used."""
    effects = NetworkResult(solution).block_effects
    blocks = pd.MultiIndex.from_product([effects.index, effects.columns])
    n_pairs = solution.groups.sums(solution.panel.observed).astype(int)
    values = {"effect": effects.to_numpy().ravel(), "n_pairs": n_pairs.ravel()}
    return pd.DataFrame(values, blocks).reset_index()
