"""The runs that go through machine code, and those that come back from it."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

import epgcontrol as epg
from epgcontrol.numerics.jit.native import Native
from tests import cases
from tests.cases import START
from tests.processes import run_python
from tests.references import stored

DAYS = cases.days(1500)


@pytest.fixture
def taken(monkeypatch):
    """Sweeps of any size try machine code. The list says for each run whether it got through."""
    monkeypatch.setattr("epgcontrol.studies.sweep.RUNS_WORTH_COMPILING", 1)
    outcomes = []
    run = Native.run

    def watched(*arguments, **options):
        result = run(*arguments, **options)
        outcomes.append(result is not None)
        return result

    monkeypatch.setattr(Native, "run", watched)
    return outcomes


def both_ways(loop, grid, monkeypatch, start=START, days=DAYS):
    """With numba, and as if it were not installed."""
    quick = epg.sweep(loop, days, start, grid, trajectories=["I", "spend"])
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "epgcontrol.numerics.jit.stepping", None)
        plain = epg.sweep(loop, days, start, grid, trajectories=["I", "spend"])
    assert quick.errors == plain.errors
    assert_allclose(quick.trajectories["I"], plain.trajectories["I"], rtol=1e-6)
    assert_allclose(
        quick.to_pandas().select_dtypes(float), plain.to_pandas().select_dtypes(float), rtol=2e-5
    )
    return quick


@pytest.mark.parametrize(
    ("build", "grid"),
    [
        (cases.example, {"kappa": [0, 1, 8], "upsilon": [1, 3]}),
        (cases.robust, {"recovery_rate": [0.09, 0.11], "betas": [[0.14, 0.2]], "I": [0.01, 0.02]}),
        (lambda: cases.loop_with(cases.typed_in()), {"mu": [0.5, 1]}),
    ],
)
def test_machine_code_agrees_with_the_ordinary_path(build, grid, taken, monkeypatch):
    table = both_ways(build(), grid, monkeypatch)
    assert taken == [True] * len(table)


def test_an_endemic_point_that_is_found_is_compiled_too(taken, monkeypatch):
    both_ways(cases.ages_loop(), {"upsilon": [0.1, 0.3]}, monkeypatch, cases.AGES_START)
    assert taken == [True, True]


def test_a_limit_that_is_met_between_two_output_times_is_noticed(taken, monkeypatch):
    both_ways(cases.example(), {"q_limits": [(-1, 1)]}, monkeypatch, days=[0, 5000])
    assert taken == [False]


def test_a_run_that_is_stiff_saturates_sinks_or_fails_comes_back(taken, monkeypatch):
    grid = {"rate": [1, 100, -1], "initial_state": [START, {**START, "I": 1e-6, "R": 0.9}]}
    table = both_ways(cases.example(), grid, monkeypatch)
    assert list(table.errors) == [4, 5]
    both_ways(cases.example(), {"q_limits": [(-99, 99), (-1, 1)]}, monkeypatch)
    assert taken == [True, False, False, False, True, False]


def test_a_latent_stage_may_start_empty(taken, monkeypatch):
    game = epg.Game(epg.SEIRS(0.1, 0.3, 0.005), cases.BETAS, [0.2, 0])
    loop = cases.loop_with(epg.ConstantReward([0.2, 0]), setting=game)
    both_ways(loop, {"E": [0, 0.005]}, monkeypatch, {"E": 0, "I": 0.0158, "R": 0.317, "x": [1, 0]})
    assert taken == [True, True]


def test_a_run_that_touches_a_threshold_comes_back(taken, monkeypatch):
    law = epg.CustomMechanism(lambda y, x, q: 0, lambda y, x, q: [3 * (y[0] >= 0.03), 0], 1)
    start, grid = {**START, "R": 0.6}, {"I": [0.02, 0.03, 0.04]}
    table = both_ways(cases.loop_with(law), grid, monkeypatch, start, range(20))
    assert (table["highest_spend"].round(1).tolist(), taken) == ([0, 3, 3], [True, False, False])


def test_a_value_that_cannot_occur_is_refused_between_two_that_can(taken, monkeypatch):
    def cost(I, params):
        return [(params["a"] - 0.5) ** 2 - 0.05, 0]

    game = epg.Game(epg.SIRS(0.1, 0.005), cases.BETAS, cost, params={"a": 0})
    loop = cases.loop_with(epg.ConstantReward([0.2, 0]), setting=game)
    table = both_ways(loop, {"a": [0, 0.5, 1]}, monkeypatch, [0.0158, 0.317, 1, 0])
    assert (list(table.errors), taken) == ([1], [True, True])


def test_the_results_do_not_depend_on_how_the_runs_are_spread(taken):
    options = {"sample": {"kappa": (0.5, 2), "upsilon": (2, 4)}, "runs": 12}
    with ThreadPoolExecutor(2) as threads:
        here, there = (
            epg.sweep(cases.example(), DAYS, START, executor=e, **options) for e in (None, threads)
        )
    assert here.to_pandas().equals(there.to_pandas())
    assert sum(taken) == 24


@pytest.mark.slow
def test_worst_case_and_tune_use_it_and_find_the_same_without(taken, monkeypatch):
    loop = cases.loop_with(
        epg.ConstantReward([0.2, 0]), setting=epg.Game(epg.SIS(0.1), cases.BETAS, [0.2, 0])
    )
    ranges = {"recovery_rate": (0.08, 0.1), "rate": (0.5, 1), "I": (0.1, 0.2)}
    worst = epg.worst_case(loop, {"I": 0.1, "x": [0.5, 0.5]}, ranges)
    assert worst.peak.value == pytest.approx(1 - 0.08 / 0.17, rel=1e-3)
    assert sum(taken) > worst.runs
    before = len(taken)
    quick = epg.tune(cases.example(nonnegative=True), START, spend_limit=0.5, vary=["kappa"])
    assert np.mean(taken[before:]) > 0.9
    monkeypatch.setitem(sys.modules, "epgcontrol.numerics.jit.stepping", None)
    plain = epg.tune(cases.example(nonnegative=True), START, spend_limit=0.5, vary=["kappa"])
    assert quick.peak.value == pytest.approx(plain.peak.value, rel=1e-4)


def test_a_cost_with_an_arctangent_is_compiled(taken, monkeypatch):
    game = epg.Game(epg.SIRS(0.1, 0.005), cases.BETAS, lambda I: [0.2 - np.arctan(I) / 9, 0])
    loop = cases.loop_with(epg.ConstantReward([0.2, 0]), setting=game)
    both_ways(loop, {"mu": [0.5, 1]}, monkeypatch, [0.0158, 0.317, 1, 0])
    assert taken == [True, True]


def test_a_run_that_raises_in_machine_code_takes_the_ordinary_path(taken, monkeypatch):
    monkeypatch.setattr(Native, "run", lambda *arguments, **options: 1 / 0)
    assert not both_ways(cases.example(), {"kappa": [1, 8]}, monkeypatch).errors


# It prints the failed runs, the distinct peaks, and whether the runs went through machine code.
PEAK_RATIO = round(stored.PEAK_RATIO[1], 3)
LARGE_SWEEP = """
    import epgcontrol as epg
    from epgcontrol.studies import sweep
    from epgcontrol.numerics.jit.native import Native
    from tests import cases
    sweep.RUNS_WORTH_COMPILING = 1
    compiled_runs, run = [], Native.run
    Native.run = lambda *arguments: compiled_runs.append(1) or run(*arguments)
    table = epg.sweep(cases.example(), cases.days(500), cases.START, {"kappa": [1, 1]})
    print(len(table.errors), set((table["peak"] / cases.I_STAR).round(3).tolist()), compiled_runs)
"""


@pytest.mark.slow
def test_a_sweep_does_without_numba_when_its_compiler_is_switched_off():
    assert run_python(LARGE_SWEEP, NUMBA_DISABLE_JIT="1") == f"0 {{{PEAK_RATIO}}} []\n"


@pytest.mark.slow
def test_a_damaged_cache_of_numba_is_passed_over(tmp_path):
    assert run_python(LARGE_SWEEP, NUMBA_CACHE_DIR=str(tmp_path)) == f"0 {{{PEAK_RATIO}}} [1, 1]\n"
    cache_files = list(tmp_path.rglob("*.nb[ic]"))
    assert cache_files
    for path in cache_files:
        path.write_bytes(b"")
    assert run_python(LARGE_SWEEP, NUMBA_CACHE_DIR=str(tmp_path)) == f"0 {{{PEAK_RATIO}}} [1, 1]\n"
