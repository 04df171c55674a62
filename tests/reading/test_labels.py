import pandas as pd
import pytest

from tests.panel.samples import build, long_table
from tpwd_jax.panel import panel_from_table
from tpwd_jax.reading import labels, read_table

NAMES = {1: "Chad", 2: "Mali", 3: "Peru", 4: "Togo"}


@pytest.fixture
def frame(tmp_path):
    long_table(NAMES).to_stata(tmp_path / "a.dta", write_index=False, value_labels={"id": NAMES})
    return read_table(tmp_path / "a.dta")


def test_labels_name_units_after_rows_are_dropped_or_sorted(frame):
    part = frame[(frame.id > 1) & (frame.t > 1990)].sort_values("x").reset_index(drop=True)
    for data in (part, part.assign(y=part.y * 2), part.set_index(["id", "t"])):
        assert build(data, "y ~ 1").units.tolist() == ["Mali", "Peru", "Togo"]
    assert build(frame[["id", "t"]].assign(y=1.0), "y ~ 1").units.tolist() == [*NAMES.values()]


def test_labels_do_not_follow_new_codes(frame):
    part = frame[frame.id > 1].reset_index(drop=True)
    assert build(part.assign(id=part.id - 1)).units.tolist() == [1, 2, 3]
    assert build(frame.assign(id=frame.id.replace({3: 4, 4: 3}))).units.tolist() == [1, 2, 3, 4]
    frame["id"] = 5 - frame.id
    assert build(frame).units.tolist() == [1, 2, 3, 4]


def test_the_evidence_is_small_and_can_be_saved(tmp_path):
    frame = long_table(NAMES, range(2000))
    labels.attach_labels(frame, {"id": NAMES})
    assert len(str(frame.attrs)) < 10_000
    frame.to_parquet(tmp_path / "a.parquet")
    part = frame[frame.t > 1000]
    assert build(part).units.tolist() == [*NAMES.values()]
    assert build(part.assign(id=5 - part.id)).units.tolist() == [1, 2, 3, 4]
    pd.concat([frame, part])


@pytest.mark.parametrize("label", ["Missing", "Don't know", "-99. refused", "N/A", "Keine Angabe"])
def test_a_code_labelled_as_missing_gets_a_warning(tmp_path, label):
    frame, path = long_table().assign(z=-99), tmp_path / "a.dta"
    frame.loc[[2, 5], "x"] = -99
    own = {-99: label, -98: "Missing", 1: "Low"}
    frame.to_stata(path, value_labels={"x": own, "z": own})
    (warning,) = build(path).warnings
    assert all(part in warning for part in ("'x'", label, "2 rows", "na_values=[-99]"))
    assert panel_from_table("y ~ x", path, "id", "t", [-99]).warnings == ()


def test_ordinary_labels_do_not_say_missing():
    assert not labels.codes_for_missing(dict(enumerate(["No", "Canada", "Not missing", "None"])))
