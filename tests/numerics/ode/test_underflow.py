"""Troughs below the solver's tolerance. Expected values are from SciPy, in logarithms."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import epgcontrol as epg
from tests import cases
from tests.references import stored

EXACT = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-12}


@pytest.mark.parametrize("count", [2, 15001])
def test_an_epidemic_written_as_a_plain_nlsys_survives_its_troughs(count):
    m = 1 / 25550
    days = np.linspace(0, 15000, count)
    plain = ct.nlsys(
        lambda t, x, u, p: [m - (0.5 * x[1] + m) * x[0], (0.5 * x[0] - 0.1 - m) * x[1]],
        inputs=0,
        states=2,
    )

    def rates(t, z):
        return [m - (0.5 * np.exp(min(z[1], 0)) + m) * z[0], 0.5 * z[0] - 0.1 - m]

    exact = np.exp(solve_ivp(rates, (0, 15000), [0.99, np.log(0.01)], t_eval=days, **EXACT).y[1])
    simulated = epg.simulate(plain, days, 0, [0.99, 0.01]).x[1]
    assert_allclose(simulated, exact, rtol=2e-3)
    if count > 2:
        assert simulated[1000:].max() == pytest.approx(stored.PEAK_AFTER_A_DEEP_TROUGH, abs=1e-4)


def seirs(y, B):
    E, I, R = y
    return [B * (1 - E - I - R) * I - 0.5 * E, 0.5 * E - 0.1 * I, 0.1 * I - 4e-5 * R]


@pytest.mark.slow
def test_a_latent_stage_survives_its_troughs_too():
    def rates(t, z):
        y = np.append(np.exp(np.minimum(z[:2], 0)), z[2])
        ratio = np.exp(z[1] - z[0])
        return [0.5 * (1 - y.sum()) * ratio - 0.5, 0.5 / ratio - 0.1, 0.1 * y[1] - 4e-5 * y[2]]

    days = cases.days(14000, 0.01)
    first = [np.log(5e-14), np.log(1e-3), 0]
    solution = solve_ivp(rates, (1e-10, 14000), first, "Radau", days[1:], rtol=1e-11, atol=1e-11)
    exact = solution.y[1]
    plain = ct.nlsys(lambda t, x, u, params: seirs(x, 0.5), inputs=0, states=3)
    epidemic = epg.Epidemic(
        seirs, lambda B: np.array([0.2, 1, 2500]) * (1 - 0.1 / B) / 2501.2, ["E", "I", "R"]
    )
    loop = cases.loop_with(
        epg.ConstantReward([1, 0]), setting=epg.Game(epidemic, [0.4, 0.6], [1, 0])
    )
    assert exact.min() < -100
    for response in (
        epg.simulate(plain, days, 0, [0, 1e-3, 0]),
        epg.simulate(loop, days, 0, [0, 1e-3, 0, 0.5, 0.5]),
        epg.simulate_sampled(loop, days, [0, 1e-3, 0, 0.5, 0.5], period=500),
    ):
        assert_allclose(response.x[1, 1:], np.exp(exact), rtol=1e-3)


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


@pytest.mark.slow
def test_a_trough_is_followed_below_the_users_atol():
    def sir(t, y, u, params, turnover=1 / 25550):
        infections = 0.5 * y[0] * y[1]
        return [turnover * (1 - y[0]) - infections, infections - (0.1 + turnover) * y[1]]

    system = ct.nlsys(sir, states=2, inputs=0)
    options = {"atol": 1e-12}
    response = epg.simulate(system, cases.days(15000), 0, [0.99, 0.01], solve_ivp_kwargs=options)
    assert response.states[1, 500:].max() == pytest.approx(
        stored.PEAK_AFTER_A_DEEP_TROUGH, rel=1e-4
    )
