"""Runs that need logarithms, units or a projection. Expected values are from SciPy."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special
from scipy.integrate import solve_ivp

import epgcontrol as epg
from tests import cases
from tests.references import stored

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
    assert response.states["I"][-1] == pytest.approx(
        stored.INFECTIOUS_UNDER_IMITATION_AND_A_FINE, rel=1e-5
    )


@pytest.mark.parametrize("rule", IMITATORS)
@pytest.mark.parametrize(("kappa", "upsilon", "immune"), [(4, 1, 0.2), (10, 3, 0)])
def test_a_share_that_has_been_tiny_comes_back(rule, kappa, upsilon, immune):
    def rates(t, z):
        I = np.exp(z[0])
        R = z[1]
        B = 0.19 - 0.04 * special.expit(z[3])
        I_hat, R_hat = np.array([1, 20]) * (1 - 0.1 / B) / 21
        drive = I_hat - I + np.log(I / I_hat) / 21 + upsilon**2 * (0.17 - B)
        drive += B / 0.1 * (R - R_hat) * (20 / 21 - R)
        return [B * (1 - I - R) - 0.1, 0.1 * I - 0.005 * R, kappa * drive, -0.04 * z[2]]

    game = cases.constant_game()
    days = cases.days(1095, 0.2)
    law = epg.PassivityMechanism(game, 0.17, [0.2, 0], kappa, upsilon)
    loop = cases.loop_with(law, IMITATORS[rule](), game)
    start = [0.005, immune, 0, 0.5, 0.5]
    exact = solve_ivp(rates, (0, 1095), [np.log(0.005), immune, 0, 0], t_eval=days, **EXACT).y
    assert np.abs(exact[3]).max() > 300
    assert_allclose(epg.simulate(loop, days, 0, start).x[0], np.exp(exact[0]), rtol=1e-3)


@pytest.mark.parametrize("rule", IMITATORS)
def test_a_share_comes_back_from_beyond_floating_point_across_restarts(rule):
    """The log-odds fall by 10 a day for 200 days, and then rise as fast."""
    game = cases.constant_game()
    days = cases.days(400)
    loop = cases.loop_with(epg.ConstantReward([0.2, 10]), IMITATORS[rule](), game)
    start = [0.01, 0.3, 0.5, 0.5]
    back = {200: {"r_bar": [10.2, 0]}}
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
    simulated = epg.simulate(rule, days, payoffs, [0.5, 0.5]).x[0, -1]

    def rate(t, z):
        return np.interp(t, [99, 101], [-1, 1]) - 1e-20 * np.sinh(z)

    exact = solve_ivp(rate, (0, 146), [0], "Radau", rtol=1e-10, atol=1e-10, max_step=0.5).y[0, -1]
    assert simulated == pytest.approx(special.expit(exact), rel=1e-4)


@pytest.mark.parametrize(
    ("delay", "order", "peak"),
    [(0.1, 4, stored.PEAK_WITH_A_SHORT_DELAY), (1, 8, None), (1, 10, None), (0.01, 12, None)],
)
def test_short_and_long_pade_delays(delay, order, peak):
    def peak_with(order):
        loop = cases.measured_through(ct.tf(*ct.pade(delay, order)))
        return epg.simulate(loop, cases.days(1000, 4), 0, cases.START).outputs[0].max()

    # The second order is already far more accurate than that.
    assert peak_with(order) == pytest.approx(peak or peak_with(2), rel=2e-5)
