"""The calls that users wait for, beside version 1.0.0. Each runs in a new process."""

import io
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from tests.benchmarks.timing import compare

RELEASED, ROOT = "724ae48", Path(__file__).parents[2]
SCRIPT = """
import time, numpy as np, epgcontrol as epg
from scipy import stats
game = epg.Game(epg.SIRS(1 / 7, 1 / 250), [0.16, 0.21, 0.3], lambda I: [3 - 2 * I, 0.8 - I / 2, 0])
design, choice = epg.optimal_design(game, epg.Logit(0.4), 0.5), epg.{choice}
law = epg.PassivityMechanism(game, design.beta, design.reward, 2, 1, nonnegative=True)
loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(choice, 3))
start, gains = dict(I=0.005, R=0.3, q=0, x=[0, 0.1, 0.9]), dict(kappa=(1, 4), upsilon=(0.5, 2))
began = time.perf_counter()
print(epg.{call}, time.perf_counter() - began)
"""
BARRIER, REPORT = (
    "Perturbation(lambda z: -np.log(z).sum(), 0.2)",
    "analyze(loop, start).refined_spend_bound.value",
)
SWEEP = "sweep(loop, range(3001), start, sample=gains, runs=20_000, workers=1)['peak'].max()"
CALLS = (
    ("`optimal_design` with a log barrier", BARRIER, "optimal_design(game, choice, 0.5).beta", 10),
    ("`analyze` with a log barrier", BARRIER, REPORT, 3),
    ("`analyze` with Cauchy noise", "IIDNoise(stats.cauchy(scale=0.3))", REPORT, 3),
    ("`analyze` with normal noise", "IIDNoise(stats.norm(scale=0.5))", REPORT, 3),
    ("`analyze` with `Probit`", "Probit(np.eye(3) / 4)", REPORT, 3),
    ("`tune`", "Logit(0.4)", "tune(loop, start, spend_limit=1).peak.ratio", 3),
    ("`sweep` of 20,000 runs on one core", "Logit(0.4)", SWEEP, 3),
)


def timed(folder, choice, call):
    command = [sys.executable, "-c", SCRIPT.format(choice=choice, call=call)]
    return list(map(float, subprocess.check_output(command, cwd=folder).split()))


def rows():
    with tempfile.TemporaryDirectory() as folder:
        packed = subprocess.check_output(["git", "archive", RELEASED, "epgcontrol"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
            archive.extractall(folder, filter="data")
        for name, choice, call, least in CALLS:
            turns = [[timed(where, choice, call) for where in (folder, ROOT)] for _ in range(3)]
            (old, then), (new, now) = np.median(turns, axis=0)
            yield compare(
                f"{name}: 1.0.0 / now", then, now, f"; results {old:.6g}, {new:.6g}", least=least
            )
