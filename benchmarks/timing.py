"""The one stopwatch of the benchmarks."""

import time


def timed(call, repeats=1, budget=0.0):
    """The best time of `repeats` calls, and the last value.

    Up to 50 calls in all are made for as long as those from the last repeat on take under
    `budget` seconds, so that a first call which compiles does not use the budget up.
    """
    times = []
    while len(times) < repeats or (len(times) < 50 and sum(times[repeats - 1 :]) < budget):
        start = time.perf_counter()
        value = call()
        times.append(time.perf_counter() - start)
    return min(times), value
