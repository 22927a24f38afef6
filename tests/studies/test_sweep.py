import os
import pickle
import textwrap
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import loky
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import epgcontrol as epg
from tests import cases
from tests.processes import run_python
from tests.references import stored

DAYS = cases.days(1500)


def sweep(grid=None, **options):
    return epg.sweep(cases.example(), DAYS, cases.START, grid, **options)


def sampled(**options):
    ranges = {"kappa": stats.lognorm(1), "I": (0.005, 0.02)}
    metrics = {
        "peak": "peak",
        "eigenvalue": "slowest_eigenvalue",
        "B": lambda r: r.outputs["B"][-1],
    }
    options = {"metrics": metrics, **options}
    return sweep({"upsilon": [-1, 3]}, sample=ranges, runs=12, trajectories=["I"], **options)


def assert_identical(first, second):
    assert first.to_pandas().equals(second.to_pandas())
    assert_array_equal(first.trajectories["I"], second.trajectories["I"])


def test_metrics_of_example_2():
    names = [
        "peak",
        "peak_day",
        "highest_spend",
        "final_spend",
        "settling_time",
        "slowest_eigenvalue",
    ]
    kappas = [1, 4, 10]
    result = pickle.loads(pickle.dumps(sweep({"kappa": kappas}, metrics=names)))
    peak_ratios = [stored.PEAK_RATIO[kappa] for kappa in kappas]
    highest_spends = [stored.HIGHEST_SPEND[kappa] for kappa in kappas]
    slowest_eigenvalues = [stored.EIGENVALUES[kappa][-1].real for kappa in kappas]
    assert_allclose(result["peak"] / cases.I_STAR, peak_ratios, rtol=1e-4)
    assert_allclose(result["highest_spend"][1:], highest_spends[1:], rtol=1e-4)
    assert_allclose(result["slowest_eigenvalue"], slowest_eigenvalues)
    assert_allclose(result["final_spend"], 0.15, atol=0.01)
    infectious = epg.simulate(cases.example(), DAYS, 0, cases.START).states["I"]
    assert result["peak_day"][0] == infectious.argmax()
    assert (
        int(result["settling_time"][0])
        == np.flatnonzero(abs(infectious / cases.I_STAR - 1) > 0.02)[-1]
    )
    short = epg.sweep(cases.example(), cases.days(200), cases.START, {"kappa": [1]})
    assert short["settling_time"][0] == np.inf


def test_grids_over_starts_and_vectors_keep_their_order():
    starts = [cases.START, [0.01, 0.2, 0, 0.5, 0.5]]
    result = sweep({"initial_state": starts, "x": [[1, 0], [0, 1]]}, trajectories=["I", "x[0]"])
    assert result.trajectories["I"][:, 0].tolist() == [0.0158, 0.0158, 0.01, 0.01]
    assert result.trajectories["x[0]"][:, 0].tolist() == result["x"][:, 0].tolist() == [1, 0, 1, 0]
    assert len(result.to_pandas()) == 4
    by_entry = sweep({"x[0]": [0.3], "x[1]": [0.7]}, trajectories="x[0]")
    assert by_entry.trajectories["x[0]"][0, 0] == 0.3


def test_a_failed_run_or_metric_is_recorded_and_loses_nothing_else():
    result = sweep({"kappa": [-1, 1]}, metrics={"peak": "peak", "broken": lambda response: 1 / 0})
    assert "kappa = -1" in result.errors[0]
    assert result.errors[1].startswith("broken: ZeroDivisionError")
    assert result["peak"][1] == pytest.approx(stored.PEAK_RATIO[1] * cases.I_STAR, rel=1e-4)
    assert "2 FAILED" in str(result)


def test_ctrl_c_keeps_the_finished_runs():
    def interrupting(response):
        if response.params["kappa"] == 3:
            raise KeyboardInterrupt
        return response.params["kappa"]

    with pytest.raises(KeyboardInterrupt) as caught:
        sweep({"kappa": [1, 2, 3, 4]}, metrics=[interrupting])
    assert_array_equal(caught.value.partial["interrupting"], [1, 2, np.nan, np.nan])
    assert caught.value.partial.to_pandas()["error"].tolist() == ["", "", "not run", "not run"]


def test_threads_and_processes_give_identical_results():
    alone = sampled(workers=1)
    assert sorted(alone.errors) == list(range(12))
    with ThreadPoolExecutor(3) as pool:
        assert_identical(sampled(executor=pool), alone)
    assert_identical(sampled(workers=2), alone)


@pytest.mark.slow
def test_a_run_that_kills_its_process_is_the_only_one_lost():
    def fatal(response):
        return os._exit(1) if response.params["kappa"] == 3 else response.params["kappa"]

    result = sweep({"kappa": range(1, 9)}, metrics=[fatal], workers=2)
    assert list(result.errors) == [2]
    assert_array_equal(result["fatal"], [1, 2, np.nan, 4, 5, 6, 7, 8])


@pytest.mark.slow
def test_a_dask_cluster_with_a_worker_that_dies_midway(tmp_path):
    distributed = pytest.importorskip("distributed")
    marker, home = tmp_path / "died", os.getpid()

    def dies_once(response):
        if os.getpid() != home and response.x[0, 0] > 0.015 and not marker.exists():
            marker.touch()
            os._exit(1)
        return response.x[1, -1]

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "silence_logs": 50}
    options |= {"dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        on_cluster = sampled(metrics=["peak", dies_once], executor=client.get_executor())
    assert marker.exists()
    assert_identical(on_cluster, sampled(metrics=["peak", dies_once], workers=1))


def test_the_progress_bar_shows_only_when_wanted(capfd):
    sweep({"kappa": [1, 2]})
    assert capfd.readouterr() == ("", "")
    sweep({"kappa": [1, 2]}, progress=True)
    assert "2/2" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": {"kapa": [1]}}, "did you mean 'kappa'"),
        ({"grid": {"kappa": 1}}, "not a list"),
        ({}, "at least one thing"),
        ({"sample": {"kappa": (1, 2)}}, "both or neither"),
        ({"grid": {"kappa": [1]}, "metrics": ["peek"]}, "did you mean 'peak'"),
        ({"grid": {"kappa": range(10**4), "mu": range(10**4)}}, "the limit is"),
    ],
)
def test_bad_sweeps_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sweep(**options)


@pytest.fixture
def _eager_to_share(monkeypatch):
    monkeypatch.setattr("epgcontrol.studies.sweep._SECONDS_WORTH_SHARING", -1)


def slowly(response):
    time.sleep(0.11)
    return os.getpid()


@pytest.mark.usefixtures("_eager_to_share")
def test_a_metric_that_does_not_pickle_stays_in_this_process():
    lock = threading.Lock()

    def locked(response):
        with lock:
            return slowly(response)

    assert sweep({"kappa": [1, 2, 3, 4]}, metrics=[locked])["locked"].tolist() == [os.getpid()] * 4
    with pytest.raises(ValueError, match="pass workers=1"):
        sweep({"kappa": [1, 2]}, metrics=[locked], workers=2)


@pytest.mark.usefixtures("_eager_to_share")
def test_sharing_unasked_leaves_the_users_pool_alone(monkeypatch):
    monkeypatch.setattr(loky, "cpu_count", lambda: 2)
    theirs = loky.get_reusable_executor(1)
    assert sweep({"kappa": [1, 2, 3, 4]}, metrics=[slowly])["slowly"][-1] != os.getpid()
    assert theirs.submit(abs, -1).result() == 1
    theirs.shutdown()


@pytest.mark.slow
def test_a_long_sweep_inside_a_worker_stays_there(tmp_path):
    script = tmp_path / "nested.py"
    script.write_text(
        textwrap.dedent("""
        import multiprocessing, sys, time
        import epgcontrol as epg
        from tests import cases

        def errors():
            sys.modules["epgcontrol.studies.sweep"]._SECONDS_WORTH_SHARING = -1
            slow = {"slow": lambda response: time.sleep(0.11) or 1}
            grid = {"kappa": [1, 2, 3]}
            return epg.sweep(cases.example(), [0, 1], cases.START, grid, metrics=slow).errors

        if __name__ == "__main__":
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                print(pool.apply(errors))
        """)
    )
    assert (
        run_python(f"import runpy; runpy.run_path({str(script)!r}, run_name='__main__')") == "{}\n"
    )


@pytest.mark.slow_after(3)
@pytest.mark.parametrize("runs", [2, 300])
@pytest.mark.parametrize(
    "betas",
    [
        stats.norm([0.15, 0.19], 1e-3),
        stats.Normal(mu=[0.15, 0.19], sigma=1e-3),
        stats.multivariate_normal([0.15, 0.19], 1e-6),
    ],
)
def test_every_kind_of_distribution(betas, runs):
    sample = {"betas": betas, "kappa": stats.Uniform(a=1, b=2)}
    table = epg.sweep(
        cases.example(), [0, 1], cases.START, sample=sample, runs=runs, metrics=["peak"]
    )
    assert not table.errors
    assert np.abs(table["betas"] - cases.BETAS).max() < 5e-3
    assert 1 < table["kappa"].min() < table["kappa"].max() < 2


def test_the_table_lists_labelled_values_as_the_runs_used_them():
    game = epg.Game(epg.SIRS(0.1, 0.005), pd.Series({"care": 0.15, "none": 0.19}), [0.2, 0])
    loop = cases.loop_with(epg.ConstantReward([0, 0]), setting=game)
    grid = {
        "r_bar": pd.DataFrame({"none": [0.0], "care": [3.0]}),
        "x": [pd.Series({"none": 0.9, "care": 0.1})],
    }
    table = epg.sweep(
        loop,
        [0, 1],
        [0.01, 0.3, 0.5, 0.5],
        grid,
        metrics={"first": lambda r: r.outputs["spend"][0]},
    )
    assert (table["r_bar"].tolist(), table["x"].tolist()) == ([[3, 0]], [[0.1, 0.9]])
    assert table["first"] == pytest.approx([0.3])
