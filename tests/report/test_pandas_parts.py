import datetime
import pickle
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_index_equal, assert_series_equal

from tests.report.labels import foreign_names, indexes, scalars
from tpwd_jax.panel import LeftOut
from tpwd_jax.report import storage

pytestmark = pytest.mark.filterwarnings("error")

# `pickle.dumps(storage.store(indexes()))`, written under pandas 3 with pyarrow. Never rewrite it.
STORED = Path(__file__).parent / "stored" / "labels_2.pickle"
INDEXES = indexes()


def reopened(value):
    stored = pickle.dumps(storage.store(value))
    assert foreign_names(stored) <= {"datetime.date", "decimal.Decimal"}
    return storage.restore(pickle.loads(stored))


@pytest.mark.parametrize("kind", INDEXES)
def test_an_index_comes_back_as_it_was(kind):
    index = INDEXES[kind]
    for twin in (reopened(index), storage.restore(pickle.loads(STORED.read_bytes()))[kind]):
        assert_index_equal(twin, index, exact=True)
        assert getattr(twin, "freq", None) == getattr(index, "freq", None)


def test_the_units_left_out_keep_their_types_and_zones():
    twin = reopened(LeftOut("y is missing", 3, scalars()))
    assert list(map(type, twin.units)) == list(map(type, scalars()))
    assert list(map(str, twin.units)) == list(map(str, scalars()))


@pytest.mark.parametrize(
    ("values", "dtype"),
    [
        ([2**62 + 1, None], "int64"),
        ([True, None], "bool"),
        (["a", None], "large_string"),
        ([datetime.date(2001, 7, 31), None], "date32"),
        ([pd.Timestamp("2001-07-31", tz="Asia/Tokyo"), None], "timestamp[us, tz=Asia/Tokyo]"),
    ],
)
def test_arrow_labels_are_stored_without_arrow(values, dtype):
    pytest.importorskip("pyarrow")
    index = pd.Index(values, dtype=f"{dtype}[pyarrow]")
    assert_index_equal(reopened(index), index)


def test_a_zone_from_dateutil_comes_back_by_its_name():
    days = pd.date_range("2021-03-27", periods=3, tz="dateutil/Europe/Paris")
    assert list(map(str, reopened(days))) == list(map(str, days))


def test_a_calendar_with_holidays_keeps_its_days():
    days = pd.bdate_range("2021-12-23", periods=4, freq="C", holidays=["2021-12-24"])
    assert reopened(days).tolist() == days.tolist()


def test_frames_series_and_containers_are_stored_too():
    flat = [index for index in INDEXES.values() if len(index) and index.nlevels == 1]
    columns = {index.name: pd.Series(index[:2], dtype=index.dtype) for index in flat}
    frame = pd.DataFrame(columns).set_axis(["same", "same"])
    assert_frame_equal(reopened(frame), frame)
    assert_frame_equal(reopened(frame.iloc[:, :0]), frame.iloc[:, :0])
    assert_series_equal(reopened(frame["text as objects"]), frame["text as objects"])
    period = pd.Period("2001Q1")
    learned = {"C(q)": {"levels": [period], period: {period}}, "__kind__": frozenset("a")}
    assert reopened(learned) == learned
    assert type(reopened(jnp.asarray(np.ones(2)))) is np.ndarray
