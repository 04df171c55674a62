import bz2
import gzip

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from tests.panel.samples import assert_same_numbers, assert_same_panel, build, long_table
from tpwd_jax.device import memory
from tpwd_jax.errors import TPWDError, TPWDWarning
from tpwd_jax.reading import read_table
from tpwd_jax.reading.excel import UNCOMPUTED

FRAME = long_table(("Côte d'Ivoire", "Korea, Rep.", "NA", "São Tomé"))
FRAME.loc[6, "y"] = np.nan
CSV = FRAME.to_csv(index=False, lineterminator="\n")
EUROPEAN = FRAME.to_csv(index=False, sep=";", decimal=",", lineterminator="\n")
GROUPED = FRAME.assign(x=FRAME.x.map("{:,.2f}".format))


@pytest.fixture
def saved(tmp_path):
    def save(content, name="panel.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


ORDINARY = {
    "clean": CSV,
    "bom": CSV.encode("utf-8-sig"),
    "utf-16": FRAME.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf-16 without a mark": CSV.encode("utf-16-be"),
    "utf-32": CSV.encode("utf-32"),
    "cp1252": CSV.encode("cp1252"),
    "gzip": gzip.compress(CSV.encode()),
    **{f"bzip2 -{level}": bz2.compress(CSV.encode(), level) for level in (1, 5, 9)},
    "row names": "".join(
        (f'"{number}" ' if number else "") + line + "\n"
        for number, line in enumerate(FRAME.to_csv(index=False, sep=" ", na_rep="NA").splitlines())
    ),
    "row names and commas": FRAME.to_csv().removeprefix(","),
    **{
        f"{mark} for missing": FRAME.to_csv(index=False, na_rep=mark)
        for mark in (":", ": c", "n/a", "N/A", "n.a.", "NULL", "null", "--", "...", "\\N")
    },
    "a source line": CSV + "Source: World Bank, 2020\n",
    "padded notes": CSV
    + ",,,\n,,,\nData from a survey,,,\nLast updated,2025-01-28,,\n"
    + ",,,\n" * 600,
    "prose": CSV + "Figures are rounded, revised, deflated, and so on, and so forth\n",
    "years in a note": CSV + "Note: estimates for 1990, 1995, 2000, 2005\n",
    "a legend": EUROPEAN + "\nSpecial value\n:;not available\n1;provisional\n* revised\n",
    "a note of two lines": CSV + '\n"Income, trade, growth, and prices\nare rounded"\n',
    "windows lines": CSV.replace("\n", "\r\n"),
    "mac lines": CSV.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "semicolons and points": FRAME.to_csv(index=False, sep=";"),
    "thousands": GROUPED.to_csv(index=False),
    "european thousands": GROUPED.assign(
        x=GROUPED.x.str.translate(str.maketrans(",.", ".,"))
    ).to_csv(index=False, sep=";", decimal=","),
    "excel's hint": "sep=;\n" + EUROPEAN,
    "title": "Growth, 1990-2005\n\n" + CSV,
    "padded title": "Growth;;;\nSource: survey;2020;;\n;;;\n" + EUROPEAN,
    "title with commas": "Income, growth, trade, and all that\n" + CSV,
    "years in the title": "Growth,1990,2005\n" + CSV,
    "comments": "# one, two, three, four\n# five\n" + CSV,
    "empty rows": "\n" + CSV.replace("\nNA", "\n\n,,,\n  \nNA") + ",,,\n\n",
    "trailing delimiters": CSV.replace("\n", ",\n"),
    "trailing delimiter in the header": CSV.replace("\n", ",\n", 1),
    "padding": FRAME.to_csv(index=False, sep="|").replace("|", " | "),
    "spaces": FRAME.to_csv(index=False, sep=" ", na_rep="NA"),
    "row numbers": FRAME.to_csv(),
    "repeated header": CSV.replace("\nNA", "\nid,t,y,x\nNA", 1),
    "markers": FRAME.to_csv(index=False, na_rep=".."),
    "unused lists": FRAME.assign(tags="a;b;c;d").to_csv(index=False),
    "aligned with spaces": "".join(
        f"  {line.replace('|', '   ')} \n"
        for line in FRAME.assign(id='"' + FRAME.id + '"')
        .to_csv(index=False, sep="|", na_rep=".", quotechar="~")
        .splitlines()
    ),
    "a very long cell": FRAME.assign(a=["word " * 30_000] + [""] * 15).to_csv(index=False),
    "a cell of many lines": FRAME.assign(a=["Some words, and more.\n" * 9000] + [""] * 15)
    .iloc[:, [0, 1, 4, 2, 3]]
    .to_csv(index=False),
    "paragraphs in a cell": FRAME.assign(
        a=["One, two, three, four, five, six.\nSeven.\n\nEight"] * 16
    )
    .iloc[:, [0, 4, 1, 2, 3]]
    .to_csv(index=False),
    "quotes escaped by R": FRAME.assign(a=['12" pipe', 'say "a", or \\b', "", '"'] * 4)
    .to_csv(index=False)
    .replace('""""', '"~"')
    .replace('""', '\\"')
    .replace("~", '\\"'),
    "a backslash before the closing quote": FRAME.assign(a="C:\\a, b\\", b="c, d").to_csv(),
    "names in capitals": FRAME.rename(columns=str.upper).to_csv(index=False),
    "unused oddities": FRAME.assign(a=["1,234", "x\ny", "inf", ""] * 4, b="1,5").to_csv(),
}


@pytest.mark.parametrize("form", ORDINARY)
def test_an_ordinary_file_gives_the_clean_result(saved, form):
    path = saved(ORDINARY[form])
    assert_same_panel(build(path), build(FRAME))
    assert_same_panel(build(read_table(str(path))), build(FRAME))


@pytest.mark.parametrize("ids", [("01", "1", "NA"), ("1.1", "1.10", "2"), (-1, 2, 2**60 + 1)])
def test_ids_survive(saved, ids):
    assert build(saved(long_table(ids).to_csv(index=False))).units.tolist() == list(ids)


@pytest.mark.parametrize(
    ("encoding", "ids"),
    [
        ("cp1252", ("España", "Türkiye", "Österreich")),
        ("cp1251", ("Москва", "Новосибирск", "Ярославль")),
        ("cp1250", ("Kraków", "Wrocław", "Łódź")),
    ],
)
def test_a_guessed_code_page_is_reported(saved, encoding, ids):
    path = saved(long_table(ids).to_csv(index=False).encode(encoding))
    (warning,) = build(path).warnings
    assert "--encoding" in warning
    assert build(path).units.tolist() == sorted(ids)
    assert build(read_table(path, encoding=encoding)).warnings == ()


@pytest.mark.parametrize(("sep", "mark", "other"), [(";", ".", ","), (",", ",", ".")])
def test_an_ambiguous_number_names_the_flag_that_settles_it(saved, sep, mark, other):
    frame = long_table().assign(y=range(12), x=f"1{mark}234")
    path = saved(frame.to_csv(index=False, sep=sep))
    assert build(path, "y ~ 1").y.shape == (3, 4)
    with pytest.raises(TPWDError, match=r"ambiguous.*--decimal \(decimal="):
        build(path)
    assert build(read_table(path, decimal=mark)).x[0, 0, 1] == 1.234
    assert build(read_table(path, decimal=other)).x[0, 0, 1] == 1234


@pytest.mark.parametrize("decimal", [".", ","])
def test_a_long_file_is_read_like_a_short_one(saved, monkeypatch, decimal):
    monkeypatch.setattr("tpwd_jax.reading.rows._BLOCK", 4)
    monkeypatch.setattr("tpwd_jax.reading.rows.TAIL_ROWS", 3)
    frame = long_table(("1", "2", "3", "03")).assign(y=np.random.default_rng(0).normal(size=16))
    text = frame.to_csv(index=False, sep=";", decimal=decimal, lineterminator="\n")
    assert build(saved(text + ";;;\n")).units.tolist() == ["03", "1", "2", "3"]
    assert_same_numbers(build(saved(text)), build(frame))
    assert_same_numbers(build(saved(text + "\nSource: a survey\n")), build(frame))
    assert np.isnan(read_table(saved(f"{text}4;1990;:;1\n")).y.iloc[-1])
    grouped = "1.234" if decimal == "," else "1,234"
    assert read_table(saved(f"{text}4;1990;0;{grouped}\n")).x.iloc[-1] == 1234
    with pytest.raises(TPWDError, match="'x' holds 'oops' at id '4', t 1990"):
        build(saved(f"{text}4;1990;0;oops\n"))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("id,t,y,x\n", {}, "no rows"),
        (CSV.split("\n", 1)[1], {}, "no header.*--header-row"),
        (CSV + "Peru,1990,3\n", {}, "Line 18 .* has 3 cells"),
        (CSV + "Peru,1990\n", {}, "Line 18 .* has 2 cells"),
        (CSV + "São T", {}, "Line 18 .* has 1 cell"),
        (CSV + "Peru;1990;3;5\n", {}, "Line 18 .* has 1 cell"),
        (CSV + '"Peru,1990,3,5\n', {}, "Line 18 .* has 1 cell"),
        (CSV + "\nPeru,1990,3\nSource: a survey\n", {}, "Line 19 .* has 3 cells"),
        (CSV + "\nTotal,,3,5\n", {}, "period is missing.*row 17 seems to be a row of totals"),
        (CSV + "Grand total,all,3,5\n", {}, "row 17 seems to be a row of totals"),
        (CSV + ",,3,5\n", {}, "row 17 seems to be a row of totals"),
        (CSV.replace("\nNA", "\nAsia Total,,3,5\nNA", 1), {}, "row 9 seems to be a row of totals"),
        (CSV + "Total,3,5\n", {}, "Line 18 .* seems to be a row of totals"),
        (CSV.replace("x\n", "x\n,,%,USD\n", 1), {}, "row 1 seems to be a row of units"),
        (CSV.replace("x\n", "x\nname,year,%,t\n", 1), {}, "row 1 seems to be a row of units"),
        (CSV.replace("x\n", "x\n%,USD\n", 1), {}, "Line 2 .* seems to be a row of units"),
        (CSV + "Peru,1990,(3),5\n", {}, "brackets mark a negative number only"),
        (CSV.replace(",0.1257,", ',0.1257,"').replace('"Korea, Rep."', "K"), {}, "quotation mark"),
        (CSV + "\nPeru,1990,no,data\n", {}, "'y' holds 'no'"),
        (CSV.replace("\nNA", "\nSource: a survey\nNA", 1), {}, "Line 10 .* has 1 cell"),
        (CSV.replace(",x\n", "\n"), {}, "has 4 cells, but the header on line 1 has 3"),
        (CSV, {"na_values": [None]}, "na_values holds"),
        (CSV, {"na_values": {"xx": 1}}, "does not have. Did you mean 'x'"),
        (CSV + "Peru,1990,3,5,7\n", {}, "Line 18 .* has 5 cells"),
        (CSV.replace("NA,1995", '"NA,1995'), {}, "quotation mark on line 11"),
        (CSV + "Peru,1990,1\x005,3\n", {}, "NULL byte"),
        (CSV.encode("cp1252"), {"encoding": "utf-8"}, "not in utf-8.*--encoding"),
        (EUROPEAN.replace(";", ":"), {}, "--delimiter"),
        (CSV, {"encoding": "ascii"}, "not in ascii.*--encoding"),
        (CSV, {"encoding": "klingon"}, "Unknown encoding"),
        (CSV, {"delimiter": "::"}, "one character"),
        (CSV, {"decimal": ";"}, "decimal mark must be"),
        (CSV, {"header_row": 0}, "counted from 1"),
        (CSV, {"header_row": 99}, "Row 99"),
        (CSV, {"sheet": 1}, "--sheet.*does not apply"),
        (bytes(range(256)), {}, "not a text"),
        (b"PK\x03\x04 cut short", {}, "cannot be read"),
        (b"<stata_dta> cut short", {}, "cannot be read"),
        (b"PAR1 cut short", {}, "cannot be read"),
        (gzip.compress(CSV.encode())[:50], {}, "cannot be read"),
    ],
    ids=lambda value: "" if isinstance(value, dict) else repr(value)[-20:],
)
def test_a_bad_file_is_refused_by_name(saved, content, options, message):
    with pytest.raises(TPWDError, match=message):
        build(read_table(saved(content), **options))


@pytest.mark.parametrize(
    ("cells", "sep", "numbers"),
    [
        (["(1,234.50)", "2.25", "(0.5)"], ",", [-1234.5, 2.25, -0.5]),
        (["(1.234,50)", "2", "( 0,5 )"], ";", [-1234.5, 2, -0.5]),
        (["(12)", "(3)", "0"], ",", [-12, -3, 0]),
    ],
)
def test_brackets_are_negative_numbers_but_not_in_ids(saved, cells, sep, numbers):
    frame = long_table(("(1)", "(2)", "3"), (1, 2, 3)).assign(y=cells * 3, x=0)
    for data in (frame, saved(frame.to_csv(index=False, sep=sep))):
        panel = build(data, "y ~ 1")
        assert (panel.y[0].tolist(), panel.units.tolist()) == (numbers, ["(1)", "(2)", "3"])


def test_the_first_accent_may_come_late(saved):
    frame = read_table(
        saved(("id,t,y\n" + "Chad,1,2\n" * 30_000 + "México,1,2\n").encode("cp1252"))
    )
    assert (len(frame), frame.id.iloc[-1]) == (30_001, "México")


def test_an_escaped_quote_far_down_keeps_other_backslashes(saved):
    rows = "".join(f'"u{i}" {i} 1\n' for i in range(300))
    frame = read_table(saved(f'"id" "t" "y"\n{rows}"a\\b \\"c\\"" 1 2\n'))
    assert (len(frame), frame.id.iloc[-1]) == (301, 'a\\b "c"')


def test_a_first_row_without_numbers_is_not_the_header(saved):
    frame = long_table(periods=["w1", "w2", "w3"]).rename(columns={"x": "log x"})
    frame.loc[0, ["y", "log x"]] = np.nan
    path = saved(frame.to_csv(index=False, na_rep="NA"))
    assert_same_panel(build(path, "y ~ log x"), build(frame, "y ~ log x"))


def test_options_settle_what_detection_cannot(saved):
    path = saved("a:b:c:d\n" + EUROPEAN.replace(";", ":"))
    assert_same_panel(build(read_table(path, delimiter=":", header_row=2)), build(FRAME))


def test_a_wrong_path_gets_the_nearest_file(saved, tmp_path):
    saved(CSV)
    with pytest.raises(TPWDError, match=r"Did you mean 'panel\.csv'"):
        read_table(tmp_path / "pannel.csv")
    with pytest.raises(TPWDError, match="folder"):
        read_table(tmp_path)


def test_a_file_beyond_memory_is_refused_unread(saved, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 2**20)
    with pytest.raises(TPWDError, match=r"Reading panel\.csv needs about"):
        read_table(saved(bytes(2**23)))


@pytest.mark.parametrize("version", [114, 118])
def test_stata_value_labels(tmp_path, version):
    frame, path = long_table((1, 2, 3)).assign(x=[1, 2, 3] * 4), tmp_path / "panel.dta"
    repeated = {1: "Congo", 2: "Congo", 3: "Mali"}
    options = {"write_index": False, "version": version}
    frame.to_stata(path, value_labels={"id": repeated, "x": repeated}, **options)
    assert_same_panel(build(path), build(frame))
    frame.to_stata(path, value_labels={"id": {1: "Chad", 2: "Mali", 3: "Togo"}}, **options)
    assert build(path).units.tolist() == ["Chad", "Mali", "Togo"]
    assert_same_numbers(build(path), build(frame))


def test_stata_years_stay_numbers_and_its_weeks_are_even(tmp_path):
    path = tmp_path / "panel.dta"
    years = long_table(periods=pd.to_datetime(["1990", "1995", "2000", "2005"]))
    years.to_stata(path, convert_dates={"t": "ty"})
    formula = "y ~ lag(y) + x:I(t >= 2000)"
    assert_same_panel(build(path, formula), build(long_table(), formula))
    weeks = pd.to_datetime(["2000-12-16", "2000-12-23", "2001-01-01", "2001-01-08"])
    long_table(periods=weeks).to_stata(path, convert_dates={"t": "tw"})
    assert build(path).warnings == ()
    long_table(periods=weeks.delete(1).append(weeks[-1:] + pd.Timedelta(weeks=1))).to_stata(
        path, convert_dates={"t": "tw"}
    )
    assert "unevenly" in build(path).warnings[0]


@pytest.mark.parametrize("version", [114, 117])
@pytest.mark.parametrize(
    ("encoding", "ids"),
    [
        ("utf-8", ["Côte", "Türkiye", "Москва"]),
        ("cp1252", ["Côte", "Türkiye", "Šibenik"]),
        ("cp1251", ["Москва", "Тверь", "Ярославль"]),
    ],
)
def test_names_in_an_older_stata_format(tmp_path, version, encoding, ids):
    path, written = (
        tmp_path / "panel.dta",
        [name.encode(encoding).decode("latin-1") for name in ids],
    )
    labels = {"id": dict(enumerate(written))}
    for units, value_labels in ((written, None), (range(3), labels)):
        long_table(units).to_stata(path, version=version, value_labels=value_labels)
        assert build(read_table(path, encoding=encoding)).units.tolist() == ids
        if encoding == "cp1251":
            assert "--encoding" in build(path).warnings[0]
        else:
            assert (build(path).units.tolist(), build(path).warnings) == (ids, ())


def test_last_rows_of_new_words_are_data(saved):
    rows = "name,code,kind,size\nAland,AL,island,3\nBorduria,BO,state,\nDorne,DO,,\n"
    assert len(read_table(saved(rows))) == len(read_table(saved(rows.replace("3", "big")))) == 3


def test_october_survives_in_a_file(saved):
    months = ["2000.8", "2000.9", "2000.10", "2000.11"]
    panel = build(saved(long_table(periods=months).to_csv(index=False)))
    assert (panel.periods.tolist(), panel.warnings) == (months[1:], ())


def test_merged_cells_and_notes_in_a_workbook(tmp_path):
    path = tmp_path / "panel.xlsx"
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        FRAME.assign(area="all").set_index(["area", "id", "t"]).to_excel(book, startrow=2)
        sheet = book.sheets["Sheet1"]
        sheet["A1"], sheet["A21"], sheet["A23"], sheet["B23"] = "Title", "Rounded", "As of", 2020
        sheet.merge_cells("A1:E2")
        sheet.merge_cells("A21:E22")
    assert_same_panel(build(path), build(FRAME))


def test_excel(tmp_path):
    frame = long_table(("01", "1", "NA"), pd.date_range("2001", periods=4, freq="MS"))
    frame["x"] = np.arange(1001, 1013) / 1000
    path = tmp_path / "panel.xlsx"
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        pd.DataFrame({"About": ["Notes on the data"]}).to_excel(book, sheet_name="Notes")
        frame.to_excel(book, sheet_name="Data", startrow=2, startcol=1, index=False)
        book.sheets["Data"]["A1"] = "A title"
    assert build(path).units.tolist() == ["01", "1", "NA"]
    assert_same_numbers(build(path), build(frame))
    assert_array_equal(read_table(path, decimal=",").x, frame.x)

    with pd.ExcelWriter(path, mode="a", engine="openpyxl") as book:
        FRAME.to_excel(book, sheet_name="More", index=False)
    with pytest.raises(TPWDError, match=r"several sheets.*--sheet"):
        read_table(path)
    with pytest.raises(TPWDError, match="Did you mean 'More'"):
        read_table(path, sheet="more")
    for sheet in ("More", 3, "3"):
        assert_same_panel(build(read_table(path, sheet=sheet)), build(FRAME))


def test_parquet(tmp_path):
    FRAME.set_index(["id", "t"]).to_parquet(tmp_path / "panel.parquet")
    assert_same_panel(build(tmp_path / "panel.parquet"), build(FRAME))


def test_long_ids_beside_a_null_stay_apart(tmp_path):
    ids, path = [2**60 + 1, 2**60 + 2, 2**60 + 3], tmp_path / "panel.parquet"
    frame = pl.from_pandas(long_table(ids)).with_columns(
        g=pl.when(pl.col("t") > 1990).then("id"), small=pl.when(pl.col("t") > 1990).then("t")
    )
    frame.write_parquet(path)
    assert read_table(path).g.dropna().unique().tolist() == ids
    assert read_table(path).small.dtype == float
    assert read_table(path, na_values=ids[0] * 2).id.unique().tolist() == ids
    for data in (path, frame):
        assert len(build(data, "y ~ C(g)").terms) == 2


@pytest.mark.parametrize("engine", ["openpyxl", "xlsxwriter"])
def test_an_excel_formula_without_a_saved_value_is_not_data(tmp_path, engine):
    path = tmp_path / "panel.xlsx"
    frame = FRAME.assign(z=["=1+1", None, *range(len(FRAME) - 2)])
    frame.to_excel(path, index=False, engine=engine)
    assert_same_numbers(build(path), build(FRAME))
    for formula in ("y ~ z", "y ~ C(z)"):
        with pytest.raises(TPWDError, match="'z' holds a formula that Excel has yet to compute"):
            build(path, formula)


@pytest.mark.parametrize("mode", ["auto", "manual"])
def test_formulas_with_their_values_are_data(tmp_path, mode):
    path = tmp_path / "panel.xlsx"
    with pd.ExcelWriter(path, engine="xlsxwriter") as writer:
        writer.book.set_calc_mode(mode)
        FRAME.assign(given=0, array=0, zero=0).to_excel(writer, index=False)
        sheet = writer.sheets["Sheet1"]
        for row in range(16):
            sheet.write_formula(row + 1, 4, "=ROW()-2", None, row)
        sheet.write_array_formula("F2:F17", "{=D2:D17*2}")
    frame = read_table(path)
    assert (frame.given.tolist(), frame.zero.tolist()) == (list(range(16)), [0] * 16)
    assert set(frame["array"]) == {UNCOMPUTED}


def test_a_position_counts_every_sheet(tmp_path):
    path = tmp_path / "panel.xlsx"
    with pd.ExcelWriter(path, engine="xlsxwriter") as writer:
        chart = writer.book.add_chart({"type": "line"})
        chart.add_series({"values": "=Two!$C$2:$C$5"})
        writer.book.add_chartsheet("Figure").set_chart(chart)
        for rows, name in enumerate(["Two", "Three", "Four"], 2):
            FRAME[:rows].to_excel(writer, sheet_name=name, index=False)
        writer.sheets["Three"].hide()
    assert len(read_table(path, sheet=2)) == 2
    with pytest.warns(TPWDWarning, match="is 'Four', counting the hidden 'Three'"):
        assert len(read_table(path, sheet=4)) == 4
    for sheet in (1, "Figure"):
        with pytest.raises(TPWDError, match=r"'Figure' of panel\.xlsx is a chart"):
            read_table(path, sheet=sheet)
