import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.panel.samples import account
from tpwd_jax.errors import TPWDError
from tpwd_jax.panel import panel_from_arrays, to_input_layout
from tpwd_jax.panel.layout import drop_short_units

Y = np.arange(12.0).reshape(3, 4) ** 2


@pytest.mark.parametrize(
    "convert", [np.array, np.ndarray.tolist, jnp.asarray, pd.DataFrame, np.ma.array, np.int8]
)
def test_anything_array_like_becomes_float64(convert):
    panel = panel_from_arrays(convert(Y), convert(-Y))
    assert panel.y.dtype == panel.x.dtype == np.float64
    assert_array_equal(panel.x, -Y[:, :, None])
    assert (panel.terms, panel.left_out, panel.lagged_outcome) == (("x0",), (), False)
    assert isinstance(panel.units, pd.RangeIndex)


def test_the_panel_has_its_own_memory():
    x = np.ones((3, 4, 2))
    panel = panel_from_arrays(Y, x)
    assert not np.shares_memory(panel.y, Y)
    assert not np.shares_memory(panel.x, x)
    assert panel_from_arrays(Y).x.shape == (3, 4, 0)


@pytest.mark.parametrize(
    "y",
    [
        np.ma.masked_equal([[1, 9], [3, 4]], 9),
        list(np.ma.masked_equal([[1, 9], [3, 4]], 9)),
        [[1, None], [3, 4]],
        pd.DataFrame([[1, None], [3, 4]], dtype="Int64"),
    ],
)
def test_marks_of_a_missing_cell(y):
    panel = panel_from_arrays(y, np.ones((2, 2)))
    assert_array_equal(panel.y, [[1, np.nan], [3, 4]])
    assert_array_equal(panel.x[:, :, 0], [[1, np.nan], [1, 1]])


def test_empty_units_and_periods_go_and_come_back():
    y, x = Y.copy(), np.ones((3, 4))
    y[1], x[:, 0], y[2, 1:3] = np.nan, np.nan, np.nan
    panel = panel_from_arrays(y, x)
    assert (panel.units.tolist(), panel.periods.tolist()) == ([0, 2], [1, 2, 3])
    assert account(panel) == {"missing value in y": (6, (1,)), "missing value in x0": (2, ())}
    assert_array_equal(to_input_layout(panel, panel.y), y * x)
    assert drop_short_units(panel, 1) is panel

    shorter = drop_short_units(panel, 2)
    y[2] = np.nan
    assert account(shorter)["the unit has fewer than 2 usable periods"] == (1, (2,))
    assert_array_equal(to_input_layout(shorter, shorter.y), y * x)
    with pytest.raises(TPWDError, match="No unit has 4 usable periods: the most is 3"):
        drop_short_units(panel, 4)


def test_a_lagged_outcome_is_noticed():
    assert panel_from_arrays(Y[:, 1:], np.stack([-Y[:, 1:], Y[:, :-1]], axis=-1)).lagged_outcome
    assert not panel_from_arrays(Y[:, :1], Y[:, 1:2]).lagged_outcome


@pytest.mark.parametrize(
    ("y", "x", "message"),
    [
        (Y[0], None, r"y has shape \(4,\)"),
        (Y[:0], None, r"y has shape \(0, 4\)"),
        (Y, Y.T, r"x has shape \(4, 3\)"),
        (Y, np.ones((2, 3, 4)), "moveaxis"),
        (Y, np.where(Y == 36, -np.inf, Y), r"x\[1, 2\] is -inf"),
        ([[1, 2], [3]], None, "rectangular"),
        ([["a", "b"]], None, "real numbers"),
        (Y * 1j, None, "real numbers"),
        (Y * np.nan, None, "No row is usable"),
        (pd.DataFrame(Y), pd.DataFrame(Y)[::-1], "different orders"),
    ],
)
def test_bad_arrays_are_refused_by_name(y, x, message):
    with pytest.raises(TPWDError, match=message):
        panel_from_arrays(y, x)
