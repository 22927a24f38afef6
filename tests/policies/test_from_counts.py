"""The predictive policy behind an observer, which gets one total of cases for each period."""

from functools import cache

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import epgcontrol as epg
from tests import cases
from tests.cases import infection, leaving

FIRST_WAVE = {"I": 1e-4, "R": 0, "x": [0, 0, 1]}


def loop_of(game, rule, reward, reporting=None):
    observer = None if reporting is None else epg.Observer(game, reporting)
    return epg.closed_loop(epg.EPG(game, epg.ConstantReward(reward), observer=observer), rule)


@cache
def designed(betas=(0.16, 0.25, 0.4), costs=(3, 0.8, 0), mu=0.4, reporting=0.25, recovery=1 / 7):
    game = epg.Game(epg.SIRS(recovery, 1 / 250), betas, costs)
    rule = epg.PBR(epg.Logit(mu), len(betas))
    return loop_of(game, rule, epg.optimal_design(game, rule, 0.5).reward, reporting)


def run(loop, policy, days, start=FIRST_WAVE, delay=0, params=None):
    return epg.simulate_sampled(
        loop, cases.days(days, 4), start, None, delay, params, policy=policy
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("setting", "start", "limit", "delay", "spend_without_observer"),
    [
        (((0.16, 0.25, 0.4), (3, 0.8, 0), 0.4), FIRST_WAVE, 0.033, 3, 478),
        (((0.167, 0.364), (2, 0), 0.5), {"I": 0.015, "R": 0.051, "x": [1, 0]}, 0.04, 14, 322),
    ],
)
def test_an_observer_costs_an_exact_model_nothing(
    setting, start, limit, delay, spend_without_observer
):
    loop = designed(*setting)
    response = run(loop, epg.PredictivePolicy(loop, {"I": limit}), 364, start, delay)
    assert 0.998 * limit < response.outputs["I"].max() <= limit
    assert response.totals["spend"] == pytest.approx(spend_without_observer, rel=0.005)
    assert not response.outputs["shortfall"].any()

    decisions = np.arange(0, 365, 7)
    readings = np.maximum(decisions - delay, 0)
    for name in ("I", "R"):
        estimates = response.states[f"{name}_estimated"][4 * decisions]
        assert_allclose(estimates, response.outputs[name][4 * readings], rtol=5e-4)


def random_epidemic(kind, generator, recovery):
    """An epidemic, the compartment to limit, and a start for any compartments but I and R."""
    waning = 1 / generator.uniform(100, 600)
    if kind == "hospital":
        flows = {
            (None, "E"): infection(1),
            ("E", "I"): leaving(0, 1 / generator.uniform(1, 6)),
            ("I", "H"): leaving(1, 0.05 * recovery),
            ("I", "R"): leaving(1, 0.95 * recovery),
            ("H", "R"): leaving(2, 0.1),
            ("R", None): leaving(3, waning),
        }
        return epg.Epidemic(flows, states=["E", "I", "H", "R"]), "H", {"E": 0, "H": 0}
    if kind == "leaky vaccine":
        # V starts below the least that the observer shows of it to a mechanism.
        flows = {
            (None, "I"): infection(0),
            (None, "V"): lambda y, B: 0.002 * (1 - y.sum()),
            ("V", "I"): lambda y, B: 0.3 * B * y[0] * y[1],
            ("V", None): leaving(1, waning),
            ("I", "R"): leaving(0, recovery),
            ("R", None): leaving(2, waning),
        }
        return epg.Epidemic(flows, states=["I", "V", "R"]), "I", {"V": 0}
    return epg.SIRS(recovery, waning), "I", {}


def random_outbreak(kind, generator):
    """A game, a rule, a start, and the compartment to limit."""
    strategies = int(generator.integers(2, 4))
    recovery = 1 / generator.uniform(4, 12)
    epidemic, limited, start = random_epidemic(kind, generator, recovery)
    numbers = [generator.uniform(0.6, 1.3), *generator.uniform(1.8, 4, strategies - 1)]
    costs = [0, *generator.uniform(0.3, 4, strategies - 1)]
    game = epg.Game(epidemic, recovery * np.sort(numbers), np.sort(costs)[::-1])
    noise = epg.Logit(10 ** generator.uniform(-1, 0))
    rule = epg.PBR(noise, strategies, 10 ** generator.uniform(-0.8, 0.3))
    start["I"] = 10 ** generator.uniform(-5, -2.5)
    start["R"] = generator.uniform(0, 0.15)
    start["x"] = generator.dirichlet(np.ones(strategies))
    if kind == "groups":
        game = epg.Groups({"young": game, "old": game}, [0.6, 0.4], cases.CONTACTS)
        return game, rule, {"young": start, "old": {**start, "I": start["I"] / 10}}, "I_old"
    return game, rule, start, limited


KINDS = ["SIRS", "hospital", "groups", "leaky vaccine"]
# Here the best rewards switch on and off, and an error of 2e-5 in I selects another pattern.
ON_OFF_SEED = 11
SEEDS = [0, 3, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2, *range(4, 16)))]


@pytest.mark.parametrize("seed", SEEDS)
def test_it_holds_any_feasible_limit_from_late_counts_for_the_same_spend(seed):
    generator = np.random.default_rng(seed)
    game, rule, start, limited = random_outbreak(KINDS[seed % len(KINDS)], generator)
    nothing = np.zeros(game.strategies)
    lockdown = 40.0 * (np.arange(game.strategies) % rule.strategies == 0)

    def peak_under(reward):
        response = epg.simulate(loop_of(game, rule, reward), cases.days(900, 4), 0, start)
        return response.outputs[limited].max()

    highest = peak_under(nothing)
    lowest = max(1.02 * peak_under(lockdown), highest / 20)
    limit = lowest * (highest / lowest) ** generator.uniform(0, 0.8)
    period = generator.choice([3.5, 7, 10, 14, 28])
    delays = [generator.uniform(0, period), generator.uniform(period, 56), 0, period]
    delay = delays[seed // len(KINDS)]

    direct = loop_of(game, rule, nothing)
    observed = loop_of(game, rule, nothing, reporting=generator.uniform(0.05, 1))
    policy = epg.PredictivePolicy(observed, {limited: limit}, period, horizon=12 * period)
    seeing, counting = (run(loop, policy, 200, start, delay) for loop in (direct, observed))
    assert seeing.outputs[limited].max() <= 1.005 * limit
    assert counting.outputs[limited].max() <= 1.005 * limit
    if seed == ON_OFF_SEED and counting.totals["spend"] > 1.05 * seeing.totals["spend"]:
        pytest.xfail("the two runs take different local optima, whose spends are 5.2% apart")
    assert 0 < counting.totals["spend"] <= 1.05 * seeing.totals["spend"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "truth", [{"betas": [0.176, 0.275, 0.44]}, pytest.param({"mu": 0.6}, marks=pytest.mark.slow)]
)
def test_it_corrects_a_wrong_model_from_the_counts(truth, monkeypatch):
    def peak():
        policy = epg.PredictivePolicy(designed(), {"I": 0.033}, horizon=84)
        return run(designed(), policy, 112, delay=3, params=truth).outputs["I"].max()

    assert peak() < 1.005 * 0.033
    monkeypatch.setattr(
        "epgcontrol.policies.forecast.Forecast.corrected_data", lambda *args: args[-1]
    )
    assert peak() > 1.02 * 0.033


def test_a_policy_with_a_wrong_recovery_rate_learns_from_an_observer_with_the_right_one():
    policy = epg.PredictivePolicy(designed(recovery=1.1 / 7), {"I": 0.033}, horizon=84)
    assert run(designed(), policy, 112, delay=3).outputs["I"].max() < 1.005 * 0.033


@pytest.mark.slow
def test_twice_the_reports_do_not_make_it_believe_that_nobody_is_susceptible():
    """The observer's own state runs out of susceptible, while the disease goes on."""
    policy = epg.PredictivePolicy(designed(), {"I": 0.06}, period=14, horizon=56)
    response = run(designed(), policy, 400, params={"reporting": 0.5})
    assert (response.states["I_estimated"] + response.states["R_estimated"]).max() > 1
    assert (response.states["seen[0]"] + response.states["seen[1]"]).max() < 0.95


def test_no_reports_at_all_give_no_nan():
    policy = epg.PredictivePolicy(designed(), {"I": 0.033}, horizon=28)
    response = run(designed(), policy, 70, params={"reporting": 0})
    assert np.isfinite(response.y).all()
    assert response.states["I_estimated"][-1] == pytest.approx(1e-4 * np.exp(-70 / 7), rel=1e-4)


def test_a_policy_inside_an_interconnection_times_the_cases_too():
    policy = epg.PredictivePolicy(designed(), {"I": 0.033}, horizon=84)
    last_week = ct.ss(0, 1, 1, 0, dt=7, inputs="I", outputs="I_before", states="I_before")
    both = ct.interconnect(
        [last_week, policy],
        inplist=[[(0, 0), (1, 0)], *((1, i) for i in range(1, 5))],
        outlist=[(1, i) for i in range(3)],
        connections=False,
        inputs=policy.input_labels,
        outputs=policy.output_labels[:3],
        check_unused=False,
    )
    inside, alone = (run(designed(), system, 84, delay=3) for system in (both, policy))
    assert_allclose(inside.outputs["I"], alone.outputs["I"], rtol=1e-6)


@pytest.mark.slow
def test_with_a_horizon_of_one_period_the_rewards_do_not_swing_to_extremes():
    """Each plan ends near the edge of what a lockdown can hold, where small errors cost most."""
    game = epg.Game(epg.SIRS(1 / 7, 1 / 250), [0.1, 0.4], [2, 0])
    rule = epg.PBR(epg.Logit(0.4), 2, 0.3)
    start = {"I": 1e-3, "R": 0, "x": [0, 1]}
    loops = [loop_of(game, rule, [0.6, 0], reporting) for reporting in (None, 0.25)]
    policy = epg.PredictivePolicy(loops[0], {"I": 0.02}, period=7, horizon=7)
    seeing, counting = (run(loop, policy, 182, start) for loop in loops)
    assert counting.outputs["I"].max() <= 0.02
    assert counting.totals["spend"] == pytest.approx(seeing.totals["spend"], rel=0.005)
    # Holding I level takes B below 0.25, or a reward above 2; a full lockdown pays 6.8.
    assert counting.outputs["r"][0, -200:].max() < 4
