"""The predictive policy."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import odeint
from scipy.optimize import minimize
from scipy.special import softmax

import epgcontrol as epg
from tests import cases
from tests.cases import WAVE_START
from tests.references import stored

DESIGN = stored.FIRST_WAVE["reward"]
LIMIT = {"I": 0.033}
wave = cache(cases.wave_loop)


def run(loop, limits, days, start=WAVE_START, delay=0, params=None, **options):
    policy = epg.PredictivePolicy(loop, limits, **options)
    return epg.simulate_sampled(
        loop, cases.days(days, 8), start, None, delay, params, policy=policy
    )


def in_lockdown(loop, start, days):
    """The peak if everybody is paid 40 for the safest strategy."""
    game, rule = loop.syslist[0].game, loop.syslist[1]
    locked = cases.loop_with(epg.ConstantReward(40 * np.eye(game.strategies)[0]), rule, game)
    given = {name: value for name, value in start.items() if name != "q"}
    return epg.simulate(locked, cases.days(days, 4), 0, given).outputs["I"].max()


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("delay", [0, 10])
def test_the_first_wave_is_held_for_at_most_950_and_then_the_design_is_paid(delay):
    response = run(wave(), LIMIT, 730, delay=delay)
    assert 0.998 * 0.033 < response.outputs["I"].max() <= 0.033
    assert response.totals["spend"] < 950
    assert response.outputs["r"].min() >= 0
    assert_allclose(response.outputs["r"][:, -2000:].T, [DESIGN] * 2000, atol=1e-5)
    assert not response.outputs[["shortfall", "stuck"]].any()
    assert (response.breaches, response.message) == ({}, None)
    assert_allclose(response.plot().axes.flat[0].get_lines()[-1].get_ydata(), 0.033)


def test_a_plan_is_as_cheap_as_slsqps():
    """The wave is nearly over, so four weeks are enough, and what follows them is no concern."""
    start = np.array([0.032, 0.42, 0.3, 0.6, 0.1])

    def room(plan):
        def rates(state, t, r):
            (I, R), x = state[:2], state[2:]
            change = softmax((r - [3, 0.8, 0]) / 0.4) - x
            return [(x @ [0.16, 0.25, 0.4] * (1 - I - R) - 1 / 7) * I, I / 7 - R / 250, *change]

        paths = [start[None]]
        for r in plan.reshape(4, 3):
            paths.append(
                odeint(rates, paths[-1][-1], np.arange(15) / 2, (r,), rtol=1e-10, atol=1e-13)[1:]
            )
        return 0.9995 - np.vstack(paths)[:, 0] / 0.033

    def cost(plan):
        return ((plan.reshape(4, 3) - DESIGN) ** 2).sum()

    limits = {"type": "ineq", "fun": room}
    best = minimize(
        cost, np.tile([2, 1.5, 0], 4), bounds=[(0, None)] * 12, constraints=limits, tol=1e-9
    )
    policy = epg.PredictivePolicy(wave(), LIMIT, horizon=28)
    plan = policy.dynamics(0, np.zeros(policy.nstates), start)[-12:]
    assert best.success
    assert room(plan).min() > -4e-4
    assert cost(plan) == pytest.approx(best.fun, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_it_holds_any_limit_that_a_lockdown_could(seed):
    generator = np.random.default_rng(seed)
    count, recovery = generator.integers(2, 5), 1 / generator.uniform(4, 12)
    betas = recovery * np.sort(
        np.r_[generator.uniform(0.7, 1.35), generator.uniform(1.5, 4, count - 1)]
    )
    costs = np.sort(np.r_[0, generator.uniform(0.2, 4, count - 1)])[::-1]
    game = epg.Game(epg.SIRS(recovery, 1 / generator.uniform(200, 800)), betas, costs)
    rule = epg.PBR(
        epg.Logit(10 ** generator.uniform(-1.2, 0)), count, 10 ** generator.uniform(-0.8, 0.2)
    )
    loop = cases.loop_with(epg.ConstantReward(0.3 * costs), rule, game)
    start = {"I": 10 ** generator.uniform(-6, -2.5), "R": 0, "x": np.eye(count)[-1]}
    limit = max(in_lockdown(loop, start, 3000) * 10 ** generator.uniform(0.01, 0.3), 0.003)
    response = run(loop, {"I": limit}, 250, start)
    assert (
        response.outputs["I"].max() <= limit < epg.simulate(loop, range(250), 0, start).x[0].max()
    )
    assert not response.outputs["stuck"].any()


@pytest.mark.slow
def test_a_limit_that_cannot_be_held_is_missed_by_the_least_and_recorded():
    start = {**WAVE_START, "I": 0.02}
    response, least = run(wave(), {"I": 0.025}, 49, start), in_lockdown(wave(), start, 49)
    assert response.outputs["I"].max() == pytest.approx(least, rel=1e-3)
    breach, above = response.breaches["I"], response.t[response.outputs["I"] > 0.025]
    assert breach.shortfall == pytest.approx(least - 0.025, rel=0.01)
    assert_allclose(
        [breach.first_day, breach.last_day, breach.days],
        [*above[[0, -1]], len(above) / 8],
        atol=0.2,
    )
    assert response.outputs["shortfall"][0] == pytest.approx(
        in_lockdown(wave(), start, 182) / 0.025 - 1, rel=0.01
    )
    assert "passes its limit of 0.025" in response.message


@pytest.mark.slow
def test_where_limits_conflict_the_spend_is_held():
    response = run(wave(), {"I": 0.033, "spend": 1.5}, 70, horizon=84)
    assert list(response.breaches) == ["I"]
    assert 1.49 < response.outputs["spend"].max() <= 1.5


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr("epgcontrol.numerics.optimize.sqp.MAX_ITERATIONS", 1)
    response = run(wave(), LIMIT, 7)
    assert response.outputs["stuck"].all()
    assert "short of an optimum on the days [0, 7]" in response.message


@pytest.mark.slow
@pytest.mark.parametrize(
    "truth", [{"recovery_rate": 0.9 / 7}, {"betas": [0.176, 0.275, 0.44]}, {"mu": 0.6}]
)
def test_it_corrects_a_wrong_model_from_what_it_sees(truth, monkeypatch):
    assert run(wave(), LIMIT, 140, params=truth).outputs["I"].max() < 1.002 * 0.033
    monkeypatch.setattr(
        "epgcontrol.policies.forecast.Forecast.corrected_data", lambda *given: given[-1]
    )
    assert run(wave(), LIMIT, 84, params=truth, horizon=84).outputs["I"].max() > 1.01 * 0.033


@pytest.mark.slow
def test_beds_from_weekly_counts_a_week_late_and_a_margin_that_covers_the_miss():
    loop = cases.observed(cases.wave_loop(cases.with_a_hospital()), reporting=0.5)
    given = (
        loop,
        {"H": 0.002},
        140,
        {"E": 1e-4, "H": 0, **WAVE_START},
        7,
        {"recovery_rate": 0.9 / 7},
    )
    assert 0 < run(*given).breaches["H"].shortfall < 0.04 * 0.002
    assert not run(*given, margin=0.04).breaches


@pytest.mark.slow
def test_one_group_another_rule_and_a_cost_of_ones_own():
    start = {"I": 1e-3, "R": 0.25, "x": [0, 0, 1]}
    highest = run(cases.ages_loop(), {"I_old": 0.02}, 120, start, horizon=84).outputs["I_old"].max()
    assert 0.0199 < highest <= 0.02
    smooth = epg.LearningRule(3, rates=lambda x, p: 0.5 / (1 + np.exp(3 * (p[:, None] - p))))
    assert 0.0329 < run(cases.wave_loop(rule=smooth), LIMIT, 98).outputs["I"].max() <= 0.033
    cheapest = run(wave(), LIMIT, 280, cost=lambda y, x, r: r @ x)
    assert cheapest.outputs["I"].max() <= 0.033
    assert cheapest.totals["spend"] < 0.9 * run(wave(), LIMIT, 280).totals["spend"]


@pytest.mark.slow
def test_it_runs_in_a_sweep_in_threads_and_pickles():
    policy = pickle.loads(pickle.dumps(epg.PredictivePolicy(wave(), LIMIT, horizon=84)))
    grid = {"limit_I": [0.04, 0.05], "I": [1e-3, 2e-3]}
    with ThreadPoolExecutor(2) as threads:
        here, there = (
            epg.sweep(
                wave(), cases.days(100), WAVE_START, grid, policy=policy, delay=7, executor=where
            )
            for where in (None, threads)
        )
    assert_allclose(here["peak"], [0.04, 0.04, 0.05, 0.05], rtol=2e-3)
    assert here.to_pandas().equals(there.to_pandas())


@pytest.mark.parametrize(
    ("limits", "options", "message"),
    [
        ({"H": 0.1}, {}, "unknown signal in limits: 'H'"),
        ({"I": 3300}, {}, "fraction of the population"),
        (0.033, {}, "is not a Mapping"),
        (LIMIT, {"margin": 5}, "margin = 5"),
        (LIMIT, {"period": 0.01}, "Shorten it"),
        (LIMIT, {"delay": 100}, "delay = 100 is longer"),
    ],
)
def test_bad_arguments(limits, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(wave(), limits, 7, **options)


def test_a_mechanism_of_ones_own_needs_the_reward():
    with pytest.raises(ValueError, match="pass reward="):
        epg.PredictivePolicy(cases.loop_with(cases.typed_in()), LIMIT)


@pytest.mark.parametrize("limits", [{"spend": 0.01}, {"r[0]": 0.05}, {"spend": 0.05, "I": 0.3}])
def test_a_small_limit_that_paying_nothing_would_hold_is_held(limits):
    assert not run(wave(), limits, 14, horizon=84).breaches


def small_loop():
    """That of the policy's docstring."""
    game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.12, 0.19], cost=[0.2, 0])
    return cases.loop_with(epg.ConstantReward([0.2, 0]), epg.PBR(epg.Logit(0.1), 2), game)


SMALL_START = {"I": 0.001, "R": 0, "x": [0, 1]}


@pytest.mark.parametrize(("period", "horizon"), [(7, 7), (7, 1), (7, 14), (28, 28)])
def test_a_horizon_of_a_period_or_two_holds_the_limit(period, horizon):
    """I still grows under a lockdown here, so the policy must look beyond its horizon."""
    response = run(small_loop(), {"I": 0.04}, 200, SMALL_START, period=period, horizon=horizon)
    assert response.outputs["I"].max() == pytest.approx(0.04, rel=2e-3)


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("period", [0.01, 0.1, 1 / 24, 0.3, 7])
def test_the_data_may_be_56_days_old_at_a_short_period_too(period):
    options = {"period": period, "horizon": 2 * period}
    response = run(small_loop(), {"I": 0.5}, 1, SMALL_START, delay=56, **options)
    assert_allclose(response.outputs["r"][:, -1], [0.2, 0])
    with pytest.raises(ValueError, match="pass at most 56"):
        run(small_loop(), {"I": 0.5}, 1, SMALL_START, delay=57, **options)


def test_it_catches_up_over_560_periods_of_rewards():
    """I grows past the limit throughout, so the shortfall tells what it takes I to be."""
    policy = epg.PredictivePolicy(small_loop(), {"I": 1e-4}, period=0.1, horizon=0.1)
    state = np.zeros(policy.nstates)
    state[policy.find_state("decisions[0]")] = 560
    state[policy.find_states("paid")[::2]] = 0.2
    outputs = policy.output(0, state, [1e-4, 0, 0.5, 0.5], {"data_age": 56})
    start = {"I": 1e-4, "R": 0, "x": [0.5, 0.5]}
    expected = epg.simulate(small_loop(), [0, 56.1], 0, start).outputs["I"][-1]
    assert outputs[2] == pytest.approx(expected / 1e-4 - 1, rel=1e-3)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("delay", [0, 3])
def test_the_shortfall_shows_a_breach_that_the_next_plan_avoids(delay):
    """People heed rewards less than believed, and I passes the limit between two decisions."""
    response = run(wave(), LIMIT, 140, delay=delay, params={"mu": 0.6})
    share = response.breaches["I"].shortfall / 0.033
    assert response.outputs["shortfall"].max() == pytest.approx(share, abs=5e-4)
    assert share > 9e-4


def test_the_shortfall_shows_a_start_above_the_limit():
    start = {"I": 0.0331, "R": 0.9, "x": [1, 0, 0]}
    shortfall = run(wave(), LIMIT, 14, start).outputs["shortfall"]
    assert shortfall[0] == pytest.approx(0.0331 / 0.033 - 1)
    assert shortfall[-1] == 0


def weekly_plant(outputs):
    """The population of `small_loop` from week to week, with the states I, R and x[0]."""

    def rates(state, t, r):
        I, R, careful = state
        B = 0.12 * careful + 0.19 * (1 - careful)
        choice = softmax((r - [0.2, 0]) / 0.1)[0]
        return [(B * (1 - I - R) - 0.1) * I, 0.1 * I - 0.005 * R, choice - careful]

    def update(t, state, r, params):
        return odeint(rates, state, [0, 7], (r,), rtol=1e-10, atol=1e-13)[-1]

    return ct.nlsys(update, None, inputs=["r[0]", "r[1]"], outputs=outputs, states=3, dt=7)


def interconnected(policy, careless):
    """x[1] comes from a block of its own, so python-control also probes with half the shares."""
    rest = ct.nlsys(None, lambda t, x, u, params: careless(u), inputs="x[0]", outputs="x[1]", dt=7)
    blocks = [policy, rest, weekly_plant(["I", "R", "x[0]"])]
    return ct.interconnect(blocks, inputs=[], outputs=["I"], check_unused=False)


def test_in_an_interconnection_it_decides_as_in_a_sampled_run():
    policy = epg.PredictivePolicy(small_loop(), {"I": 0.04})
    weeks = np.arange(0, 141, 7)
    start = [np.zeros(policy.nstates), [0.001, 0, 0]]
    response = ct.input_output_response(interconnected(policy, lambda x: 1 - x), weeks, 0, start)
    expected = epg.simulate_sampled(small_loop(), weeks, SMALL_START, policy=policy)
    assert_allclose(response.y[0], expected.outputs["I"], rtol=1e-3)
    assert response.y.max() == pytest.approx(0.04, rel=0.01)


def test_shares_that_stay_off_the_simplex_are_refused():
    policy = epg.PredictivePolicy(small_loop(), {"I": 0.04})
    state = np.zeros(policy.nstates)
    miswired = interconnected(policy, lambda x: x)
    with pytest.raises(ValueError, match="off the simplex"):
        ct.input_output_response(miswired, np.array([0, 7]), 0, [state, [0.001, 0, 0.2]])
    for method in (policy.output, policy.dynamics):
        with pytest.raises(ValueError, match="off the simplex"):
            method(0, state, np.zeros(4))


def test_without_limits_it_pays_the_design():
    assert_allclose(run(wave(), {}, 7).outputs["r"][:, -1], DESIGN, atol=1e-5)


def test_it_holds_a_wave_by_distancing_where_vaccination_is_safer_in_the_long_run():
    effects = {"B": [0.17, 0.36, 0.36], "v": [0, 0.005, 0]}
    game = epg.Game(cases.vaccination(), effects=effects, cost=[2, 0.5, 0])
    loop = cases.loop_with(epg.ConstantReward([0, 0, 0]), epg.PBR(epg.Logit(0.3), 3), game)
    start = {"I": 1e-4, "R": 0, "x": [0, 0, 1]}
    distancing = epg.simulate(loop, range(150), 0, start, {"r_bar": [4, 0, 0]})
    assert distancing.outputs["I"].max() < 0.03  # So the limit is feasible.
    policy = epg.PredictivePolicy(loop, {"I": 0.03})
    run = epg.simulate_sampled(loop, range(150), start, policy=policy)
    assert 0.029 < run.outputs["I"].max() <= 0.03 * 1.005


def test_a_breach_is_reported_for_a_policy_inside_an_interconnection_too():
    policy = epg.PredictivePolicy(small_loop(), {"I": 0.04})
    wrapped = ct.interconnect([policy], inputs=policy.input_labels, outputs=policy.output_labels)
    start = {**SMALL_START, "I": 0.05}
    response = epg.simulate_sampled(small_loop(), range(8), start, policy=wrapped)
    assert response.limits == {"I": 0.04}
    assert response.breaches["I"].shortfall >= 0.01
