import re

import pandas
import pytest

from tests.panel.samples import assert_same_numbers, build, long_table
from tpwd_jax.errors import TPWDError
from tpwd_jax.reading import read_table

LONG = long_table()
WIDE = LONG.pivot(index="id", columns="t", values="y")


@pytest.mark.parametrize("title", ["", '"Source","A survey",\n\n"Updated","2025-01-28",\n\n'])
@pytest.mark.parametrize(
    "frame",
    [
        WIDE,
        WIDE.add_prefix("y"),
        WIDE.add_suffix("Q1"),
        WIDE.add_suffix("-12-31"),
        WIDE.set_axis([1, 2, 3, 4], axis=1),
        WIDE.set_axis(["y1", "y2", "y3", "y4"], axis=1),
        WIDE.T,
    ],
    ids=lambda frame: str(frame.columns[0]),
)
def test_the_way_to_reshape_a_wide_table_works(tmp_path, title, frame):
    path = tmp_path / "wide.csv"
    path.write_text(title + frame.to_csv())
    with pytest.raises(TPWDError, match="seems to be wide") as caught:
        build(path)
    way = re.search(r"(frame\.melt|pandas\.wide_to_long)\(.*?\)", str(caught.value))[0]
    reshaped = eval(way, {"frame": read_table(path), "pandas": pandas})
    assert_same_numbers(build(reshaped, "y ~ lag(y)"), build(LONG, "y ~ lag(y)"))


def test_a_long_table_with_numbered_columns_is_not_called_wide(tmp_path):
    frame = LONG.assign(x1=1.5, x2=2.5, yr1990=1, yr1995=0).rename(columns={"t": "wave"})
    with pytest.raises(TPWDError, match=r"no column 't'\. Its columns"):
        build(frame)
    LONG.assign(y=1960, x=1985).to_csv(tmp_path / "long.csv", index=False)
    assert read_table(tmp_path / "long.csv").columns.tolist() == ["id", "t", "y", "x"]
