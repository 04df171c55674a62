"""Tables, formulas and arrays to validated arrays with labels. Imports no JAX."""

from tpwd_jax.panel.data import LeftOut, Panel, Source
from tpwd_jax.panel.from_arrays import panel_from_arrays
from tpwd_jax.panel.from_table import panel_from_table
from tpwd_jax.panel.layout import drop_short_units, to_input_layout
from tpwd_jax.panel.new_units import panel_like

__all__ = [
    "LeftOut",
    "Panel",
    "Source",
    "drop_short_units",
    "panel_from_arrays",
    "panel_from_table",
    "panel_like",
    "to_input_layout",
]
