from collections import OrderedDict
from contextlib import nullcontext

import pytest

import tpwd_jax as tpwd
from tpwd_jax.device import compiling
from tpwd_jax.linear.data import to_device
from tpwd_jax.models.gfe import precompiling
from tpwd_jax.models.gfe.options import Options


@pytest.mark.slow
@pytest.mark.parametrize(("n_units", "n_clustered"), [(60, 60), (1400, 1100)])
def test_all_that_is_compiled_ahead_is_then_used(x64, monkeypatch, n_units, n_clustered):
    monkeypatch.setattr(compiling, "_programs", OrderedDict())
    monkeypatch.setattr(precompiling, "meanwhile", lambda _: nullcontext())
    drawn = tpwd.simulate(n_units, 6, 2)
    data, some = (to_device(drawn.y[:n], drawn.x[:n], "float64") for n in (n_units, n_clustered))
    with compiling.only_compiling():
        for step in precompiling._steps(data, some, Options(dtype="float64")):
            step()
    ahead = list(compiling._programs.values())
    assert len(ahead) >= 5
    assert not any(program._ready for program in ahead)
    tpwd.fit_arrays(
        drawn.y, drawn.x, subsample=n_clustered, vcov="auto" if n_units < 100 else "known_groups"
    )
    assert all(program._ready for program in ahead)
