"""A small long table, and a row-by-row reading of it that the panel is checked against."""

import numpy as np
import pandas as pd

from tpwd_jax.panel import panel_from_table


def long_table(units=("a", "b", "c"), periods=(1990, 1995, 2000, 2005)):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame([(u, t) for u in units for t in periods], columns=["id", "t"])
    frame["y"] = rng.normal(size=len(frame)).round(4)
    frame["x"] = rng.uniform(500, 5000, size=len(frame)).round(2)
    return frame


def build(data, formula="y ~ lag(y) + x"):
    return panel_from_table(formula, data, "id", "t")


def wide(frame, column):
    """(N, T) of a column, for ids and periods that sort in their true order."""
    return frame.pivot(index="id", columns="t", values=column).to_numpy(dtype=float)


def account(panel):
    return {part.reason: (part.rows, part.units) for part in panel.left_out}


def assert_same_numbers(panel, expected):
    np.testing.assert_array_equal(panel.y, expected.y)
    np.testing.assert_array_equal(panel.x, expected.x)


def assert_same_panel(panel, expected):
    assert_same_numbers(panel, expected)
    assert panel.units.tolist() == expected.units.tolist()
    assert panel.periods.tolist() == expected.periods.tolist()
    assert panel.left_out == expected.left_out
