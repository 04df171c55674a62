"""What a release stored opens whole, and what it computed is computed still."""

import inspect
import json
import pickle
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import maketables
import pytest
from numpy.testing import assert_allclose

import tpwd_jax as tpwd
from tests.released.cases import CASES, numbers
from tpwd_jax.models.did.options import DidOptions
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.network.options import NetworkOptions

HERE = Path(__file__).parent
RELEASES = sorted(path.parent for path in HERE.glob("*/numbers.json"))


def stored(folder):
    return json.loads((folder / "numbers.json").read_text())


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)
def test_a_stored_result_opens_with_all_its_names_and_the_shared_habits(folder, name):
    result, then = pickle.loads((folder / f"{name}.pickle").read_bytes()), stored(folder)[name]
    for word in then.pop("names"):
        getattr(result, word)
    assert numbers(result) == then == numbers(pickle.loads(pickle.dumps(result)))
    assert json.loads(result.to_json())["vcov"] == result.vcov
    assert str(result.summary())
    assert f"{then['estimate'][0]:.3f}" in maketables.ETable([result]).make(type="tex")


@pytest.mark.slow
def test_each_model_as_users_run_it_gives_what_it_gave(tmp_path):
    command = [sys.executable, "-m", "tests.released.cases", tmp_path]
    subprocess.run(command, cwd=HERE.parents[1], check=True, timeout=900)
    now, then = stored(tmp_path), stored(HERE / "699f4b7")
    # The default `did` fits its period weights in another way than that release did. These errors
    # are independent, so it should come near equal weights, which are then the best.
    found, before = now.pop("did"), then["plain_did"]
    assert_allclose(found["estimate"], before["estimate"], atol=min(before["std_error"]) / 4)
    assert_allclose(found["std_error"], before["std_error"], rtol=0.25)
    for name in now:
        for column in ("estimate", "std_error"):
            assert_allclose(now[name][column], then[name][column], rtol=1e-6, err_msg=name)


@pytest.mark.parametrize(
    ("function", "options"),
    [
        *((function, Options) for function in (tpwd.fit, tpwd.fit_arrays, tpwd.fit_many)),
        (tpwd.did, DidOptions),
        (tpwd.fit_network, NetworkOptions),
    ],
)
def test_a_signature_lists_each_option_with_its_type_and_default(function, options):
    parameters = inspect.signature(function).parameters
    assert options(**{f.name: parameters[f.name].default for f in fields(options)}) == options()
    for parameter in parameters.values():
        assert parameter.kind != parameter.VAR_KEYWORD
        assert parameter.annotation != parameter.empty
