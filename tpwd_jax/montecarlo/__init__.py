"""Monte Carlo studies: simulated panels, metrics, a runner and the paper's tables."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tpwd_jax.montecarlo.designs import Simulation, simulate

if TYPE_CHECKING:
    from tpwd_jax.montecarlo.metrics import precision, rand_index, recall
    from tpwd_jax.montecarlo.replication import replicate
    from tpwd_jax.montecarlo.runner import Study, run

__all__ = ["Simulation", "Study", "simulate"]
__all__ += ["precision", "rand_index", "recall", "replicate", "run"]

# Drawing a panel should not wait for pandas and JAX to load.
_DEFERRED = {"Study": "runner", "run": "runner", "replicate": "replication"}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_DEFERRED.get(name, 'metrics')}"), name)
