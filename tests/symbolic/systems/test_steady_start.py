"""A linear block that the start leaves out begins at its steady state, and says if that is wild."""

import ast
import re

import control as ct
import pytest

import epgcontrol as epg
from tests import cases

START = {"I": 0.0158, "R": 0.317, "x": [1, 0]}


def controlled_by(controller):
    """Example 2, in which r[0] - r* is the controller's response to I - I*."""
    epidemic, _ = epg.EPG(cases.game(), cases.mechanism()).split()
    error = ct.nlsys(None, lambda t, x, u, params: u - cases.I_STAR, inputs="I", outputs="e")
    pay = ct.nlsys(
        None,
        lambda t, x, u, params: [u[0] + cases.R_STAR[0], 0],
        inputs="v",
        outputs=["r[0]", "r[1]"],
    )
    block = ct.ss(controller, inputs="e", outputs="v", name="K")
    blocks = [epidemic, error, block, pay, epg.PBR(epg.Logit(1), 2)]
    return ct.interconnect(blocks, inputs=[], outputs=["I", "r[0]"], check_unused=False)


def first_reward(loop, start):
    return epg.simulate(loop, [0, 1], 0, start).outputs["r[0]"][0]


def test_a_controller_with_a_huge_dc_gain_is_warned_of_and_the_advice_works():
    loop = controlled_by(ct.tf([200, 16], [20, 1, 1e-6]))
    with pytest.warns(UserWarning, match=r"not at zero, so r\[0\] starts at -586") as caught:
        paid = first_reward(loop, START)
    assert paid == pytest.approx(cases.R_STAR[0] + 1.6e7 * (0.0158 - cases.I_STAR))
    advice = ast.literal_eval(re.search(r"add (\{.*\}) to", str(caught[0].message))[1])
    assert first_reward(loop, START | advice) == pytest.approx(cases.R_STAR[0])


def test_the_bounds_warn_of_it_too():
    with pytest.warns(UserWarning, match="state leaves out the states of"):
        epg.analyze(controlled_by(ct.tf([1e5], [1e4, 1])), START)


def test_a_moderate_controller_starts_at_its_steady_state_in_silence():
    paid = first_reward(controlled_by(ct.tf([200], [20, 1])), START)
    assert paid == pytest.approx(cases.R_STAR[0] + 200 * (0.0158 - cases.I_STAR))


def test_a_filter_that_passes_a_large_reward_on_is_not_blamed():
    epidemic, _ = epg.EPG(cases.game(), cases.mechanism()).split()
    lag = ct.tf([1], [7, 1], inputs="wanted", outputs="r[0]")
    loop = ct.interconnect(
        [epidemic, lag, epg.PBR(epg.Logit(1), 2)],
        inputs=["wanted"],
        outputs=["r[0]"],
        check_unused=False,
    )
    assert epg.simulate(loop, [0, 1], 500, START).y[0, 0] == pytest.approx(500)
