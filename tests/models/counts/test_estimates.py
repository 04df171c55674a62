"""Poisson fits against pyfixest, and against the truth."""

import numpy as np
import pandas as pd
import pyfixest
import pytest

import tpwd_jax as tpwd
from tests.models.counts.samples import GROUPS, SLOPE, N, T, draw, table


def fit(formula, data, **options):
    return tpwd.fit(formula, data, "unit", "year", family="poisson", **options)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("absorbed", ["", "region^year"])
def test_known_groups_give_fepois(absorbed):
    data = table(level=0.5).drop(index=range(3, N * T, 17))
    data["y"] *= 0.37 * (data.unit != 4) * ((data.group != 1) | (data.year != 2003))
    data["exposure"] = np.log(data.people)
    formula = "y ~ x + offset(log(people))" + f" | {absorbed}" * bool(absorbed)
    ours = fit(formula, data, groups="group", weights="w", cluster="state")
    theirs = pyfixest.fepois(
        "y ~ x | unit + group^year" + f" + {absorbed}" * bool(absorbed),
        data.assign(y=data.y / data.people, w=data.w * data.people),
        weights="w",
        vcov={"CRV1": "state"},
        ssc=pyfixest.ssc(k_adj=False, G_adj=False),
        iwls_tol=1e-13,
        fixef_tol=1e-11,
    )
    np.testing.assert_allclose(ours.params, theirs.coef(), rtol=1e-6)
    np.testing.assert_allclose(ours.std_errors, theirs.se(), rtol=1e-6)
    assert ours.nobs == len(theirs.resid()) == len(data) - ours.left_out.rows.sum()
    assert (4,) in ours.left_out.units.tolist()


def test_zeros_that_a_regressor_separates_are_left_out():
    data = table()
    rare = data.index % 50 == 7
    data.loc[rare, "y"] = 0
    with pytest.raises(tpwd.TPWDError, match="'rare' has no finite slope"):
        fit("y ~ rare", data.assign(rare=1.0 * rare), groups="group")


def test_groups_far_apart_are_found():
    paths = np.sin(np.arange(T) + 2 * GROUPS[:, None])
    y = np.random.default_rng(0).poisson(20 * np.exp(paths))
    found = tpwd.fit_arrays(y, np.cos(np.arange(N * T) ** 2).reshape(N, T), family="poisson")
    assert (pd.crosstab(found.groups, GROUPS).to_numpy() > 0).sum() == 3


@pytest.mark.slow
def test_on_exact_groups_the_slope_is_near_the_oracles():
    errors = []
    for seed in range(12):
        y, x = draw(seed)
        ours, oracle = (tpwd.fit_arrays(y, x, family="poisson", groups=g) for g in (None, GROUPS))
        errors.append([ours.params.iloc[0] - SLOPE, oracle.params.iloc[0] - SLOPE])
    ours, oracle = np.linalg.norm(errors, axis=0)
    assert ours < 1.5 * oracle


@pytest.mark.parametrize("level", [3, -1])
@pytest.mark.slow
def test_a_factor_leaves_little_bias_even_in_sparse_counts(level):
    fits = [tpwd.fit_arrays(*draw(seed, level, True), family="poisson") for seed in range(20)]
    gaps = np.array([found.params.iloc[0] - SLOPE for found in fits])
    assert abs(gaps.mean()) < 3 * gaps.std() / np.sqrt(len(gaps))
    assert np.sum(np.abs(gaps) > 2.1 * np.array([f.std_errors.iloc[0] for f in fits])) <= 3


@pytest.mark.slow
def test_a_policy_that_builds_up_has_its_mean_effect():
    random = np.random.default_rng(0)
    since = np.arange(T) - random.integers(2, 2 * T - 2, (N, 1))
    effect = 0.1 * np.clip(since + 1, 0, 3)
    y = random.poisson(2000 * np.exp(effect + random.normal(size=(3, T))[GROUPS] / 2))
    found = tpwd.fit_arrays(y, 1.0 * (since >= 0), family="poisson")
    assert found.params.iloc[0] == pytest.approx(
        np.average(effect, weights=y * (since >= 0)), abs=0.01
    )


def test_units_of_the_outcome_and_order_of_the_rows_change_nothing():
    y, x = draw(0, level=2)
    order = np.random.default_rng(0).permutation(N)
    one = tpwd.fit_arrays(y, x, family="poisson")
    other = tpwd.fit_arrays(y[order] / 1e4, x[order], family="poisson", offset=np.arange(N) / 9)
    np.testing.assert_allclose(one.tidy(), other.tidy(), rtol=1e-6)


@pytest.mark.slow
def test_plain_poisson_on_found_groups_has_errors_from_splits():
    found = fit("y ~ x", table(), projection="ols")
    given = fit("y ~ x", table(), groups=found.groups)
    np.testing.assert_allclose(found.params, given.params)
    assert found.vcov == "split"
    assert found.split_params.notna().all().all()
    assert found.std_errors.iloc[0] >= given.std_errors.iloc[0] * (1 - 1e-9)
