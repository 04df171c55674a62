"""Every kind of label that a result can hold, and what a pickle needs in order to open."""

import datetime
import io
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd


def indexes():
    """`stored/labels_2.pickle` holds these: add none here, and change none."""
    days = pd.to_datetime(["2021-03-27", "2021-10-31", None]).as_unit("s")
    quarters = pd.PeriodIndex(["1999Q4", "2000Q1", None], freq="Q-MAR")
    east = datetime.timezone(datetime.timedelta(hours=5, minutes=30))
    kinds = {
        "range": pd.RangeIndex(3, 9, 2),
        "whole": pd.Index(np.array([3, 1, 2], dtype=np.uint8)),
        "fractions": pd.Index([0.5, np.nan]),
        "flags": pd.Index([True, False]),
        "text": pd.Index(["Côte", "NA", ""]),
        "no text": pd.Index(["a"])[:0],
        "text as objects": pd.Index(["a", None], dtype=object),
        "nullable text": pd.Index(["a", None], dtype="string"),
        "nullable whole": pd.Index([2**62 + 1, None], dtype="Int64"),
        "nullable fractions": pd.Index([0.5, None], dtype="Float32"),
        "nullable flags": pd.Index([True, None], dtype="boolean"),
        "categories": pd.CategoricalIndex(["b", None, "c"], ["c", "b", "a"], ordered=True),
        "categories of periods": pd.CategoricalIndex(quarters),
        "dates": days,
        "month ends": pd.date_range("2001-01-31", periods=3, freq="ME", unit="ms"),
        "named zone": days.tz_localize("UTC").tz_convert("Europe/Paris"),
        "utc": days.tz_localize("UTC"),
        "offset": days.tz_localize(east),
        "durations": pd.timedelta_range("1D", periods=3, unit="s"),
        "periods": quarters,
        "weeks": pd.period_range("2001-01-01", periods=3, freq="W-WED"),
        "intervals": pd.IntervalIndex.from_breaks([1990, 1995, 2000], closed="left"),
        "pairs": pd.Index([("a", 1), ("b", quarters[0])], tupleize_cols=False),
        "mixed": pd.Index([1, "1", *scalars()], dtype=object),
    }
    levels = [kinds["text"], kinds["named zone"], quarters, kinds["categories"]]
    several = pd.MultiIndex.from_arrays(levels, names=["unit", None, 3, ("a", "b")])
    return {kind: index.rename(kind) for kind, index in kinds.items()} | {"several": several}


def scalars():
    """As the ids of the units in `left_out`."""
    repeated_hour = pd.Timestamp("2021-10-31 01:30", tz="UTC").tz_convert("Europe/Paris")
    return (
        pd.Timestamp("2001-07-31 12:00:00.000000001"),
        repeated_hour,
        repeated_hour.to_pydatetime(),
        pd.Timedelta(days=3),
        pd.Period("2001-07", "M"),
        pd.Interval(pd.Timestamp("2001"), pd.Timestamp("2002")),
        pd.NA,
        pd.NaT,
        datetime.date(1500, 1, 1),
        Decimal("1.10"),
    )


def foreign_names(stored):
    """The classes and functions that a pickle names, other than NumPy's."""
    names = set()

    class Listing(pickle.Unpickler):
        def find_class(self, module, name):
            if module.partition(".")[0] != "numpy":
                names.add(f"{module}.{name}")
            return super().find_class(module, name)

    Listing(io.BytesIO(stored)).load()
    return names
