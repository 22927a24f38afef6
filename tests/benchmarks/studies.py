"""Sweeps and finite populations."""

import sys
import time
from contextlib import suppress
from functools import partial

import psutil

import epgcontrol as epg
from tests import cases
from tests.benchmarks.timing import Row, compare, median_times

DAYS = cases.days(3000)


def sweep(runs, workers):
    ranges = {"kappa": (0.5, 2), "upsilon": (2, 4)}
    return epg.sweep(cases.example(), DAYS, cases.START, sample=ranges, runs=runs, workers=workers)


def peak_memory(runs):
    """The peak resident size of a fresh process that does all the runs itself."""
    child, peak = (
        psutil.Popen([sys.executable, "-c", f"import {__name__} as s; s.sweep({runs}, 1)"]),
        0,
    )
    while child.poll() is None:
        with suppress(psutil.NoSuchProcess):
            # On Windows an environment's Python starts the real one as a child.
            peak = max(peak, *(p.memory_info().rss for p in (child, *child.children())))
        time.sleep(0.05)
    assert child.returncode == 0
    return peak / 1000


def rows():
    loop = cases.example()

    def plain_runs():
        for _ in range(1000):
            epg.simulate(loop, DAYS, 0, cases.START)

    rivals = (plain_runs, partial(sweep, 10_000, 1), partial(sweep, 10_000, 2))
    plain, alone, shared = median_times(*rivals, rounds=2) / [1000, 10_000, 10_000]
    yield compare("`sweep` of 10,000 on two cores, per run / `simulate`", shared, plain, most=1)
    yield compare("the same on one core", alone, plain, most=1)
    yield compare("`sweep` on one core / on two, per run", alone, shared, least=1.6)
    many, few = peak_memory(10_000), peak_memory(1000)
    detail = f"{many / 1000:.0f} MB, {few / 1000:.0f} MB"
    yield Row("peak memory of `sweep`, 10,000 / 1000 runs", many / few, detail, most=1.5)

    agents = partial(epg.simulate_agents, loop, cases.days(1000), cases.START, replicates=200)
    times = median_times(partial(agents, 10**7), partial(agents, 10**4), rounds=2)
    yield compare("`simulate_agents`, N = 10⁷ / N = 10⁴", *times, most=2)
