"""Fractions in a user's own equations, whose small errors can grow."""

import math

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import epgcontrol as epg
from tests import cases
from tests.references import stored


def imitation_ends_at(rule, shares):
    """I on day 1095, with κ = 4."""
    game = cases.constant_game()
    design = epg.optimal_design(game, epg.Smith(2), 0.1)
    law = epg.PassivityMechanism(game, design.beta, design.reward, kappa=4, upsilon=1)
    loop = ct.interconnect([epg.EPG(game, law), rule], inputs=[], outputs="I", check_unused=False)
    return epg.simulate(loop, cases.days(1095), 0, [0.005, 0.2, 0, *shares]).states[0, -1]


def test_a_rule_may_write_a_share_as_one_minus_the_other():
    rule = epg.LearningRule(
        2, field=lambda x, p: np.array([1, -1]) * x[0] * (1 - x[0]) * (p[0] - p[1])
    )
    assert imitation_ends_at(rule, [0.5, 0.5]) == pytest.approx(
        stored.INFECTIOUS_UNDER_IMITATION, rel=1e-5
    )


SIGNALS = {"inputs": ["p[0]", "p[1]"], "outputs": ["x[0]", "x[1]"]}


@pytest.mark.slow
def test_shares_in_a_plain_nlsys_stay_on_the_simplex():
    rule = ct.nlsys(lambda t, x, p, _: x * (p - x @ p), states=2, **SIGNALS)
    assert imitation_ends_at(rule, [0.5, 0.5]) == pytest.approx(
        stored.INFECTIOUS_UNDER_IMITATION, rel=1e-5
    )


def test_states_that_only_start_with_a_sum_of_one_are_left_alone():
    decay = ct.nlsys(lambda t, x, u, _: -x, states=2, inputs=0)
    assert_allclose(epg.simulate(decay, [0, 1], 0, [0.5, 0.5]).states[:, -1], 0.5 / math.e, 1e-6)


def test_a_short_pulse_may_change_a_sum_that_is_otherwise_kept():
    def mixing(t, x, u, params):
        return [u[0] - 0.01 * x[0] ** 2, 0.01 * x[0] ** 2]

    days = np.arange(1000.0)
    pulse = np.zeros(1000)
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
