import copy
import pickle
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal

import tpwd_jax as tpwd
from tests import naive
from tests.report.labels import foreign_names
from tpwd_jax.report import storage

# Each format's file is `pickle.dumps(fitted())`, written when the format came in. Never rewrite it.
STORED = Path(__file__).parent / "stored"
DRAWN = tpwd.simulate(24, 8, 3, slope=[1.0, -0.5], paths="random")


def table():
    frame = DRAWN.to_frame()
    return frame.assign(unit=frame["unit"].map("unit {:02}".format))


@cache
def fitted():
    return tpwd.fit("y ~ center(x1) + x2", table(), "unit", "time", n_groups=3)


def test_a_result_survives_pickling_and_copying():
    result = fitted()
    for twin in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert str(twin.summary()) == str(result.summary())
        assert_series_equal(twin.groups, result.groups)
        assert_frame_equal(twin.threshold_path(), result.threshold_path())


def test_a_pickle_names_only_numpy_and_the_result_class():
    assert foreign_names(pickle.dumps(fitted())) == {"tpwd_jax.models.gfe.result.Result"}


@pytest.mark.parametrize("version", range(1, storage.FORMAT_VERSION + 1))
def test_every_stored_format_opens_whole(version):
    result = pickle.loads((STORED / f"format_{version}.pickle").read_bytes())
    for name in dir(tpwd.Result):
        if not name.startswith("_"):
            getattr(result, name)
    beta, cov, *_ = naive.dummy_regression(DRAWN.y, DRAWN.x, DRAWN.groups)
    assert_allclose(result.params, beta)
    assert_allclose(result.cov, cov)
    assert_array_equal(result.group_probabilities.idxmax(axis=1), result.groups)
    assert "unit 01" in str(result.summary())
    assert_series_equal(result.predict(table()), result.groups)
    assert_allclose(result.threshold_path().iloc[-3][list(result.params.index)], beta)


def test_a_stored_soft_fit_with_splits_opens_whole():
    """The file holds `fitted()` with `refine="soft"` and `splits=2`."""
    result = pickle.loads((STORED / "soft_2.pickle").read_bytes())
    assert (result.vcov, result.split_params.shape) == ("split", (4, 2))
    assert (result.std_errors >= result.known_groups_std_errors).all()
    assert result.group_stability.between(0, 1).all()
    assert_array_equal(result.group_probabilities.idxmax(axis=1), result.groups)
    assert "The slope is the mixture's" in str(result.summary())


def test_a_newer_format_asks_for_an_upgrade():
    with pytest.raises(tpwd.TPWDError, match="Upgrade"):
        storage.restore({"format_version": storage.FORMAT_VERSION + 1})


@pytest.mark.parametrize("kind", ["left_out", "of a later version"])
def test_a_newer_field_or_record_asks_for_an_upgrade(kind):
    record = {"__kind__": kind, "reason": "y is missing", "rows": 1, "later": 2}
    with pytest.raises(tpwd.TPWDError, match="Upgrade"):
        storage.restore({"format_version": storage.FORMAT_VERSION, "solution": record})


def test_a_record_of_ours_that_is_not_listed_is_refused():
    @dataclass
    class Unlisted:
        __module__ = "tpwd_jax.inference"

    with pytest.raises(TypeError, match="Unlisted"):
        storage.store((1, [Unlisted()]))
