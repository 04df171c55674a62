import gc
import multiprocessing
import time
from concurrent.futures import CancelledError

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from tpwd_jax.device.batching import batched

import tpwd_jax as tpwd
from tpwd_jax.device import compiling, forking, threads


def halved(values):
    return values // 2


def halvings(number):
    """A loop on the host, whose length differs between the items."""
    values, count = np.array([number], np.int32), 0
    while values[0]:
        values, count = compiling.run(halved, values), count + 1
    return count


@pytest.fixture
def programs(monkeypatch):
    calls, call = [], compiling._Program.__call__
    monkeypatch.setattr(compiling._Program, "__call__", lambda *a: calls.append(1) or call(*a))
    return calls


def test_a_batch_runs_as_many_programs_as_its_longest_fit(programs):
    thresholds = gc.get_threshold()
    assert batched(halvings, range(20), 1) == [number.bit_length() for number in range(20)]
    assert len(programs) == 5
    assert gc.get_threshold() == thresholds


def test_results_outlive_the_arrays_that_later_programs_write_over():
    def both(number):
        first = compiling.run(halved, np.full(9, number, np.int32))
        return first, compiling.run(halved, first)

    found = [batched(both, numbers, 1) for numbers in ([8, 16, 24], [40, 80])]
    assert_array_equal(np.concatenate(found)[..., 0].T, [[4, 8, 12, 20, 40], [2, 4, 6, 10, 20]])


def test_each_fit_keeps_its_own_precision_and_the_caller_its_own():
    def dtypes(is_wide):
        with jax.enable_x64(is_wide):
            inner = [compiling.run(halved, np.ones(1)).dtype.name for _ in range(2 - is_wide)]
        return *inner, compiling.run(halved, np.ones(1)).dtype.name

    assert batched(dtypes, [True, False], 1) == [("float64", "float32"), ("float32",) * 3]
    assert not jax.enable_x64.value


def test_fits_that_are_behind_catch_up_and_share_the_later_steps(programs):
    def fit(number):
        values = np.array([halvings(number)], np.int32)
        for _ in range(4):
            values = compiling.run(jax.numpy.negative, values)
        return values[0]

    assert batched(fit, [1, 1, 1, 4], 1) == [1, 1, 1, 3]
    assert len(programs) == 3 + 4


def test_batches_within_a_batch_join_it(programs):
    found = batched(lambda first: batched(halvings, [first, 2 * first], 1), [1, 4, 8], 1)
    assert_array_equal(found, [[1, 2], [3, 4], [4, 5]])
    assert len(programs) == 5


def test_memory_limits_how_many_are_under_way(programs):
    assert batched(halvings, [1] * 6, floats=2**23) == [1] * 6
    assert len(programs) == 3


def test_an_exception_ends_all_fits_through_their_own_clean_up():
    ended = []

    def fit(number):
        try:
            return 1 / (halvings(number) - 1)
        finally:
            ended.append(number)

    with pytest.raises(ZeroDivisionError):
        batched(fit, [8, 1, 4], 1)
    assert sorted(ended) == [1, 4, 8]


def test_threads_stop_at_their_next_step_when_the_caller_is_interrupted(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 2)
    ended = []

    def work(interrupts):
        while interrupts and not ended:
            time.sleep(0.01)
        if interrupts:
            raise KeyboardInterrupt
        ended.append(None)
        for _ in range(1000):
            try:
                halvings(1)
            except CancelledError:
                ended.append("early")
                return
            time.sleep(0.01)

    with pytest.raises(KeyboardInterrupt):
        list(threads.concurrently(work, [True, False]))
    assert ended == [None, "early"]


def _fit_in_child(pipe):
    with pytest.raises(tpwd.TPWDError) as raised:
        tpwd.fit_arrays(tpwd.simulate(20, 5, 2).y)
    pipe.send(str(raised.value))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork here")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_fit_after_a_fork_names_the_remedy():
    forking.refuse_after_fork()
    ours, theirs = multiprocessing.Pipe()
    child = multiprocessing.get_context("fork").Process(target=_fit_in_child, args=[theirs])
    child.start()
    try:
        assert ours.poll(30)
        assert 'get_context("spawn")' in ours.recv()
    finally:
        child.kill()
