import csv
import io
import json
import os

import numpy as np
import pandas as pd
import pytest

import tpwd_jax as tpwd
from tests.report.fits import fitted
from tpwd_jax.models.gfe.grouped_result import group_effects
from tpwd_jax.report import export
from tpwd_jax.report.atomic import write_atomically


def test_json_is_strict():
    content = {"a": np.array([np.nan, -np.inf, 1.5]), "b": pd.Series([np.int32(1)], ["é"])}
    text = export.to_json(content)
    assert text.isascii()
    record = json.loads(text)
    assert (record["a"], record["b"], record["format_version"]) == ([None, None, 1.5], {"é": 1}, 1)


def test_csv_keeps_numbers_and_disarms_formulas_in_cells_and_headings():
    frame = pd.DataFrame({"=a": ["=1+1", "-7", "b\r=2"], "n": [-1 / 3, np.nan, 2]})
    rows = list(csv.reader(io.StringIO(export.to_csv(frame), newline="")))
    assert rows == [["'=a", "n"], ["'=1+1", repr(-1 / 3)], ["-7", ""], ["b\r=2", "2.0"]]


def test_group_effects_come_with_their_errors_and_counts():
    result = fitted(n_groups=20)
    long = group_effects(result).set_index(["group", "period"])
    np.testing.assert_array_equal(long["effect"].unstack(), result.group_effects)
    np.testing.assert_array_equal(long["std_error"].unstack(), result.group_effects_se)
    np.testing.assert_array_equal(long["n_units"].unstack()[2005], np.bincount(result.groups))


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(OSError(28, "No space left"), tpwd.TPWDError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failed_write_leaves_the_old_file_and_nothing_else(
    tmp_path, monkeypatch, failure, raised
):
    def fail(descriptor):
        raise failure

    write_atomically(tmp_path / "a.csv", "old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(raised):
        write_atomically(tmp_path / "a.csv", "new")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("a.csv", "old")]
