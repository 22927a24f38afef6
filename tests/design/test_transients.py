import pickle

import numpy as np
import pytest

import epgcontrol as epg
from tests import cases

GAINS = ("kappa", "upsilon")


def loop():
    return cases.example(nonnegative=True)


def replay(tuning):
    return epg.simulate(loop(), cases.days(20000, 4), 0, tuning.state, tuning.params)


def test_tuning_example_2_beats_the_grid_and_keeps_its_limit():
    tuning = epg.tune(loop(), cases.START, spend_limit=0.5)
    response = replay(tuning)
    assert tuning.feasible
    assert response.states["I"].max() <= tuning.peak.value
    # A coarse grid over the gains reaches 1.374; spending the limit throughout, 1.3441.
    assert 1.344 < tuning.peak.ratio < 1.36
    assert response.outputs["spend"].max() <= tuning.spend.value <= 0.5


def test_the_quickest_settling_within_both_limits():
    limits = {"peak_limit": 0.0275, "spend_limit": 0.8}
    tuning = epg.tune(loop(), cases.START, minimize="settling_time", vary=GAINS, **limits)
    response = replay(tuning)
    assert tuning
    assert response.states["I"].max() <= 0.0275
    assert response.outputs["spend"].max() <= 0.8
    last_outside = response.t[np.abs(response.states["I"] / cases.I_STAR - 1) > 0.02][-1]
    assert tuning.settling_time == pytest.approx(last_outside, abs=0.5)
    assert last_outside < 500  # The paper's gains take over 650 days.


def test_limits_that_cannot_be_met_are_reported_with_the_closest_point():
    tuning = epg.tune(loop(), cases.START, peak_limit=0.02, spend_limit=0.5, vary=GAINS)
    assert not tuning
    assert "against a limit of 0.02" in tuning.shortfall
    assert "NOT MET" in str(tuning)
    assert tuning.peak.ratio < 1.375


def test_the_tradeoff_falls_and_leaves_out_what_cannot_be_met():
    curve = epg.tradeoff(loop(), cases.START, [1, 0.1, 0.4], vary=["kappa"])
    assert [tuning.feasible for tuning in curve.tunings] == [False, True, True]
    spends, ratios = curve.plot().lines[0, 0][0].get_data()
    assert spends.tolist() == [0.4, 1]
    assert 1.4929 > ratios[0] > ratios[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"minimize": "spend"}, "unknown value of minimize"),
        ({"vary": ["mu"]}, "vary"),
        ({"peak_limit": 0}, "peak_limit"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        epg.tune(loop(), cases.START, **options)


def test_the_optimal_transient_of_example_2_replays():
    best = pickle.loads(pickle.dumps(epg.optimal_transient(loop(), cases.START, 0.5, 400)))
    assert best.ratio == pytest.approx(1.3441, abs=2e-4)
    assert best.rewards.min() >= 0
    assert "local" in str(best)
    days = cases.days(400, 20)
    rewards = [np.interp(days, best.timepts, row) for row in best.rewards]
    response = epg.simulate(best.system, days, rewards, best.state)
    assert response.outputs["I"].max() == pytest.approx(best.peak, rel=1e-4)
    assert response.outputs["spend"].max() < 0.5001


def test_with_more_strategies_it_beats_the_best_constant_reward():
    game, rule = cases.three_strategies(), epg.PBR(epg.Logit(0.2), 3)
    running, design = cases.designed(game, rule, 0.2)
    start = {"I": 0.005, "R": 0.1, "x": design.shares}
    constant = cases.loop_with(epg.ConstantReward(design.reward), rule, game)
    peak = epg.simulate(constant, cases.days(200, 10), 0, start).states["I"].max()
    assert epg.optimal_transient(running, {**start, "q": 0}, 0.2, 200).peak <= peak * (1 + 1e-4)


def test_a_failed_program_raises():
    with pytest.raises(epg.SolverError, match="optimal_transient failed"):
        epg.optimal_transient(loop(), cases.START, 0.5, 400, ipopt_options={"max_iter": 1})
