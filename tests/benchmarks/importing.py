"""What importing the package adds to importing what it is built on."""

import compileall
import subprocess
import sys

import numpy as np

from tests.benchmarks.timing import compare
from tests.processes import ROOT

CODE = """
from time import perf_counter as now
began = now()
import casadi, control
middle = now()
import epgcontrol
print(now() - middle, middle - began)
"""


def rows():
    # An installed package comes with its bytecode, as the libraries do. A clone may have none.
    compileall.compile_dir(ROOT / "epgcontrol", quiet=1)
    runs = [subprocess.check_output([sys.executable, "-c", CODE]).split() for _ in range(7)]
    added, base = np.array(runs, dtype=float).min(axis=0)
    yield compare("importing epgcontrol / importing control and casadi", added, base, most=0.3)
