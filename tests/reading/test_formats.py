import gzip
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata

from tests.panel.samples import account, assert_same_panel, build, long_table
from tpwd_jax.errors import TPWDError
from tpwd_jax.reading import read_table

FRAME = long_table(("01", "1", "NA"))
FRAME.loc[6, "y"] = np.nan
FOR_R = FRAME.astype({"id": object, "t": float})
WRITERS = {
    "csv": lambda path: FRAME.to_csv(path, index=False),
    "dta": lambda path: FRAME.to_stata(path),
    "xlsx": lambda path: FRAME.to_excel(path),
    "parquet": lambda path: FRAME.to_parquet(path),
    "sav": lambda path: pyreadstat.write_sav(FRAME, path),
    "zsav": lambda path: pyreadstat.write_sav(FRAME, path, compress=True),
    "por": lambda path: pyreadstat.write_por(FRAME.rename(columns=str.upper), path),
    "xpt": lambda path: pyreadstat.write_xport(FRAME, path),
    "rds": lambda path: rdata.write_rds(path, FOR_R),
    "RData": lambda path: rdata.write_rda(path, {"panel": FOR_R, "n": 3}, compression="xz"),
}


def written(folder, suffix):
    WRITERS[suffix](path := folder / f"panel.{suffix}")
    return path


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize("suffix", WRITERS)
def test_each_format_plain_compressed_and_in_a_zip(tmp_path, suffix):
    path, expected = written(tmp_path, suffix), build(FRAME)
    (packed := tmp_path / f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes()))
    members = {"README.txt": "Notes", f"__MACOSX/._{path.name}": "", "data/": ""}
    archive = zipped(tmp_path / "all.zip", members | {f"data/{path.name}": path.read_bytes()})
    for panel in map(build, (path, packed, archive)):
        assert panel.units.tolist() == ["01", "1", "NA"]
        assert panel.periods.tolist() == expected.periods.tolist()
        np.testing.assert_allclose(panel.x, expected.x, rtol=1e-14)  # .por writes base 30


@pytest.mark.parametrize(
    ("suffix", "extra", "package"),
    [
        ("xlsx", "excel", "openpyxl"),
        ("parquet", "parquet", "pyarrow"),
        ("sav", "spss", "pyreadstat"),
        ("xpt", "sas", "pyreadstat"),
        ("rds", "r", "rdata"),
    ],
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, suffix, extra, package):
    path = written(tmp_path, suffix).rename(tmp_path / "known by its bytes")
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(TPWDError, match=rf"pip install 'tpwd-jax\[{extra}\]'"):
        read_table(path)


def test_a_choice_among_tables_is_not_guessed(tmp_path):
    with pytest.raises(TPWDError, match=r"holds a\.csv, b\.dta"):
        read_table(zipped(tmp_path / "two.zip", {"a.csv": "", "b.dta": ""}))
    with pytest.raises(TPWDError, match="is an OpenDocument spreadsheet"):
        read_table(zipped(tmp_path / "panel.ods", {"content.xml": ""}))
    rdata.write_rda(path := tmp_path / "two.rda", {"short": FOR_R[:4], "whole": FOR_R})
    with pytest.raises(TPWDError, match=r"--sheet.*'short', 'whole'"):
        read_table(path)
    assert_same_panel(build(read_table(path, sheet="whole")), build(FRAME))
    rdata.write_rds(path, np.ones(3))
    with pytest.raises(TPWDError, match="no data frame"):
        read_table(path)


def test_labels_dates_and_declared_missing_values_from_spss(tmp_path):
    frame = long_table((1, 2, 3), pd.date_range("2001", periods=4, freq="MS"))
    frame.loc[2, "x"] = -99
    labels = {"id": {1: "Chad", 2: "Mali", 3: "Togo"}, "x": {-99: "Refused"}}
    path = tmp_path / "panel.sav"
    pyreadstat.write_sav(frame, path, variable_value_labels=labels, missing_ranges={"x": [-99]})
    panel = build(path, "y ~ x")
    assert (panel.units.tolist(), panel.warnings) == (["Chad", "Mali", "Togo"], ())
    assert panel.periods.tolist() == frame.t[:4].tolist()
    assert account(panel) == {"missing value in x": (1, ())}


def test_the_classes_of_r():
    frame = read_table(Path(__file__).parent / "stored" / "classes.rds")
    numbers = frame[["y", "x", "count", "flag", "income", "long"]].to_numpy(float).T
    nan = np.nan
    expected = [[1.5, nan, 2.5, 4], [-2, -1, 0, 3], [1, nan, 3, 4], [1, 0, nan, 1]]
    np.testing.assert_array_equal(numbers, [*expected, [10, nan, 30, 40], [1, 2, 3, 4]])
    assert frame.code.fillna("?").tolist() == ["01", "?", "NA", "Côte"]
    assert frame["size"].cat.codes.tolist() == [0, 1, -1, 0]
    assert str(frame.stamp[0]) == "2001-01-01 00:30:00+09:00"
    assert frame.parsed.dropna().tolist() == [pd.Timestamp("2001-02-03")]
    panel = build(frame, "y ~ x")
    assert panel.units.tolist() == ["Chad", "Mali"]
    assert panel.periods.tolist() == [pd.Timestamp("2001-01-31"), pd.Timestamp("2001-02-28")]
