"""Windows that a solver would step over. The rates are the same before and after each."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad, solve_ivp
from scipy.special import expit

import epgcontrol as epg
from tests import cases

GAME = epg.Game(epg.SIS(0.1), cases.BETAS, [0.2, 0])
RULE = epg.PBR(epg.Logit(1), 2, rate=0.1)
CAMPAIGNS = {
    "comparisons": lambda day: 3 * ((day > -0.5) & (day < 0.5)),
    "branches": lambda day: 3 if abs(day) < 0.5 else 0,
    "square": lambda day: np.where(day**2 < 0.25, 3, 0),
    "table": lambda day: np.interp(day, [-0.5, 0, 0.5], [0, 3, 0]),
    "fronts": lambda day: np.tanh(40 * (day + 0.5)) - np.tanh(40 * (day - 0.5)),
    "arctan": lambda day: np.arctan(1e9 * (day + 0.5)) - np.arctan(1e9 * (day - 0.5)),
    "bell": lambda day: 3 * np.exp(-((day / 0.2) ** 2)),
}


def law_for(campaign):
    """Its state is a clock that shows 0 in the middle of the campaign."""
    return epg.CustomMechanism(lambda y, x, q: 1, lambda y, x, q: [0.2 + campaign(q[0]), 0], 1)


def start_before(day):
    return {"I": 1 - 0.1 / 0.17, "q": -day, "x": [0.5, 0.5]}


def lift(campaign):
    """Of the first share, five days after the middle: the rule is a linear filter of the choice."""

    def weighted(day):
        return 0.1 * np.exp(-0.1 * (5 - day)) * (expit(campaign(day)) - 0.5)

    return quad(weighted, -2, 2, points=[-0.5, 0, 0.5])[0]


@pytest.mark.parametrize("name", CAMPAIGNS)
def test_a_short_campaign_is_felt_whenever_it_comes(name):
    loop = cases.loop_with(law_for(CAMPAIGNS[name]), RULE, GAME)
    for day in (26, 333.3, 2000):
        shares = epg.simulate(loop, [0, day + 5], 0, start_before(day)).outputs["x[0]"]
        assert shares[-1] - 0.5 == pytest.approx(lift(CAMPAIGNS[name]), rel=1e-3)


def test_with_another_method_and_an_event():
    def has_lifted(time, state):
        _, _, careful, _ = state
        return careful - 0.51

    has_lifted.terminal = True
    loop = cases.loop_with(law_for(CAMPAIGNS["comparisons"]), RULE, GAME)
    options = {"solve_ivp_kwargs": {"method": "RK45", "events": has_lifted}}
    response = epg.simulate(loop, [0, 900], 0, start_before(700), evaluation_times=None, **options)
    campaign_start = 699.5
    assert response.time[-1] == pytest.approx(
        campaign_start - 10 * np.log(1 - 0.01 / (expit(3) - 0.5))
    )


def test_in_a_plain_nlsys_behind_a_linear_filter():
    pulse = CAMPAIGNS["branches"]
    sizes = {"inputs": 0, "outputs": 1, "states": 1}
    source = ct.nlsys(lambda t, x, u, p: 1, lambda t, x, u, p: pulse(x[0]), **sizes)
    lag = ct.ss([[-1e-3, 0], [1, -1e3]], [[1], [0]], [[1, 0]], 0)
    joined = ct.interconnect([source, lag], [[(1, 0), (0, 0)]], inplist=[], outlist=[(1, 0)])
    last = epg.simulate(joined, [0, 1000], 0, [-700, 0, 0]).y[0, -1]
    assert last == pytest.approx(3 * np.exp(-0.3), rel=1e-5)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("runs", [10, 1000])
def test_a_narrow_band_in_a_cost_in_sweeps_of_any_size(runs):
    def cost(I):
        return [0.2 + 2 * ((I > 0.024) & (I < 0.0243)), 0]

    def rates(time, state):
        I, R, x = state
        growth = (0.19 - 0.04 * x) * (1 - I - R) - 0.1
        return [growth * I, 0.1 * I - 0.005 * R, expit(0.2 - cost(I)[0]) - x]

    game = epg.Game(epg.SIRS(0.1, 0.005), cases.BETAS, cost)
    loop = cases.loop_with(epg.ConstantReward([0.2, 0]), setting=game)
    days = np.arange(70)
    # Those past the first ten never reach the band, and are quick.
    starts = np.append(np.linspace(0.012, 0.02, 10), np.full(runs - 10, 1e-3))
    peaks = epg.sweep(loop, days, [0.01, 0.317, 1, 0], {"I": starts}, metrics=["peak"])["peak"]
    options = {"t_eval": days, "max_step": 0.2, "rtol": 1e-9, "atol": 1e-12}
    exact = [solve_ivp(rates, (0, 69), [I, 0.317, 1], **options).y[0].max() for I in starts[:10]]
    assert_allclose(peaks[:10], exact, rtol=1e-5)


def test_a_state_may_rest_on_a_threshold():
    def rates(t, x, u, p):
        return [np.where(x[0] > 1, 2 * (1 - x[0]), 1 - x[0]) + x[1], abs(x[0] - 1) / 9 - x[1]]

    last = epg.simulate(ct.nlsys(rates, inputs=0, states=2), [0, 1e6], 0, [3, 1]).x[:, -1]
    assert_allclose(last, [1, 0], atol=1e-8)
