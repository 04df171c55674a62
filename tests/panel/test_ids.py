import numpy as np
import pandas as pd
import pytest

import tpwd_jax as tpwd
from tests.panel.samples import build, long_table
from tpwd_jax.panel.pairs import panel_from_pairs


@pytest.mark.parametrize("later", ["1005", 1005, "1005.0", "001005"])
def test_an_id_that_loses_its_zeros_gets_a_warning(later):
    frame = long_table(("01005", "21001", "21003")).astype({"id": object})
    frame.loc[2:3, "id"] = later
    (warning,) = build(frame).warnings
    assert all(part in warning for part in ("look alike", "'01005'", f"'{later}'"))


def test_did_names_split_ids_when_they_leave_it_nothing():
    frame = long_table(("01", "02", "03"), range(6)).eval("d = (id == '01') & (t > 2)")
    frame.loc[frame.t > 2, "id"] = frame.id.str[1]
    with pytest.raises(tpwd.TPWDError, match=r"No treated cell.*look alike"):
        tpwd.did("y ~ 1", frame, "id", "t", "d")


def test_ids_that_share_a_period_are_two_units():
    assert build(long_table(("01", "1", "2")).drop([0, 7])).warnings == ()


def test_ids_too_long_for_their_floats_and_totals_get_a_warning():
    frame = long_table((1, 2, 2**24 + 2))
    assert build(frame.astype({"id": float})).warnings == ()
    assert "may have merged" in build(frame.astype({"id": "float32"})).warnings[0]
    assert "row of totals" in build(long_table(("a", "b", "Total"))).warnings[0]


def pairs(senders, receivers):
    frame = pd.DataFrame([(o, d) for o in senders for d in receivers], columns=["o", "d"])
    return frame.assign(flow=np.arange(len(frame)))


def network(data):
    panel = panel_from_pairs("flow ~ 1", data, "o", "d")
    return panel.units.tolist(), panel.periods.tolist(), " ".join(panel.warnings)


@pytest.mark.parametrize(
    ("senders", "receivers", "expected", "warning"),
    [
        (["108", "116"], ["004", "108"], (["108", "116"], ["004", "108"]), ""),
        (["4", "12"], ["4", "12", "ROW"], (["12", "4"], ["12", "4", "ROW"]), ""),
        (["004", "108"], ["4", "108"], (["004", "108"], ["004", "108"]), "4 is 004"),
        (["4", "X"], ["004", "X"], (["004", "X"], ["004", "X"]), "4 is 004"),
        (["1", "01"], ["1", "2"], (["01", "1"], ["1", "2"]), ""),
        (["1", "2"], ["oil", "tin"], ([1, 2], ["oil", "tin"]), ""),
        (["usa", "FRA"], ["USA", "FRA"], (["FRA", "usa"], ["FRA", "USA"]), "'usa' and 'USA'"),
    ],
)
def test_a_unit_has_one_id_on_both_sides(tmp_path, senders, receivers, expected, warning):
    pairs(senders, receivers).to_csv(path := tmp_path / "pairs.csv", index=False)
    *ids, warnings = network(path)
    assert tuple(ids) == expected
    assert warning in warnings if warning else not warnings


def test_a_formula_compares_the_ids_as_they_are_matched():
    panel = panel_from_pairs("flow ~ I(o == d)", pairs([4, 12], ["004", "12", "ROW"]), "o", "d")
    assert panel.x[..., 0].tolist() == [[1, 0, 0], [0, 1, 0]]


def test_labels_name_both_sides_or_neither(tmp_path):
    frame, path, names = pairs([1, 2], [1, 2]), tmp_path / "pairs.dta", {1: "Chad", 2: "Mali"}
    frame.to_stata(path, value_labels={"o": names, "d": names})
    assert network(path) == (["Chad", "Mali"], ["Chad", "Mali"], "")
    frame.to_stata(path, value_labels={"d": names})
    *ids, warnings = network(path)
    assert ids == [[1, 2], [1, 2]]
    assert "Only the labels of 'd'" in warnings
