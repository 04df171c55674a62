"""Tables, formulas and arrays to validated arrays with labels. Imports no JAX."""

from tpwd_jax.panel.data import LeftOut, Panel, Source
from tpwd_jax.panel.from_arrays import panel_from_arrays
from tpwd_jax.panel.from_table import panel_from_table
from tpwd_jax.panel.layout import to_input_layout

__all__ = ["LeftOut", "Panel", "Source", "panel_from_arrays", "panel_from_table", "to_input_layout"]
