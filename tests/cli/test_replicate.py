import pandas as pd
import pytest
from click.testing import CliRunner

from tpwd_jax import TPWDError
from tpwd_jax.cli.commands import replicate

CELL = ["--groups", "3", "--units", "90", "--periods", "7"]


def invoke(*arguments):
    return CliRunner().invoke(replicate, ["1", *CELL, "--replications", "4", *map(str, arguments)])


def test_prints_ours_beside_the_paper_and_stores_it(tmp_path):
    chosen = ["--estimator", "oracle", "--estimator", "post_spectral_10", "--out", tmp_path]
    first = invoke(*chosen)
    assert first.exit_code == 0, first.output
    row = pd.read_csv(tmp_path / "table-1.csv").iloc[0]
    assert f"{row['value']:.3f} ({row['std_error']:.4f}) [0.060]" in first.stdout
    assert "4 of 4 draws failed" in first.stdout
    assert invoke(*chosen).stdout == first.stdout
    assert isinstance(invoke(*chosen, "--seed", 1).exception, TPWDError)


@pytest.mark.slow
def test_our_estimator_is_a_column_without_published_figures():
    result = invoke("--estimator", "tpwd_auto", "--progress")
    assert result.exit_code == 0, result.output
    assert result.stdout.count(") [-]") == 2
    assert "Replications" in result.stderr
