"""A few seeded cells against the published figures."""

from functools import partial

import pandas as pd
import pytest

from tpwd_jax import TPWDError
from tpwd_jax.comparators import post_spectral
from tpwd_jax.montecarlo import columns, replicate, run, simulate
from tpwd_jax.montecarlo.replication import published_figures

CELL = {"n_groups": 3, "n_units": 90, "n_periods": 7}


@pytest.mark.parametrize(
    ("table", "estimators"),
    [
        (1, ["tpwd", "gfe_3", "oracle"]),
        (2, ["tpwd"]),
        (3, ["tpwd", "tpwd_iterated", "nnr", "oracle"]),
        (4, ["tpwd_iterated"]),
    ],
)
@pytest.mark.slow
def test_a_cell_agrees_with_the_paper(table, estimators, tmp_path_factory):
    out = tmp_path_factory.getbasetemp() / "tables"  # shared, as tables 2 and 4 reuse the fits
    figures = replicate(table, 60, estimators=estimators, out=out, **CELL)
    assert figures["estimator"].unique().tolist() == estimators
    assert figures[["value", "std_error", "published"]].notna().all(axis=None)
    assert not figures["differs"].any(), figures.to_string()


def test_the_linkage_tables_average_column_is_flagged():
    figures = replicate("linkage", 20, estimators="average", **CELL).set_index("metric")
    assert figures.loc["n_groups", "published"] == 14.833
    assert figures.loc["n_groups", "differs"]


def test_the_published_post_spectral_figure_is_that_without_cross_fitting():
    def estimator(draw, seed, cross_fit):
        return post_spectral(draw.y, None, 3, seed, cross_fit=cross_fit)

    variants = {str(flag): partial(estimator, cross_fit=flag) for flag in (False, True)}
    study = run({"pure": partial(simulate, 90, 20, 3, slope=None)}, variants, 60)
    figures = study.summary().query("metric == 'rmse_alpha'").set_index("estimator")
    gaps = (figures["value"] - 0.088) / figures["std_error"]
    assert abs(gaps["False"]) < 3 < -gaps["True"]


def test_the_published_figures_are_the_papers(published_csv):
    expected = pd.read_csv(published_csv, dtype={"table": str})
    assert set(published_figures().itertuples(index=False)) == set(expected.itertuples(index=False))


def test_every_published_column_has_an_estimator():
    published = published_figures().groupby("table")["estimator"].agg(set)
    assert published["1"] == set(columns.WITHOUT_REGRESSOR) > published["2"]
    assert published["3"] == set(columns.WITH_REGRESSOR) > published["4"]
    assert published["linkage"] == set(columns.LINKAGES)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"table": 5}, "1, 2, 3, 4, linkage"),
        ({"table": 1, "estimators": "gfe3"}, "Did you mean 'gfe_3'"),
        ({"table": 4, "estimators": "nnr"}, "not on offer"),
        ({"table": 1, "n_periods": [7, 8]}, "7, 10, 20, 40"),
    ],
)
def test_what_the_tables_lack_is_refused(arguments, message):
    with pytest.raises(TPWDError, match=message):
        replicate(**arguments)
