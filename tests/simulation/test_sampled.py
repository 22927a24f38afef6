import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import epgcontrol as epg
from tests import cases
from tests.benchmarks import baselines


def test_weekly_decisions_from_late_data_match_a_direct_calculation():
    history = dict.fromkeys(range(-10, 1), baselines.START)
    for week in range(0, 70, 7):
        (I, R, _, *x), q = history[week - 10], history[week][2]
        reward = cases.paper_reward([I, R], x, q)
        drive = cases.paper_update([I, R], x, q)

        def rates(t, z, reward=reward, drive=drive):
            shares = baselines.logit(reward - baselines.cost(z[0]))
            return [
                *baselines.game_rates(*z[:2], cases.BETAS @ z[3:])[:2],
                drive,
                *(shares - z[3:]),
            ]

        days = range(week, week + 8)
        path = solve_ivp(
            rates, (week, week + 7), history[week], t_eval=days, rtol=1e-10, atol=1e-12
        )
        history.update(zip(days, path.y.T, strict=True))
    response = epg.simulate_sampled(cases.example(), cases.days(70), cases.START, 7, 10)
    assert_allclose(response.x.T, [history[day] for day in range(71)], atol=5e-7)
    assert_allclose(response.outputs["r[0]"][63:70], reward[0], atol=1e-7)
    assert response.outputs["spend"][65] == pytest.approx(reward @ history[65][3:], abs=1e-7)


def test_it_tends_to_the_continuous_loop_at_first_order():
    loop, days = cases.example(), cases.days(100)
    exact = epg.simulate(loop, days, 0, cases.START).x[0]
    errors = [
        np.abs(epg.simulate_sampled(loop, days, cases.START, step, step).x[0] / exact - 1).max()
        for step in (1, 0.1)
    ]
    assert errors[1] < 1e-3
    assert errors[0] / errors[1] == pytest.approx(10, rel=0.2)


def test_limits_hold_between_decisions():
    loop = cases.example(kappa=10, q_limits=(-1, 0.5))
    q = epg.simulate_sampled(loop, cases.days(400), cases.START, 7, 7).states["q"]
    assert [q.min(), q.max()] == [-1, 0.5]


@pytest.mark.parametrize(
    ("period", "delay", "message"),
    [(0, 0, "period = 0"), (7, -1, "delay = -1"), (1e-6, 0, "decisions; the limit")],
)
def test_bad_timing_is_refused(period, delay, message):
    with pytest.raises(ValueError, match=message):
        epg.simulate_sampled(cases.example(), [0, 100], cases.START, period, delay)
