"""GradientMechanism, and every analysis on groups."""

from functools import cache

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime, minimize
from scipy.special import softmax

import epgcontrol as epg
from tests import cases

START, DAYS = cases.AGES_START, cases.days(4000)
ages_loop = cache(cases.ages_loop)


def test_the_law_is_the_gradient_of_the_storage():
    block, generator = ages_loop(leak=0.02, kappa=3).syslist[0], np.random.default_rng(0)
    state, x = (
        np.r_[0.02, 0.3, 0.004, 0.5, generator.normal(size=6)],
        [0.2, 0.3, 0.5, 0.6, 0.1, 0.3],
    )
    rates, storage = block.dynamics(0, state, x)[4:], epg.find_storage(cases.ages())
    target = np.concatenate(list(cases.ages_design().shares.values()))

    def typed_in(x):
        energy = cases.ages_design().beta * storage(state[:4], x.reshape(2, 3) @ [0.2, 0.26, 0.36])
        return energy + 0.01 * np.repeat([0.6, 0.4], 3) @ (x - target) ** 2 / 2

    assert block.storage(state, {"old": x[3:], "young": x[:3]}) == pytest.approx(
        typed_in(np.array(x))
    )
    gradient = approx_fprime(x, typed_in, 1e-7).reshape(2, 3) / [[0.6], [0.4]]
    expected = -3 * (gradient - gradient.mean(axis=1, keepdims=True)).ravel() - 0.02 * state[4:]
    assert_allclose(rates, expected, rtol=1e-4, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("leak", [0, 0.02])
def test_v_falls_and_the_groups_reach_the_design_within_the_reports_bounds(leak):
    loop, design = ages_loop(leak=leak, nonnegative=bool(leak)), cases.ages_design()
    response, report = epg.simulate(loop, DAYS, 0, START), epg.analyze(loop, START)
    values = epg.to_casadi(loop).storage(0, response.x, 0).full()[0]
    assert np.diff(values).max() < 1e-13
    assert values[-1] < 1e-9 * values[0]
    assert_allclose(response.outputs["x_old"][:, -1], design.shares["old"], atol=1e-5)
    assert report.equilibrium.outputs["I"] == pytest.approx(design.infectious, rel=1e-9)
    assert all([report.stability, report.lyapunov, report.rule_passivity])
    assert list(report.unassessed) == ["game_passivity"] * bool(leak)
    for signal, bound in (("I", report.refined_peak_bound), ("spend", report.refined_spend_bound)):
        assert 1 <= bound.value / response.outputs[signal].max() < 1.003
    assert report.refined_peak_bound.value < report.peak_bound.value < 1


@pytest.mark.slow
def test_the_checks_catch_a_leak_and_a_wrong_model():
    assert not epg.check_passivity(ages_loop(leak=0.02, nonnegative=True).syslist[0], samples=512)
    wrong = {"recovery_rate_old": 0.15}
    assert not epg.check_lyapunov(ages_loop(), wrong, samples=2048)
    with pytest.raises(epg.NotApplicableError, match=r"recovery_rate_old is 0\.15"):
        epg.peak_bound(ages_loop(), START, params=wrong)
    other = epg.Groups(cases.age_games(), [0.6, 0.4], [[9, 4.5], [3, 4]])
    loop = epg.closed_loop(epg.EPG(other, ages_loop().syslist[0].mechanism), epg.Smith(3))
    with pytest.raises(epg.NotApplicableError, match="the equations differ"):
        epg.peak_bound(loop, START)


@pytest.mark.slow
def test_a_level_bound_matches_a_separate_maximisation():
    loop, level = ages_loop(), 1e-5
    model, rest = epg.to_casadi(loop), np.array(epg.equilibrium(loop).states)
    to_free = np.kron(np.eye(2), [[1, 0], [0, 1], [-1, -1]])

    def state(z):
        """The shares stand at their rest for the payoffs, moved by the last four numbers."""
        q = 0.05 * to_free @ z[4:8]
        x = softmax(np.log(rest[10:]).reshape(2, 3) + q.reshape(2, 3) / [[0.4], [0.25]], axis=1)
        return np.r_[rest[:4] * (1 + 0.05 * z[:4]), q, x.ravel() + 1e-3 * to_free @ z[8:]]

    inside = {"type": "ineq", "fun": lambda z: 1 - float(model.storage(0, state(z), 0)) / level}
    for signal, bound in (("I", epg.peak_bound), ("spend", epg.spend_bound)):
        place, value = loop.find_output(signal), bound(loop, level=level).value

        def ratio(z, place=place, value=value):
            return -float(model.output(0, state(z), 0)[place]) / value

        found = minimize(
            ratio,
            np.full(12, 0.01),
            bounds=[(-5, 5)] * 12,
            constraints=inside,
            tol=1e-12,
            options={"maxiter": 300},
        )
        assert 0.999 < -found.fun <= 1


@pytest.mark.slow
def test_a_reward_paid_to_all_counts_in_the_spend_bound():
    loop = ages_loop()
    state = np.array(epg.equilibrium(loop).states)
    state[4:7] += 2
    assert epg.spend_bound(loop, state).value == pytest.approx(0.4 + 0.6 * 2, rel=0.01)


def test_the_local_analyses_leave_out_the_sums():
    loop = ages_loop()
    full, reduced = epg.linearize(loop), epg.linearize(loop, reduced=True)
    assert reduced.nstates == full.nstates - 4
    poles = sorted(full.poles(), key=abs)[2:]  # Each group's sum of q neither grows nor decays.
    assert epg.check_stability(loop).decay_rate == pytest.approx(-max(np.real(poles)))
    transfer, margins = epg.loop_transfer(loop), epg.margins(loop)
    for factor in (0.97, 1.03):
        late = ct.append(*[ct.ss(ct.tf(*ct.pade(factor * margins.delay, 8)))] * transfer.ninputs)
        closed = ct.feedback(transfer * late, np.eye(transfer.ninputs))
        assert (closed.poles().real.max() < 0) == (factor < 1)


def test_the_halves_wired_by_hand_are_the_loop():
    loop = ages_loop()
    epidemic, planner = loop.syslist[0].split(measured=["I"])
    sensors = ct.ss(
        [], [], [], np.eye(2), inputs=["I_young", "I_old"], outputs=planner.input_labels[:4:2]
    )
    shares, payoffs = epidemic.input_labels[:6], epidemic.output_labels[:6]
    whole = ct.interconnect(
        [epidemic, sensors, planner], inputs=shares, outputs=[*payoffs, "I"], check_unused=False
    )
    wired = epg.closed_loop(
        whole, {name: epg.PBR(choice, 3) for name, choice in cases.CHOICES.items()}
    )
    runs = (epg.simulate(each, [0, 100], 0, START).outputs["I"] for each in (wired, loop))
    assert_allclose(*runs, rtol=1e-6)


@pytest.mark.slow
def test_sampling_sweeps_and_agents_follow_the_continuous_run():
    loop, days = ages_loop(), cases.days(150)
    exact = epg.simulate(loop, days, 0, START).outputs
    sampled = epg.simulate_sampled(loop, days, START, period=0.25).outputs
    assert_allclose(sampled["I_old"], exact["I_old"], rtol=0.01)

    table = epg.sweep(loop, days, START, grid={"mu_old": [0.25, 0.1], "I_old": [0.002, 0.01]})
    assert table["peak"][0] == pytest.approx(exact["I"].max())
    assert len(set(table["peak"])) == 4

    agents = epg.simulate_agents(loop, days[::10], START, 10**8, replicates=8).outputs
    for signal in ("I", "I_old", "spend"):
        assert_allclose(agents[signal].mean(axis=0), exact[signal][::10], rtol=0.01)
    few = epg.simulate_agents(loop, [0, 60], {**START, "old": {**START["old"], "I": 0}}, 500, 40)
    assert_allclose(few.outputs["I_old"] * 200, np.round(few.outputs["I_old"] * 200), atol=1e-9)
    assert 0 < few.extinction_probability < 1


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("rule", [epg.Smith(3, 1, 0.1), epg.BNN(3), epg.PBR(epg.Logit(0.1), 3, 2)])
def test_a_leak_has_a_v_under_every_built_in_rule(rule):
    Q = np.array([[0.13, 0.18, 0.2], [0.16, 0.22, 0.23], [0.17, 0.28, 0.5]])
    game = epg.Game(epg.SIRS(0.1, 0.01), effects=lambda x: x @ Q @ x, cost=[0.2, 0.1, 0])
    design = epg.optimal_design(game, rule, 0.13)
    law = epg.GradientMechanism(game, design.shares, design.reward, 2, 0.3, leak=0.5)
    loop, start = cases.loop_with(law, rule, game), {"I": 0.02, "R": 0.2, "x": [0.2, 0.2, 0.6]}
    assert epg.check_lyapunov(loop, samples=4096)
    response = epg.simulate(loop, cases.days(2000), 0, start)
    assert np.diff(epg.to_casadi(loop).storage(0, response.x, 0).full()[0]).max() < 1e-12
    assert response.outputs["I"][-1] == pytest.approx(design.infectious, rel=0.01)


def test_plots_have_a_line_for_each_group_and_show_any_compartment():
    response = epg.simulate(loop := ages_loop(), cases.days(200), 0, START)
    plot = response.plot(compartment="R")
    drawn = {line.get_label(): line.get_ydata() for line in plot.axes[0, 0].get_lines()}
    assert list(drawn) == ["everybody", "young", "old"]
    assert_allclose(
        [drawn["everybody"], drawn["old"]], [response.outputs["R"], response.outputs["R_old"]]
    )
    assert len(plot.lines[1, 0]) == 6
    assert len(response.plot_triangle().lines[0, 0]) == 2
    (path,) = epg.plot_phase_plane(loop, response).lines[0, 0]
    assert_allclose(path.get_data(), [response.outputs["R"], response.outputs["I"]])
    with pytest.raises(ValueError, match="unknown compartment 'H'"):
        response.plot(compartment="H")


def test_a_target_without_an_endemic_point_is_refused():
    game = epg.Game(epg.SIS(0.1), [0.05, 0.2], [1, 0])
    with pytest.raises(ValueError, match=r"B = 0.065, at which the disease dies out"):
        epg.GradientMechanism(game, [0.9, 0.1], [1, 0], 1, 1)


def test_an_unused_strategy_does_not_keep_the_spend_over_budget():
    game, rule = epg.Game(epg.SIRS(1 / 7, 1 / 250), [0.2, 0.26, 0.36], [1.2, 0.3, 0]), epg.Smith(3)
    design = epg.optimal_design(game, rule, 0.6)
    law = epg.GradientMechanism(game, design.shares, design.reward, 1, 0.1)
    start = {"I": 0.004, "R": 0.3, "q": 0, "x": [0.1, 0.2, 0.7]}
    run = epg.simulate(cases.loop_with(law, rule, game), [0, 30_000], 0, start)
    assert run.outputs["spend"][-1] == pytest.approx(0.6, rel=1e-4)


def test_one_number_stands_for_every_q_in_a_sweep():
    table = epg.sweep(ages_loop(), [0, 1], {**START, "q": 0}, {"I_old": [0.5]}, metrics=["peak"])
    assert table["peak"][0] == pytest.approx(0.6 * 0.004 + 0.4 * 0.5)
