"""The loop in which B falls through sigma, without and with q_limits."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit

import epgcontrol as epg
from tests import cases
from tests.references import stored

START = {"I": 1e-6, "R": 0, "q": 0, "x": [0.1, 0.9]}


def falling(**options):
    game = epg.Game(epg.SIRS(0.1, 0.005), [0.05, 0.19], [0.5, 0])
    law = epg.PassivityMechanism(game, 0.11, [0.5, 0], 1, 3, **options)
    return cases.loop_with(law, epg.PBR(epg.Logit(0.05), 2), game)


def guarded():
    return falling(q_limits=epg.q_limits_for(falling(), (0.102, 0.18)))


def test_without_limits_the_loop_goes_on_below_the_threshold(capfd):
    days = np.union1d(cases.days(10, 100), np.linspace(0, 30000, 1501))
    loop = falling()
    response = epg.simulate(loop, days, 0, START)
    first_day_below = days[np.argmax(response.outputs["B"] < 0.1)]
    assert first_day_below == pytest.approx(stored.DAY_OF_FALL_THROUGH_THE_THRESHOLD, abs=0.011)
    # With so few infectious, the law then holds B just above the threshold for decades.
    assert 0.1 < response.outputs["B"][-1] < 0.1 + 1e-4
    assert np.diff([epg.lyapunov(loop, state) for state in response.x.T[::5]]).max() < 1e-13
    assert epg.check_lyapunov(loop).basis == epg.check_passivity(loop.syslist[0]).basis == "theorem"
    assert capfd.readouterr() == ("", "")


def lockdown(epidemic):
    game = epg.Game(epidemic, [0.11, 0.25, 0.4], [3, 0.8, 0])
    return cases.designed(game, epg.PBR(epg.Logit(0.4), 3), 1, kappa=10, upsilon=1)


def test_a_lockdown_takes_the_loop_across_the_threshold_and_back():
    loop, design = lockdown(epg.SIRS(1 / 7, 1 / 250))
    start = {"I": 1e-4, "R": 0, "q": 0, "x": [0, 0, 1]}
    response = epg.simulate(loop, np.union1d(cases.days(300, 10), cases.days(8000)), 0, start)
    assert response.outputs["B"].min() == pytest.approx(stored.LOCKDOWN["lowest_beta"], abs=5e-5)
    assert response.outputs["I"].max() == pytest.approx(stored.LOCKDOWN["peak"], abs=5e-6)
    assert response.outputs["I"][-1] == pytest.approx(design.infectious, rel=1e-5)
    assert np.diff([epg.lyapunov(loop, state) for state in response.x.T[::20]]).max() < 1e-12
    bound = epg.peak_bound(loop, start, refine=True)
    assert (bound.basis, bound.reason) == ("theorem", "")
    assert bound.value == pytest.approx(stored.LOCKDOWN["peak"], rel=2e-3)


def typed_storage(y, B):
    I, R = np.array([1, 250 / 7]) * (1 - 1 / 7 / B) / (1 + 250 / 7)
    return B * (y[0] - I - I * np.log(y[0] / I)) + 3.5 * (B * (y[1] - R)) ** 2


@pytest.mark.slow
@pytest.mark.parametrize("storage", [None, typed_storage])
def test_a_storage_that_ends_at_the_threshold_leaves_the_law_a_value_and_the_bound_a_caveat(
    storage,
):
    loop, design = lockdown(epg.Epidemic(cases.sirs_flows(), states=["I", "R"], storage=storage))
    start = {"I": 0.05, "R": 0, "q": 0, "x": [1, 0, 0]}
    response = epg.simulate(loop, cases.days(8000), 0, start)
    assert response.outputs["I"][-1] == pytest.approx(design.infectious, rel=1e-4)
    assert "It holds only while" in epg.peak_bound(loop, level=0.02).reason
    with pytest.raises(epg.NotApplicableError, match="known only for shares with B in"):
        epg.peak_bound(loop, start)
    refined = epg.peak_bound(loop, start, refine=True)
    assert (refined.basis, refined.reason) == ("proof", "")
    assert refined.value == pytest.approx(response.outputs["I"].max(), rel=2e-3)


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


def test_a_bound_takes_in_the_states_below_the_threshold():
    """At B = 0.05 and R = 0, the storage is 0.05 I + 4.5 · 0.06²."""
    bound = epg.peak_bound(falling(), level=0.04)
    assert bound.reason == ""
    assert bound.value >= (0.04 - 4.5 * 0.06**2) / 0.05
