import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tpwd_jax as tpwd
from tests.models.network.samples import dummy_regression, finds_the_groups, fit, network
from tests.warned import may_warn
from tpwd_jax.models.network import projection, search
from tpwd_jax.models.network.options import NetworkOptions

TABLE = network()
I, J = TABLE["i"], TABLE["j"]  # noqa: E741


def with_flows(where, value):
    return TABLE.assign(y=TABLE["y"].mask(where, value))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (with_flows((I == 3) & (J == 5), -2), r"negative \(-2\) at i.*3.*j.*5"),
        (pd.concat([TABLE, TABLE[(I == 3) & (J == 5)]]), "Duplicate.*sender-receiver.*3.*5"),
        (TABLE.assign(z=np.sin(I) + np.cos(J)), "sender and receiver effects absorb 'z'"),
        (TABLE.assign(z=2 * TABLE["x"] + I), "together with 'x', absorb 'z'"),
        (TABLE.assign(z=1.0), "absorb 'z'"),
        (TABLE.assign(z=(TABLE["g"] == 1) * TABLE["h"]), "block effects.*absorb 'z'"),
        (TABLE.assign(y=0), "Every flow in 'y' is zero"),
        (TABLE[I == 3], "1 sender"),
        (TABLE.assign(j=J.mask(J == 5)), "'j'"),
        (with_flows((I == 3) & (J == 5), np.inf), "inf"),
    ],
)
def test_a_bad_table_is_refused_by_name(table, message):
    with pytest.raises(tpwd.TPWDError, match=message):
        fit(table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_groups": (1, 3)}, "one group on both sides"),
        ({"n_groups": 0}, "n_groups"),
        ({"n_groups": (2, 2, 2)}, "n_groups"),
        ({"n_groups": 50}, "too few for 50 groups"),
        ({"vcov": "hetero"}, "vcov.*'robust'"),
        ({"n_group": 2}, "Unknown option.*n_groups"),
        ({"formula": "y ~ lag(x)"}, "lag"),
    ],
)
def test_a_bad_option_is_refused_by_name(options, message):
    with pytest.raises(tpwd.TPWDError, match=message):
        fit(TABLE, **options)


def test_the_logarithm_of_a_zero_distance_names_the_pair():
    table = TABLE.assign(dist=np.where((I == 3) & (J == 5), 0, 1 + TABLE["z"]))
    with pytest.raises(tpwd.TPWDError, match=r"log\(dist\).*not finite.*3.*5.*dist is 0"):
        fit(table, "y ~ x + log(dist)")


def test_a_logged_outcome_is_doubted():
    with pytest.warns(tpwd.TPWDWarning, match="is a logarithm"):
        fit(TABLE, "log(1 + y) ~ x + z", n_groups=1)


def test_both_sides_must_be_named_and_differ():
    with pytest.raises(tpwd.TPWDError, match="Name the receiver column"):
        tpwd.fit_network("y ~ x", TABLE, "i")
    with pytest.raises(tpwd.TPWDError, match="must differ"):
        tpwd.fit_network("y ~ x", TABLE, "i", "i")


def check_left_out(table, lost, reason, terms=("x", "z"), blocks=False):
    """The fit is that without the `lost` rows, and owns up to them."""
    with pytest.warns(tpwd.TPWDWarning, match=reason):
        result = fit(table, n_groups=None if blocks else 1)
    assert result.fitted_values.isna().equals(lost)
    assert result.left_out["rows"].sum() == lost.sum()
    assert reason in " ".join(str(result.summary()).split())
    assert result.converged
    kept = table[~lost]
    columns = dummy_regression(kept, terms, blocks)
    assert_allclose(result.params, columns.params.iloc[: len(terms)], atol=1e-7)
    return result


def test_units_without_a_flow_are_left_out():
    lost = (I == 3) | (J == 5)
    result = check_left_out(with_flows(lost, 0), lost, "flows are zero")
    assert result.left_out["units"].tolist() == [(3,), (5,)]
    assert 3 not in result.sender_groups


def test_a_block_without_a_flow_is_left_out_and_has_an_effect_of_zero():
    lost = (TABLE["g"] == 1) & (TABLE["h"] == 1)
    result = check_left_out(with_flows(lost, 0), lost, "block's flows are zero", blocks=True)
    assert finds_the_groups(result, TABLE)
    assert result.block_effects.loc[result.sender_groups[1], result.receiver_groups[41]] == 0


def test_a_dummy_that_separates_zeros_is_omitted_with_them():
    lost = (I + J) % 17 == 0
    result = check_left_out(with_flows(lost, 0).assign(z=1.0 * lost), lost, "separate", ["x"])
    assert "No slope for 'z'" in result.warnings[-1]


def test_separation_by_a_regressor_together_with_the_effects():
    lost = (I + J) % 17 == 0
    table = with_flows(lost | ((I + J) % 17 == 1), 0)
    check_left_out(table.assign(z=TABLE["x"] + np.sin(I) - lost), lost, "separate", ["x"])


@may_warn("The network falls")
def test_separation_by_the_effects_alone():
    # Two parts, with zeros one way between them and no rows the other way.
    table = with_flows((I < 20) & (J >= 20), 0)[~((I >= 20) & (J < 20))]
    check_left_out(table, table["y"] == 0, "separate")


def test_a_regressor_with_both_signs_on_the_zeros_separates_nothing():
    zeros = (I + J) % 17 == 0
    table = with_flows(zeros, 0).assign(z=zeros * np.where(I % 2, 1.0, -1.0))
    result = fit(table, n_groups=1)
    assert result.left_out.empty
    assert_allclose(result.params, dummy_regression(table, blocks=False).params.iloc[:2], atol=1e-7)


def test_missing_values_are_counted():
    result = fit(with_flows(I + J == 9, -99), na_values=-99)
    assert result.nobs == (I + J != 9).sum()
    assert result.left_out["rows"].tolist() == [(I + J == 9).sum()]


def test_a_fit_that_does_not_converge_says_so(monkeypatch):
    whole = projection.fit_poisson
    monkeypatch.setattr(projection, "fit_poisson", lambda *a: whole(*a)._replace(converged=False))
    with pytest.warns(tpwd.TPWDWarning, match="Poisson fit did not converge"):
        assert not fit(TABLE).converged


def test_a_search_that_does_not_settle_says_so(monkeypatch):
    monkeypatch.setattr(search, "MOST_ROUNDS", 1)
    with pytest.warns(tpwd.TPWDWarning, match="groups did not converge"):
        assert not fit(TABLE).converged


@may_warn("[0-9]+ pairs left out")
def test_groups_that_the_flows_cannot_tell_apart_are_doubted():
    with pytest.warns(tpwd.TPWDWarning, match="poorly separated"):
        fit(network(count=0.1), n_groups=(3, 2))
    assert not fit(TABLE).warnings


def test_flows_that_are_nearly_all_zero_are_too_thin_to_show_blocks():
    with pytest.warns(tpwd.TPWDWarning) as caught:
        fit(network(count=0.05))
    assert any("too thin to show blocks" in str(warning.message) for warning in caught)


def test_auto_is_the_usual_number_of_splits():
    assert NetworkOptions(splits="auto") == NetworkOptions()
