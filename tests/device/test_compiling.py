import gc
from collections import OrderedDict
from itertools import count

import jax
import numpy as np

from tpwd_jax.device import compiling


def doubled(values):
    return 2 * values


def test_the_least_recently_used_programs_are_freed(monkeypatch, caplog):
    monkeypatch.setattr(compiling, "MOST_PROGRAMS", 3)
    monkeypatch.setattr(compiling, "_programs", OrderedDict())

    def alive_after(lengths):
        for length in lengths:
            assert compiling.run(doubled, np.ones(length)).sum() == 2 * length
            compiling.run(doubled, np.ones(1))
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    full = alive_after([2, 3])
    with jax.log_compiles():
        assert alive_after(range(4, 12)) <= full
    assert caplog.text.count("Compiling") == 8


def test_the_traces_and_pages_of_dropped_programs_are_given_back(monkeypatch):
    purges = []
    monkeypatch.setattr(jax, "clear_caches", lambda: purges.append("traces"))
    monkeypatch.setattr(compiling, "return_free_pages", lambda: purges.append("pages"))
    monkeypatch.setattr(compiling, "MOST_PROGRAMS", 2)
    monkeypatch.setattr(compiling, "PROGRAMS_BETWEEN_PURGES", 3)
    monkeypatch.setattr(compiling, "_programs", OrderedDict())
    monkeypatch.setattr(compiling, "_dropped", count(1))
    for length in range(1, 9):
        compiling.run(doubled, np.ones(length))
    assert purges == ["pages", "traces", "pages", "traces", "pages"]
