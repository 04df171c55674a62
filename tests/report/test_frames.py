import numpy as np
import pytest
from numpy.testing import assert_allclose

import tpwd_jax as tpwd
from tests import naive, points
from tests.warned import may_warn

DRAWN = tpwd.simulate(24, 8, 3, slope=[1.0, -0.5])
Y, X, SLOPES = DRAWN.y, DRAWN.x, ["x0", "x1"]
BARE = tpwd.simulate(90, 20, 3, slope=None).y


@pytest.mark.parametrize("effects", ["group_time", "group_time+unit", "group"])
@may_warn(
    "Most units are alone",
    "N is large for T",
    "No standard error",
    "The groups are poorly",
    "The groups only absorb",
    "The slope is unidentified",
    "The slope moves",
)
@pytest.mark.slow
def test_threshold_path_equals_a_fit_at_each_cut(effects):
    y = np.where(np.random.default_rng(0).random(Y.shape) < 0.1, np.nan, Y)
    options = {"first_step": DRAWN.beta, "iterations": 1, "effects": effects}
    path = points.fit_arrays(y, X, **options).threshold_path()
    assert list(path["n_groups"]) == list(range(24, 0, -1))
    assert path.loc[0, [*SLOPES, "ssr", "bic"]].isna().all() == (effects != "group")
    for _, row in path[1:].iterrows():
        fit = points.fit_arrays(y, X, threshold=row["threshold"], **options)
        assert fit.n_groups == row["n_groups"]
        assert_allclose(row[[*SLOPES, "ssr"]], [*fit.params, np.nansum(fit.resids**2)], rtol=1e-8)


def test_bic_of_the_path_without_regressors():
    path = points.fit_arrays(BARE).threshold_path()
    pooled = np.sum((BARE - BARE.mean(0)) ** 2)
    assert_allclose(
        path.iloc[-1][["ssr", "bic"]], [pooled, 1800 * np.log(pooled / 1800) + 21 * np.log(90)]
    )


@pytest.mark.parametrize("tuning", ["paper", "auto"])
@pytest.mark.slow
@may_warn("The groups only absorb", "The slope moves")
def test_psi_path_equals_a_fit_at_each_psi(tuning):
    path = points.fit_arrays(Y, X, tuning=tuning).psi_path([0.02, 0.11, 5.0])
    assert list(path["rank"])[::2] == [8, 0]
    for _, row in path.iterrows():
        fit = points.fit_arrays(Y, X, tuning=tuning, psi=row["psi"])
        assert fit.n_groups == row["n_groups"]
        assert_allclose([row[term] for term in SLOPES], fit.params)
        assert_allclose(row["first_step(x1)"], fit.first_step_params["x1"])
    if tuning == "paper":
        expected = naive.finite_difference(
            lambda p: naive.soft_impute_slope(Y, X, p), 0.11, 1, 1e-5
        )
        assert_allclose(path.loc[1, "d_first_step(x0)"], expected[0], rtol=1e-5)


@may_warn("The groups only absorb", "The slope moves")
def test_the_surface_equals_one_round_at_each_point():
    surface = points.fit_arrays(Y, X, tuning="paper").tuning_surface([0.02, 0.11, 5.0], [0.2, 0.4])
    assert len(surface) == 6
    for _, row in surface.iterrows():
        point = {"psi": row["psi"], "threshold": row["threshold"]}
        fit = points.fit_arrays(Y, X, tuning="paper", iterations=1, **point)
        assert_allclose(row[["n_groups", *SLOPES]], [fit.n_groups, *fit.params])


def test_a_term_named_like_a_column_does_not_replace_it():
    table = DRAWN.to_frame().rename(columns={"x1": "threshold"})
    result = points.fit("y ~ threshold + x2", table, "unit", "time")
    last = result.history.iloc[-1]
    assert (last["threshold"], last["slope(threshold)"]) == (
        result.threshold,
        result.params.iloc[0],
    )


def test_bad_grids_are_refused():
    result = points.fit_arrays(Y, X)
    for call, message in [
        (lambda: result.psi_path([]), "empty"),
        (lambda: result.psi_path([0.1, -1]), "above 0"),
        (lambda: result.threshold_path([25]), "from 1 to 24"),
        (lambda: points.fit_arrays(BARE).psi_path([0.1]), "has none"),
    ]:
        with pytest.raises(tpwd.TPWDError, match=message):
            call()
