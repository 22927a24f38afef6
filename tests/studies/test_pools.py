"""Sweeps with workers in a forked child, after the parent has run one too."""

import os

import pytest

from tests.processes import run_python

SWEEP = """
    import multiprocessing, os, warnings
    import psutil
    import epgcontrol as epg
    from tests import cases
    warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)

    def sweep():
        table = epg.sweep(cases.example(), range(9), cases.START, {"kappa": [1, 2]}, workers=2)
        workers = [p for p in psutil.Process().children() if "popen_loky" in str(p.cmdline())]
        print(table.finished.sum(), len(table.errors), len(workers), flush=True)

    sweep()
"""
CHILDREN = {
    "multiprocessing": """
    child = multiprocessing.get_context("fork").Process(target=sweep)
    child.start()
    child.join()
    """,
    "os.fork": """
    if not os.fork():
        sweep()
        os._exit(0)
    os.wait()
    """,
}


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
@pytest.mark.parametrize("start", CHILDREN)
def test_a_forked_child_sweeps_with_workers_of_its_own_and_leaves_none_behind(start):
    printed = run_python(SWEEP + CHILDREN[start] + "sweep()")
    assert printed.splitlines() == ["2 0 2", "2 0 0", "2 0 2"]
