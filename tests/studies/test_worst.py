"""The worst case over a box."""

import numpy as np
import pytest
from scipy.special import expit

import epgcontrol as epg
from tests import cases
from tests.cases import START

SIS = epg.Game(epg.SIS(0.1), [0.15, 0.19], [0.2, 0])
LOW = {"I": 0.1, "x": [0.5, 0.5]}


@pytest.mark.slow
def test_each_finding_comes_with_what_gives_it():
    ranges = {"recovery_rate": (0.09, 0.11), "I": (0.005, 0.02)}
    worst = epg.worst_case(loop := cases.robust(), START, ranges, params={"reporting": 0.5})
    assert (worst.stable, worst.runaway, worst.basis) == (True, None, "search")
    assert "search" in str(worst)
    assert (worst.peak.params, worst.peak.state["I"]) == (
        {"reporting": 0.5, "recovery_rate": 0.09},
        0.005,
    )
    grid = {name: np.linspace(*ends, 4) for name, ends in ranges.items()}
    table = epg.sweep(loop, cases.days(6000, 2), START, grid, params={"reporting": 0.5})
    for name, read in (
        ("peak", np.max),
        ("highest_spend", np.max),
        ("final_spend", lambda v: v[-1]),
    ):
        found = getattr(worst, name)
        run = epg.simulate(loop, cases.days(6000, 4), 0, found.state, found.params)
        assert read(run.outputs["I" if name == "peak" else "spend"]) == pytest.approx(
            found.value, rel=1e-3
        )
        assert table[name].max() <= found.value * (1 + 1e-5)


@pytest.mark.slow
def test_a_worst_point_inside_the_box_is_found():
    """The reward is highest at a = 0.3 and b = 0.6, where the long-run spend is known."""
    law = epg.CustomMechanism(
        None,
        lambda y, x, q, k: [np.exp(-20 * ((k["a"] - 0.3) ** 2 + (k["b"] - 0.6) ** 2)), 0],
        0,
        params={"a": 0, "b": 0},
    )
    found = epg.worst_case(
        cases.loop_with(law, setting=SIS), LOW, {"a": (0, 1), "b": (0, 1)}
    ).final_spend
    assert found.value == pytest.approx(expit(0.8), rel=2e-3)
    assert found.params == pytest.approx({"a": 0.3, "b": 0.6}, abs=0.01)


@pytest.mark.slow
def test_an_unstable_band_inside_the_box_is_found(monkeypatch):
    monkeypatch.setattr("epgcontrol.studies.worst.EVALUATIONS", 30_000)
    law = epg.CustomMechanism(
        lambda y, x, q, k: (1 + 3000 * np.exp(-(((k["a"] - 0.41) / 0.01) ** 2))) * (y[0] - 0.0195),
        lambda y, x, q: [0.2 + 0.04 * q[0], 0],
        1,
        params={"a": 0},
    )
    worst = epg.worst_case(cases.loop_with(law), START, {"a": (0, 1)})
    assert not worst.stable
    assert worst.runaway is None
    assert worst.least_stable.params["a"] == pytest.approx(0.41, abs=0.025)
    assert "NOT STABLE" in str(worst)


def test_a_spend_that_runs_away_is_located():
    worst = epg.worst_case(
        loop := cases.example(nonnegative=True), START, {"recovery_rate": (0.1, 0.125)}
    )
    assert (worst.stable, worst.final_spend.value, worst.highest_spend.value) == (
        False,
        np.inf,
        np.inf,
    )
    assert "spend runs away" in " ".join(str(worst).split())
    assert epg.simulate(loop, [0, 1e6], 0, START, worst.runaway.params).outputs["spend"][-1] > 10


def test_the_entries_of_a_vector_vary_by_themselves_where_they_can():
    loop = cases.loop_with(epg.ConstantReward([0.2, 0]), setting=SIS)
    worst = epg.worst_case(loop, LOW, {"betas": ([0.12, 0.152], [0.18, 0.228])})
    assert worst.peak.value == pytest.approx(1 - 0.1 / 0.204, rel=2e-3)
    assert "could not occur" in " ".join(str(worst).split())


@pytest.mark.parametrize(
    ("ranges", "message"),
    [
        ({"recovery": (0.09, 0.11)}, "did you mean 'recovery_rate'"),
        ({"mu": (2, 1)}, "is empty"),
        ({"mu": 1}, "is no range"),
        ({"mu": (-1, 1)}, "at the low ends of ranges, mu = -1"),
        ({"I": (0.1, 0.9)}, "at the high ends of ranges"),
        ({}, "lets 0 numbers vary"),
    ],
)
def test_bad_ranges(ranges, message):
    with pytest.raises(ValueError, match=message):
        epg.worst_case(cases.example(), START, ranges)


@pytest.mark.slow
def test_a_disease_that_dies_out_is_no_instability():
    assert epg.worst_case(cases.robust(), START, {"recovery_rate": (0.195, 0.2)}).stable
