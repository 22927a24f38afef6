"""Runs that an ordinary solver gets wrong. Expected values are from SciPy, in logarithms."""

import math
import threading
import warnings

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.integrate import odeint, solve_ivp

import epgcontrol as epg
from tests import cases

EXACT = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-12}
IMITATORS = {
    "built in": lambda: epg.Replicator(2),
    "by field": lambda: epg.LearningRule(2, field=lambda x, p: x * (p - x @ p)),
    "by rates": lambda: epg.LearningRule(
        2, rates=lambda x, p: x * np.maximum(p[None, :] - p[:, None], 0)
    ),
}


def test_a_rule_whose_simplex_repels_stays_on_it():
    loop = cases.loop_with(epg.ConstantReward([0, -0.2]), IMITATORS["by field"]())
    response = epg.simulate(loop, cases.days(300), 0, [0.0158, 0.317, 0.3, 0.7])
    assert response.states["I"][-1] == pytest.approx(0.0177921, rel=1e-5)


@pytest.mark.parametrize("rule", IMITATORS)
@pytest.mark.parametrize(("kappa", "upsilon", "immune"), [(4, 1, 0.2), (10, 3, 0)])
def test_a_share_that_has_been_tiny_comes_back(rule, kappa, upsilon, immune):
    def rates(t, z):
        I, R, B = np.exp(z[0]), z[1], 0.19 - 0.04 * special.expit(z[3])
        I_hat, R_hat = np.array([1, 20]) * (1 - 0.1 / B) / 21
        drive = I_hat - I + np.log(I / I_hat) / 21 + upsilon**2 * (0.17 - B)
        drive += B / 0.1 * (R - R_hat) * (20 / 21 - R)
        return [B * (1 - I - R) - 0.1, 0.1 * I - 0.005 * R, kappa * drive, -0.04 * z[2]]

    game, days = cases.constant_game(), cases.days(1095, 0.2)
    law = epg.PassivityMechanism(game, 0.17, [0.2, 0], kappa, upsilon)
    loop, start = cases.loop_with(law, IMITATORS[rule](), game), [0.005, immune, 0, 0.5, 0.5]
    exact = solve_ivp(rates, (0, 1095), [np.log(0.005), immune, 0, 0], t_eval=days, **EXACT).y
    assert np.abs(exact[3]).max() > 300
    assert_allclose(epg.simulate(loop, days, 0, start).x[0], np.exp(exact[0]), rtol=1e-3)


@pytest.mark.parametrize("rule", IMITATORS)
def test_a_share_comes_back_from_beyond_floating_point_across_restarts(rule):
    """The log-odds fall by 10 a day for 200 days, and then rise as fast."""
    game, days = cases.constant_game(), cases.days(400)
    loop = cases.loop_with(epg.ConstantReward([0.2, 10]), IMITATORS[rule](), game)
    start, back = [0.01, 0.3, 0.5, 0.5], {200: {"r_bar": [10.2, 0]}}
    revised = epg.simulate_revisions(loop, days, start, back).response
    pushed = epg.simulate(loop, days, {"w[0]": 20 * np.clip((days - 199) / 2, 0, 1)}, start)
    for response in (revised, pushed):
        assert response.states["x[0]"][200] == 0
        assert_allclose(response.states["x[0]"][-2:], special.expit([-10, 0]), rtol=1e-5)
    assert not epg.simulate(loop, days, {"w[0]": 20}, [0.01, 0.3, 0, 1]).states["x[0]"].any()


def test_rare_mutation_sets_how_deep_a_share_sinks():
    rule = epg.LearningRule(2, field=lambda x, p: x * (p - x @ p) + 1e-20 * (0.5 - x))
    days = cases.days(146)
    payoffs = [np.interp(days, [99, 101], [-1, 1]), 0]
    found = epg.simulate(rule, days, payoffs, [0.5, 0.5]).x[0, -1]

    def rate(t, z):
        return np.interp(t, [99, 101], [-1, 1]) - 1e-20 * np.sinh(z)

    exact = solve_ivp(rate, (0, 146), [0], "Radau", rtol=1e-10, atol=1e-10, max_step=0.5).y[0, -1]
    assert found == pytest.approx(special.expit(exact), rel=1e-4)


def test_tidying_hides_no_error():
    leaky = epg.LearningRule(2, field=lambda x, p: np.array([1, -1]) * (p[0] > 500))
    with pytest.raises(
        epg.SimulationError, match=r"x\[1\] = -0.* on day 0.5.* is out of its range"
    ):
        epg.simulate(leaky, [0, 0.25, 1], [1000, 0], [0.5, 0.5])
    drained = epg.Epidemic(
        lambda y, B: [(B * (1 - y.sum()) - 0.1) * y[0], 0.1 * y[0] - 0.01],
        lambda B: [0.1 * (B > 0.12), 0.9 - 0.1 / B],
        ["I", "R"],
    )
    loop = cases.loop_with(
        epg.ConstantReward([0, 0]), setting=epg.Game(drained, [0.15, 0.19], [1, 0])
    )
    with pytest.raises(epg.SimulationError, match=r"R = -.* out of its range"):
        epg.simulate(loop, cases.days(50), 0, [1e-3, 0.01, 0.5, 0.5])


@pytest.mark.parametrize("count", [2, 15001])
def test_an_epidemic_written_as_a_plain_nlsys_survives_its_troughs(count):
    m, days = 1 / 25550, np.linspace(0, 15000, count)
    plain = ct.nlsys(
        lambda t, x, u, p: [m - (0.5 * x[1] + m) * x[0], (0.5 * x[0] - 0.1 - m) * x[1]],
        inputs=0,
        states=2,
    )

    def rates(t, z):
        return [m - (0.5 * np.exp(min(z[1], 0)) + m) * z[0], 0.5 * z[0] - 0.1 - m]

    exact = np.exp(solve_ivp(rates, (0, 15000), [0.99, np.log(0.01)], t_eval=days, **EXACT).y[1])
    found = epg.simulate(plain, days, 0, [0.99, 0.01]).x[1]
    assert_allclose(found, exact, rtol=2e-3)
    assert count == 2 or found[1000:].max() == pytest.approx(0.0452, abs=1e-4)


def seirs(y, B):
    E, I, R = y
    return [B * (1 - E - I - R) * I - 0.5 * E, 0.5 * E - 0.1 * I, 0.1 * I - 4e-5 * R]


def test_a_latent_stage_survives_its_troughs_too():
    def rates(t, z):
        y = np.r_[np.exp(np.minimum(z[:2], 0)), z[2]]
        ratio = np.exp(z[1] - z[0])
        return [0.5 * (1 - y.sum()) * ratio - 0.5, 0.5 / ratio - 0.1, 0.1 * y[1] - 4e-5 * y[2]]

    days, first = cases.days(14000, 0.01), [np.log(5e-14), np.log(1e-3), 0]
    exact = solve_ivp(rates, (1e-10, 14000), first, "Radau", days[1:], rtol=1e-11, atol=1e-11).y[1]
    plain = ct.nlsys(lambda t, x, u, params: seirs(x, 0.5), inputs=0, states=3)
    own = epg.Epidemic(
        seirs, lambda B: np.array([0.2, 1, 2500]) * (1 - 0.1 / B) / 2501.2, ["E", "I", "R"]
    )
    loop = cases.loop_with(epg.ConstantReward([1, 0]), setting=epg.Game(own, [0.4, 0.6], [1, 0]))
    assert exact.min() < -100
    for response in (
        epg.simulate(plain, days, 0, [0, 1e-3, 0]),
        epg.simulate(loop, days, 0, [0, 1e-3, 0, 0.5, 0.5]),
        epg.simulate_sampled(loop, days, [0, 1e-3, 0, 0.5, 0.5], period=500),
    ):
        assert_allclose(response.x[1, 1:], np.exp(exact), rtol=1e-3)


@pytest.mark.parametrize(
    ("delay", "order", "peak"), [(0.1, 4, 0.029055), (1, 8, None), (1, 10, None), (0.01, 12, None)]
)
def test_short_and_long_pade_delays(delay, order, peak):
    def peak_with(order):
        loop = cases.measured_through(ct.tf(*ct.pade(delay, order)))
        return epg.simulate(loop, cases.days(1000, 4), 0, cases.START).outputs[0].max()

    # The second order is already far more accurate than that.
    assert peak_with(order) == pytest.approx(peak or peak_with(2), rel=2e-5)


def inner_decay(rate):
    return odeint(lambda y, t: -rate * y, [1.0, 2.0], [0, 1], rtol=1e-12, atol=1e-12)[-1, 0]


def inner_simulation(rate):
    return epg.simulate(ct.ss(-float(rate), 0, 1, 0), [0, 1], 0, 1).outputs[-1]


@pytest.mark.parametrize("inner", [inner_decay, inner_simulation])
def test_a_block_may_call_a_solver(inner):
    block = ct.nlsys(lambda t, x, u, params: inner(x[0]), inputs=0, states=1)
    with pytest.warns(epg.TracingWarning):
        response = epg.simulate(block, [0, 1, 2], 0, 0)
    assert_allclose(response.x[0], np.log([1, 2, 3]), rtol=1e-6)  # x' = exp(−x)


def test_a_solver_may_call_simulate():
    outer = odeint(lambda y, t: inner_simulation(y[0]), [0.0], [0, 2])
    other = solve_ivp(
        lambda t, y: [inner_simulation(y[0])], (0, 2), [0], "LSODA", rtol=1e-8, atol=1e-8
    )
    assert_allclose([outer[-1, 0], other.y[0, -1]], math.log(3), rtol=1e-5)


@pytest.mark.parametrize(
    ("update", "output", "error", "message"),
    [
        (
            lambda t, x, u, p: np.ones((2, 3)) @ x,
            None,
            epg.SimulationError,
            "ValueError.*update.*matmul",
        ),
        (
            lambda t, x, u, p: -x,
            lambda t, x, u, p: x + np.ones(3),
            epg.SimulationError,
            "output f.*broadcast",
        ),
        (lambda t, x, u, p: 1j * x, None, TypeError, "block 'own' returns the complex number"),
    ],
)
def test_a_slip_in_a_block_is_named(update, output, error, message):
    block = ct.nlsys(update, output, inputs=0, states=2, outputs=2, name="own")
    with pytest.warns(epg.TracingWarning), pytest.raises(error, match=message):
        epg.simulate(block, [0, 1], 0, [1, 1])


def test_threads_leave_the_warning_filters_alone():
    before, loop, done = list(warnings.filters), cases.example(), threading.Event()

    def simulate_on():
        while not done.is_set():
            epg.simulate(loop, [0, 1000], 0, cases.START)

    thread = threading.Thread(target=simulate_on)
    thread.start()
    try:
        for _ in range(4):
            epg.IIDNoise(stats.logistic())
            with pytest.raises(UserWarning):
                warnings.warn("the tests make this an error", stacklevel=1)
    finally:
        done.set()
        thread.join()
    assert warnings.filters == before


@pytest.mark.parametrize(
    "lag",
    [
        lambda: ct.tf(1, [7, 1]),
        lambda: ct.nlsys(lambda t, x, u, p: (u - x) / 7, inputs=1, states=1, outputs=1),
    ],
)
def test_a_lag_follows_i_down_a_trough(lag):
    game = epg.Game(epg.SIRS(0.1, 0.005), [0.02, 0.04], [0.2, 0])
    loop = cases.loop_with(epg.ConstantReward([0.2, 0]), setting=game)
    block = lag()
    block.update_names(inputs="I", outputs="late")
    system = ct.interconnect([loop, block], inputs=[], outputs=["I", "late"], check_unused=False)
    first = 1e-9 * (7 if isinstance(block, ct.TransferFunction) else 1)
    I, late = epg.simulate(system, cases.days(900, 0.01), 0, [1e-9, 0, 0.5, 0.5, first]).y
    # I falls by 0.07 a day, and a lag of 7 days then stands at 1 / (1 − 7 · 0.07) times it.
    assert_allclose(late[3:] / I[3:], 1 / 0.51, rtol=1e-5)


def imitation_ends_at(rule, shares):
    """I on day 1095, with κ = 4, where SciPy in log-odds gives 0.0157063217."""
    game = cases.constant_game()
    design = epg.optimal_design(game, epg.Smith(2), 0.1)
    law = epg.PassivityMechanism(game, design.beta, design.reward, kappa=4, upsilon=1)
    loop = ct.interconnect([epg.EPG(game, law), rule], inputs=[], outputs="I", check_unused=False)
    return epg.simulate(loop, cases.days(1095), 0, [0.005, 0.2, 0, *shares]).states[0, -1]


def test_a_rule_may_write_a_share_as_one_minus_the_other():
    rule = epg.LearningRule(
        2, field=lambda x, p: np.array([1, -1]) * x[0] * (1 - x[0]) * (p[0] - p[1])
    )
    assert imitation_ends_at(rule, [0.5, 0.5]) == pytest.approx(0.0157063217, rel=1e-5)


SIGNALS = {"inputs": ["p[0]", "p[1]"], "outputs": ["x[0]", "x[1]"]}


def test_shares_in_a_plain_nlsys_stay_on_the_simplex():
    rule = ct.nlsys(lambda t, x, p, _: x * (p - x @ p), states=2, **SIGNALS)
    assert imitation_ends_at(rule, [0.5, 0.5]) == pytest.approx(0.0157063217, rel=1e-5)


def test_states_that_only_start_with_a_sum_of_one_are_left_alone():
    decay = ct.nlsys(lambda t, x, u, _: -x, states=2, inputs=0)
    assert_allclose(epg.simulate(decay, [0, 1], 0, [0.5, 0.5]).states[:, -1], 0.5 / math.e, 1e-6)


def test_a_short_pulse_may_change_a_sum_that_is_otherwise_kept():
    def mixing(t, x, u, params):
        return [u[0] - 0.01 * x[0] ** 2, 0.01 * x[0] ** 2]

    days, pulse = np.arange(1000.0), np.zeros(1000)
    pulse[5] = 1
    response = epg.simulate(ct.nlsys(mixing, states=2, inputs=1), days, pulse, [0.5, 0.5])
    late, end = response.states[0, [500, -1]]
    assert response.states[:, -1].sum() == pytest.approx(2)
    assert 1 / end - 1 / late == pytest.approx(0.01 * 499, rel=1e-5)


def test_a_state_whose_distance_from_one_is_lost_gets_a_warning():
    rule = ct.nlsys(
        lambda t, x, p, _: x * (1 - x) * (p[0] - p[1]),
        lambda t, x, p, _: [x[0], 1 - x[0]],
        states=1,
        **SIGNALS,
    )
    with pytest.warns(RuntimeWarning, match="1 repels it"):
        imitation_ends_at(rule, [0.5])
    logistic = ct.nlsys(lambda t, x, u, _: x * (1 - x), states=1, inputs=0)
    assert epg.simulate(logistic, [0, 100], 0, 0.5).states[0, -1] == pytest.approx(1)


def test_a_trough_is_followed_below_the_users_atol():
    def sir(t, y, u, params, turnover=1 / 25550):
        infections = 0.5 * y[0] * y[1]
        return [turnover * (1 - y[0]) - infections, infections - (0.1 + turnover) * y[1]]

    system, options = ct.nlsys(sir, states=2, inputs=0), {"atol": 1e-12}
    response = epg.simulate(system, cases.days(15000), 0, [0.99, 0.01], solve_ivp_kwargs=options)
    assert response.states[1, 500:].max() == pytest.approx(0.045246, rel=1e-4)
