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
    with pytest.raises(TPWDError, match="ods file, which is not supported"):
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


@pytest.mark.parametrize(
    ("suffix", "shown", "count"),
    [
        *(("sav", shown, 13205462400) for shown in ("QYR8", "MOYR8", "WKYR10")),
        *(("xpt", shown, 15066) for shown in ("YYQ6.", "MONYY7.", "YEAR4.", "YYMM7.")),
        ("xpt", "DTMONYY7.", 15066 * 86400),
    ],
)
def test_parts_of_a_year_from_spss_and_sas_are_dates(tmp_path, suffix, shown, count):
    write = pyreadstat.write_sav if suffix == "sav" else pyreadstat.write_xport
    frame, path = pd.DataFrame({"t": [count, np.nan], "y": count}), tmp_path / f"a.{suffix}"
    write(frame, path, variable_format={"t": shown})
    found = read_table(path)
    assert (found.t.dropna().tolist(), found.y[0]) == ([pd.Timestamp("2001-04-01")], count)


def r_file(path, **columns):
    """A data frame of two rows in version 2 of R's format, with no mark on its text."""

    def numbers(*values):
        return np.array(values, ">i4").tobytes()

    def vector(values, **attributes):
        if isinstance(values[0], tuple):
            kind, body = 19, b"".join(vector(own, **more) for own, more in values)
        elif isinstance(values[0], bytes):
            kind = 16
            body = b"".join(numbers(9, len(text) or -1) + text for text in values)
        else:
            kind = 13 if isinstance(values[0], int) else 14
            body = np.array(values, ">i4" if kind == 13 else ">f8").tobytes()
        for name, own in attributes.items():
            body += numbers(0x402, 1, 9, len(name)) + name.encode() + vector(own)
        flags, end = (0x200, numbers(254)) if attributes else (0, b"")
        return numbers(kind | flags | 0x100 * ("class" in attributes), len(values)) + body + end

    about = {"names": [name.encode() for name in columns], "class": [b"data.frame"]}
    path.write_bytes(b"X\n" + numbers(2, 0x40000, 0x20300) + vector([*columns.values()], **about))
    return path


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_odd_columns_and_unmarked_text_from_r(tmp_path, encoding):
    name, factor = "Côte".encode(encoding), {"class": [b"factor"]}
    path = r_file(
        tmp_path / "a.rds",
        text=([name, b"Chad"], {}),
        na_level=([1, 2], factor | {"levels": [name, b""]}),
        named=([1, -(2**31)], factor | {"levels": [name], "names": [b"a", b"b"]}),
        date=([1.0, np.inf], {"class": [b"Date"]}),
        time=([86400.0, -np.inf], {"class": [b"POSIXct"]}),
        nowhere=([1.0, 2.0], {"class": [b"POSIXct"], "tzone": [b"No/Where"]}),
    )
    frame = read_table(path)
    assert frame.text.tolist() == ["Côte", "Chad"]
    assert frame.na_level.dropna().tolist() == frame.named.dropna().tolist() == ["Côte"]
    assert frame.date.dropna().dt.day.tolist() == frame.time.dropna().dt.day.tolist() == [2]
    assert "cannot be read" in frame.nowhere[0]
