"""Grouped fixed effects for panel data by triad pairwise differencing."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from tpwd_jax.device.interrupts import keeping_interrupts as _keeping_interrupts
from tpwd_jax.errors import TPWDError, TPWDWarning

if TYPE_CHECKING:
    from tpwd_jax import comparators, core, montecarlo
    from tpwd_jax.api import did, fit, fit_arrays, fit_many, fit_network
    from tpwd_jax.comparators import compare
    from tpwd_jax.models.gfe.result import Result
    from tpwd_jax.montecarlo.designs import simulate
    from tpwd_jax.reading import read_table
    from tpwd_jax.report.coefficient_plot import plot_coefficients
    from tpwd_jax.report.tables import table
    from tpwd_jax.report.text import Latex

__all__ = ["compare", "did", "fit", "fit_arrays", "fit_many", "fit_network"]  # the estimators
__all__ += ["read_table", "simulate"]  # their input
__all__ += ["Latex", "Result", "TPWDError", "TPWDWarning", "plot_coefficients", "table"]  # output
__all__ += ["comparators", "core", "montecarlo"]  # subpackages

# Names load on first use, so that `tpwd --help` does not wait for JAX and pandas.
_HOMES = {
    **dict.fromkeys(("did", "fit", "fit_arrays", "fit_many", "fit_network"), "api"),
    "Latex": "report.text",
    "Result": "models.gfe.result",
    "compare": "comparators",
    "plot_coefficients": "report.coefficient_plot",
    "read_table": "reading",
    "simulate": "montecarlo.designs",
    "table": "report.tables",
}


@_keeping_interrupts()  # a first use waits for JAX, pandas and SciPy to load
def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return _import_module(f"{__name__}.{name}")
    if name == "__version__":
        return _import_module("importlib.metadata").version("tpwd-jax")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
