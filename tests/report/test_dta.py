import io

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from tests.panel.samples import build, long_table
from tpwd_jax.panel import panel_from_table
from tpwd_jax.panel.pairs import panel_from_pairs
from tpwd_jax.reading import read_table
from tpwd_jax.report.dta import to_dta


def read_back(content):
    """With ReadStat, which shares no code with pandas' writer."""
    return pyreadstat.read_dta(io.BytesIO(content))[0].to_dict("list")


@pytest.mark.parametrize(
    ("ids", "written"),
    [
        ([3, 1, 2], [1, 2, 3]),
        (["1005", "01005", "=Côte"], ["01005", "1005", "=Côte"]),
        ([2**40 + 1, 1, 2], [1, 2, 2**40 + 1]),
        ([2**60 + 1, 1, 2], ["1", "2", str(2**60 + 1)]),
        (pd.Categorical(["b", "a", "c"]), ["a", "b", "c"]),
    ],
)
def test_ids_keep_their_type(ids, written):
    frame = long_table(ids).astype({"id": pd.Series(ids).dtype})
    panel = build(frame)
    by_unit = pd.DataFrame({"group": [0, 1, 0], "cohort": [None, "2001Q1", None]}, panel.units)
    expected = {"id": written, "group": [0, 1, 0], "cohort": ["", "2001Q1", ""]}
    assert read_back(to_dta(by_unit, panel, frame)) == expected


def test_labelled_ids_keep_their_codes_and_a_unit_left_out_has_no_row(tmp_path):
    frame = long_table((1, 2, 3)).rename(columns={"id": "group"})
    frame.loc[frame.group == 2, "y"] = np.nan
    frame.to_stata(tmp_path / "a.dta", value_labels={"group": {1: "Togo", 2: "Mali", 3: "Chad"}})
    data = read_table(tmp_path / "a.dta")
    panel = panel_from_table("y ~ x", data, "group", "t")
    by_unit = pd.DataFrame({"group": {"Togo": 0, "Chad": 1}})
    assert read_back(to_dta(by_unit, panel, data)) == {"group": [1, 3], "tpwd_group": [0, 1]}


def test_each_side_of_a_network_keeps_its_own_spelling():
    data = pd.DataFrame({"o": ["004", "012"] * 2, "d": [12, 12, 4, 4], "flow": 1})
    panel = panel_from_pairs("flow ~ 1", data, "o", "d")
    by_unit = pd.DataFrame({"group": {"004": 0, "012": 1}})
    assert read_back(to_dta(by_unit, panel, data, 0))["o"] == ["004", "012"]
    assert read_back(to_dta(by_unit, panel, data, 1))["d"] == [4, 12]
