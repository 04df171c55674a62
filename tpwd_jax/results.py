"""The import paths that pickles of earlier releases name. Nothing else belongs here."""

import sys

from tpwd_jax.models.did.result import DidResult
from tpwd_jax.models.gfe.result import Result
from tpwd_jax.models.network.result import NetworkResult
from tpwd_jax.models.slopes.result import SlopesResult

# A stored `Result` may hold grouped slopes, and then opens as a `SlopesResult`.
__all__ = ["DidResult", "NetworkResult", "Result", "SlopesResult"]

for _name in ("result", "did_result", "network_result"):
    sys.modules[f"{__name__}.{_name}"] = sys.modules[__name__]
