"""The calls that users wait for, counted in runs of Example 2 under python-control.

Each call is timed in a new process, so that building and compiling its models counts.
"""

import subprocess
import sys
import time
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import stats

import epgcontrol as epg
from tests import cases
from tests.benchmarks import baselines
from tests.benchmarks.timing import compare, median_times
from tests.processes import ROOT

TURNS = 3
BUDGET = 0.5
START = {"I": 0.005, "R": 0.3, "q": 0, "x": [0, 0.1, 0.9]}
NOISES = {
    "logit": lambda: epg.Logit(0.4),
    "barrier": lambda: epg.Perturbation(lambda z: -np.log(z).sum(), 0.2),
    "cauchy": lambda: epg.IIDNoise(stats.cauchy(scale=0.3)),
    "normal": lambda: epg.IIDNoise(stats.norm(scale=0.5)),
    "probit": lambda: epg.Probit(np.eye(3) / 4),
}


class Setting(NamedTuple):
    game: epg.Game
    choice: epg.ChoiceFunction
    loop: object


def setting_with(noise):
    """A game of three strategies, under the mechanism that is designed for logit noise."""
    epidemic = epg.SIRS(1 / 7, 1 / 250)
    game = epg.Game(epidemic, [0.16, 0.21, 0.3], lambda I: [3 - 2 * I, 0.8 - I / 2, 0])
    design = epg.optimal_design(game, NOISES["logit"](), BUDGET)
    law = epg.PassivityMechanism(game, design.beta, design.reward, 2, 1, nonnegative=True)
    choice = NOISES[noise]()
    return Setting(game, choice, epg.closed_loop(epg.EPG(game, law), epg.PBR(choice, 3)))


def design(setting):
    return epg.optimal_design(setting.game, setting.choice, BUDGET).beta


def report(setting):
    return epg.analyze(setting.loop, START).refined_spend_bound.value


def tune(setting):
    return epg.tune(setting.loop, START, spend_limit=1).peak.ratio


def sweep(setting):
    gains = {"kappa": (1, 4), "upsilon": (0.5, 2)}
    table = epg.sweep(setting.loop, range(3001), START, sample=gains, runs=20_000, workers=1)
    return table["peak"].max()


class Wait(NamedTuple):
    name: str
    call: object
    noise: str
    most_runs: float


WAITS = (
    Wait("`optimal_design` with a log barrier", design, "barrier", most_runs=6),
    Wait("`analyze` with a log barrier", report, "barrier", most_runs=15),
    Wait("`analyze` with Cauchy noise", report, "cauchy", most_runs=25),
    Wait("`analyze` with normal noise", report, "normal", most_runs=7),
    Wait("`analyze` with `Probit`", report, "probit", most_runs=3),
    Wait("`tune`", tune, "logit", most_runs=13),
    Wait("`sweep` of 20,000 runs on one core", sweep, "logit", most_runs=50),
)


def print_result_and_time(wait):
    setting = setting_with(wait.noise)
    began = time.perf_counter()
    result = wait.call(setting)
    print(result, time.perf_counter() - began)


def rows():
    one_run = partial(baselines.under_python_control, baselines.numpy_blocks(), cases.days(3000))
    for number, wait in enumerate(WAITS):
        command = [sys.executable, "-m", __name__, str(number)]
        wait_times = []
        run_times = []
        for _ in range(TURNS):
            result, seconds = map(float, subprocess.check_output(command, cwd=ROOT).split())
            wait_times.append(seconds)
            run_times.extend(median_times(one_run, rounds=1))
        yield compare(
            f"{wait.name} / Example 2 in NumPy blocks",
            np.median(wait_times),
            np.median(run_times),
            f"; the result is {result:.6g}",
            most=wait.most_runs,
        )


if __name__ == "__main__":
    print_result_and_time(WAITS[int(sys.argv[1])])
