"""The loop in which B falls through sigma, without and with q_limits."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit

import epgcontrol as epg
from tests import cases

START = {"I": 1e-6, "R": 0, "q": 0, "x": [0.1, 0.9]}


def falling(**options):
    game = epg.Game(epg.SIRS(0.1, 0.005), [0.05, 0.19], [0.5, 0])
    law = epg.PassivityMechanism(game, 0.11, [0.5, 0], 1, 3, **options)
    return cases.loop_with(law, epg.PBR(epg.Logit(0.05), 2), game)


def guarded():
    return falling(q_limits=epg.q_limits_for(falling(), (0.102, 0.18)))


def test_without_limits_the_simulation_stops_with_the_day_and_the_remedy(capfd):
    with pytest.raises(
        epg.SimulationError, match=r"sigma = 0\.1 on day 1\.1[78].*q_limits"
    ) as caught:
        epg.simulate(falling(), cases.days(100), 0, START)
    assert caught.value.time == pytest.approx(1.18, abs=0.005)
    partial = epg.simulate(falling(), cases.days(100, 10), 0, START, ignore_errors=True)
    assert not partial.success
    assert partial.t[-1] == pytest.approx(1.1)
    assert capfd.readouterr() == ("", "")
    with pytest.raises(epg.SimulationError, match="threshold sigma"):
        ct.input_output_response(falling(), [0, 100], 0, [1e-6, 0, 0, 0.1, 0.9])


def test_limits_for_a_range_follow_the_logit_formula():
    expected = 0.05 * logit((np.array([0.102, 0.18]) - 0.05) / 0.14) / 0.14
    assert_allclose(epg.q_limits_for(falling(), (0.102, 0.18)), expected, rtol=1e-10)
    assert epg.q_limits_for(falling(), (0.102, 0.19))[1] == np.inf
    for wanted in [(0.09, 0.18), (0.12, 0.18), (0.18, 0.102)]:
        with pytest.raises(ValueError, match="transmission = "):
            epg.q_limits_for(falling(), wanted)


def test_with_limits_it_settles_above_the_floor_and_v_never_increases():
    loop = guarded()
    days = np.union1d(cases.days(10, 20), np.linspace(0, 30000, 1501))
    response = epg.simulate(loop, days, 0, START)
    assert response.outputs["B"].min() >= 0.102 - 1e-8
    assert response.states["q"].min() == loop.params["q_limits"][0]
    assert_allclose(response.x[:2, -1], np.array([1, 20]) / 231, rtol=1e-5)
    assert np.diff([epg.lyapunov(loop, state) for state in response.x.T]).max() < 1e-13
    assert epg.check_lyapunov(loop)
    assert epg.check_passivity(loop.syslist[0])
    assert epg.peak_bound(loop, START).reason == ""


@pytest.mark.parametrize(
    ("loop", "start"),
    [
        (guarded(), [1e-6, 0, 0, 0.1, 0.9]),
        (cases.example(kappa=10, q_limits=(-1, 0.5)), [0.0158, 0.317, 0, 1, 0]),
    ],
)
def test_python_control_gives_the_same_trajectory(loop, start):
    days = cases.days(300)
    theirs = ct.input_output_response(
        loop, days, 0, start, solve_ivp_kwargs={"rtol": 1e-9, "atol": 1e-14}
    )
    assert_allclose(epg.simulate(loop, days, 0, start).x, theirs.x, rtol=1e-5, atol=2e-6)
    assert_allclose(epg.simulate(loop, [0, 300], 0, start).x[:, -1], theirs.x[:, -1], atol=2e-6)


def test_the_check_catches_a_limit_at_which_v_increases():
    loop = cases.example(epg.Smith(2), q_limits=(3, 4))
    assert epg.check_lyapunov(loop).counterexample["q"] == 3
    with pytest.raises(epg.NotApplicableError, match="only under PassivityMechanism with PBR"):
        epg.peak_bound(loop, level=1e-4)


def test_limits_that_shut_the_target_out_get_no_bound():
    loop = cases.example(q_limits=(1, 2))
    assert epg.equilibrium(loop).states["q"] == 1
    with pytest.raises(epg.NotApplicableError, match="leaves out beta_bar"):
        epg.peak_bound(loop, level=1e-4)


def test_a_bound_says_when_it_depends_on_b_staying_above_sigma():
    assert "only while B stays above" in epg.peak_bound(falling(), level=1e-3).reason
    assert epg.peak_bound(falling(), level=1e-4).reason == ""
