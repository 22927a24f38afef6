"""How the time and the memory of a simulation grow."""

import tracemalloc
from functools import partial

import numpy as np

import epgcontrol as epg
from tests import cases
from tests.benchmarks.timing import Row, compare, median_times


def simulation(strategies, times):
    costs = np.linspace(0.2, 0, strategies)
    game = epg.Game(epg.SIRS(0.1, 0.005), np.linspace(0.15, 0.19, strategies), costs)
    loop = cases.loop_with(epg.PassivityMechanism(game, 0.168, costs, 1, 3), setting=game)
    start = {**cases.START, "x": np.eye(strategies)[0]}
    return partial(epg.simulate, loop, np.linspace(0, 3000, times), 0, start)


def peak_memory(run):
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def rows():
    for name, more, fewer, most in (
        ("300,001 / 30,001 output times", (2, 300_001), (2, 30_001), 15),
        ("n = 20 / n = 2", (20, 3001), (2, 3001), 100),
        ("n = 200 / n = 20", (200, 3001), (20, 3001), 100),
    ):
        runs = simulation(*more), simulation(*fewer)
        yield compare(f"time, {name}", *median_times(*runs), most=most)
        large, small = map(peak_memory, runs)
        detail = f"{large / 1e6:.3g} MB, {small / 1e6:.3g} MB"
        yield Row(f"memory, {name}", large / small, detail, most=most)
