import pickle

import numpy as np
import pytest

import epgcontrol as epg
from tests import cases
from tests.references import pinned, stored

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
    # A coarse grid over the gains reaches 1.374.
    assert stored.PEAK_RATIO_AT_FULL_SPEND < tuning.peak.ratio < pinned(1.36)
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
    assert tuning.peak.ratio < pinned(1.375)


def test_the_tradeoff_falls_and_leaves_out_what_cannot_be_met():
    curve = epg.tradeoff(loop(), cases.START, [1, 0.1, 0.4], vary=["kappa"])
    assert [tuning.feasible for tuning in curve.tunings] == [False, True, True]
    spends, ratios = curve.plot().lines[0, 0][0].get_data()
    assert spends.tolist() == [0.4, 1]
    assert stored.PEAK_RATIO[1] > ratios[0] > ratios[1]


@pytest.mark.slow
def test_a_pi_law_is_tuned_within_ranges_and_beats_a_grid():
    law = epg.PIMechanism(cases.game(), cases.BETA_STAR, cases.R_STAR, 100, 1, nonnegative=True)
    pi, ranges = cases.loop_with(law), {"kp": (0, 5000), "ki": (0.01, 100)}
    tuning = epg.tune(pi, cases.START, limits={"spend": 0.6, "R": 0.42}, vary=ranges)
    run = epg.simulate(pi, cases.days(20000, 4), 0, tuning.state, tuning.params)
    assert run.outputs["R"].max() <= tuning.bounds["R"].value <= 0.42
    assert run.outputs["spend"].max() <= tuning.spend.value <= 0.6
    grid = {"kp": np.linspace(0, 5000, 11), "ki": [1, 10, 100]}
    metrics = {"peak": "peak", "spend": "highest_spend", "R": lambda run: run.outputs["R"].max()}
    table = epg.sweep(pi, cases.days(1000), cases.START, grid, metrics=metrics)
    assert tuning.peak.value < table["peak"][(table["spend"] <= 0.6) & (table["R"] <= 0.42)].min()


@pytest.mark.slow
def test_the_least_total_spend_under_a_limit_on_beds():
    ward, start = cases.wave_loop(cases.with_a_hospital()), {"E": 1e-4, "H": 0, **cases.WAVE_START}
    options = {"limits": {"H": 0.003}, "vary": {"kappa": (0.05, 5)}, "horizon": 3000}
    tuning = epg.tune(ward, start, minimize="total_spend", **options)
    run = epg.simulate(ward, cases.days(3000, 4), 0, tuning.state, tuning.params)
    assert 0.00298 < run.outputs["H"].max() <= tuning.bounds["H"].value <= 0.003
    assert tuning.total_spend == pytest.approx(np.trapezoid(run.outputs["spend"], run.t), rel=1e-4)
    assert tuning.total_spend < epg.simulate(ward, [0, 3000], 0, start).totals["spend"]


def test_first_gains_follow_the_formulas_for_sirs():
    """The curvature of U in B, the slope of B in q, and the epidemic's natural frequency."""
    B = cases.BETA_STAR
    slope = 0.1 / B**2 / 21
    x = cases.X_STAR[0]
    curvature = B * slope**2 / cases.I_STAR + (20 * B * slope) ** 2 / 0.1
    kappa = np.sqrt(0.105 * B * cases.I_STAR) / (curvature * 0.04**2 * x * (1 - x))
    assert epg.first_gains(loop()) == pytest.approx(
        {"kappa": kappa, "upsilon": curvature**0.5}, rel=0.04
    )
    assert epg.check_stability(cases.ages_loop(), epg.first_gains(cases.ages_loop()))
    with pytest.raises(epg.NotApplicableError, match="use tune"):
        epg.first_gains(cases.loop_with(cases.typed_in()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"minimize": "spend"}, "unknown value of minimize"),
        ({"vary": ["mu"]}, "vary"),
        ({"vary": {"kappa": (2, 1)}}, "is empty"),
        ({"vary": {"upsilon": (0, 1)}}, "upsilon = 0 must be positive"),
        ({"limits": {"H": 0.1}}, "unknown signal in limits"),
        ({"peak_limit": 0}, "peak_limit"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        epg.tune(loop(), cases.START, **options)


def test_the_optimal_transient_of_example_2_replays():
    best = pickle.loads(pickle.dumps(epg.optimal_transient(loop(), cases.START, 0.5, 400)))
    assert best.ratio == pytest.approx(stored.PEAK_RATIO_AT_FULL_SPEND, abs=2e-4)
    assert best.rewards.min() >= 0
    assert "local" in str(best)
    days = cases.days(400, 20)
    rewards = [np.interp(days, best.timepts, row) for row in best.rewards]
    response = epg.simulate(best.system, days, rewards, best.state)
    assert response.outputs["I"].max() == pytest.approx(best.peak, rel=1e-4)
    assert response.outputs["spend"].max() < 0.5 + 1e-4


@pytest.mark.slow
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


def slow_hospital_loop(kappa, upsilon):
    game = epg.Game(cases.with_a_hospital(), [0.211, 0.352], [0.542, 0])
    law = epg.PassivityMechanism(game, 0.29676, [0.29651, 0], kappa, upsilon, nonnegative=True)
    return cases.loop_with(law, epg.PBR(epg.Logit(0.558), 2), game)


HOSPITAL_START = {"E": 0.00576, "I": 0.01525, "H": 0.00104, "R": 0.528, "q": 0, "x": [0.392, 0.608]}


@pytest.mark.slow
@pytest.mark.parametrize("kappa", [1, 1e-5])
def test_a_limit_that_the_start_breaks_is_not_met_and_nothing_is_searched(kappa, monkeypatch):
    monkeypatch.delattr("scipy.optimize.differential_evolution")
    tuning = epg.tune(
        slow_hospital_loop(kappa, 0.1),
        HOSPITAL_START,
        limits={"H": 0.00096},
        minimize="total_spend",
        vary=["kappa", "upsilon"],
    )
    assert not tuning.feasible
    assert "H starts at 0.00104 against a limit of 0.00096" in tuning.shortfall
    assert tuning.params == {"kappa": kappa, "upsilon": 0.1}
    assert tuning.bounds["H"].trivial


def test_a_loop_too_slow_for_a_bound_is_still_told_that_it_misses_its_limit():
    loop = cases.example(kappa=1e-6, washout=100, r_bar=[0, 0])
    tuning = epg.tune(loop, cases.START, peak_limit=0.02, vary={"kappa": (1e-7, 1e-6)})
    simulated = epg.simulate(loop, cases.days(500), 0, cases.START).outputs["I"].max()
    assert not tuning.feasible
    assert f"the peak is {simulated:.4f}"[:-1] in tuning.shortfall
    assert (tuning.peak.trivial, tuning.peak.value, tuning.spend.value) == (True, 1, np.inf)
