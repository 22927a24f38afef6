"""The blocks with nothing but python-control."""

import copy
import pickle

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import epgcontrol as epg
from tests import cases
from tests.references import stored

VECTOR = [0.0158, 0.317, 0, 1, 0]
TIGHT = {"method": "LSODA", "rtol": 1e-9, "atol": 1e-12}


def blocks():
    return epg.EPG(cases.game(), cases.mechanism()), epg.PBR(epg.Logit(1), 2)


def wired_by_hand(parts=None):
    return ct.interconnect(parts or blocks(), inplist=[], outlist=["I"], check_unused=False)


def test_signals_and_parameters_have_their_documented_names():
    loop = cases.example()
    assert isinstance(loop, ct.InterconnectedSystem)
    assert all(isinstance(block, ct.NonlinearIOSystem) for block in blocks())
    assert loop.state_labels == ["I", "R", "q", "x[0]", "x[1]"]
    assert loop.input_labels == ["w[0]", "w[1]"]
    assert " ".join(loop.output_labels) == "p[0] p[1] r[0] r[1] I R B q spend x[0] x[1]"
    assert {"kappa", "upsilon", "beta_bar", "r_bar", "mu", "recovery_rate"} <= loop.params.keys()
    assert "Subsystems (2)" in str(loop)


@pytest.mark.parametrize("kappa", [1, 4])
@pytest.mark.parametrize(
    "build",
    [wired_by_hand, cases.example, lambda: wired_by_hand([*blocks()[0].split(), blocks()[1]])],
)
def test_input_output_response(build, kappa):
    params = {"kappa": kappa}
    response = ct.input_output_response(
        build(), [0, 100], 0, VECTOR, params, solve_ivp_kwargs=TIGHT
    )
    assert_allclose(response.x[:, -1], stored.STATES[kappa][100], rtol=1e-6)


@pytest.mark.parametrize("build", [wired_by_hand, cases.example])
def test_find_operating_point(build):
    loop = build()
    point = ct.find_operating_point(loop, [0.02, 0.4, 0, 0.5, 0.5], np.zeros(loop.ninputs))
    assert_allclose(point.states[:3], [cases.I_STAR, 20 * cases.I_STAR, 0], atol=1e-7)


def test_linearize_is_exact_where_differences_are_not():
    # dq/dt holds (1/21) ln I − I.
    state, slope = [1e-6, 0.3, 0, 0.5, 0.5], 1e6 / 21 - 1
    assert ct.linearize(cases.example(), state, 0).A[2, 0] == pytest.approx(slope, rel=1e-12)
    linear = ct.linearize(blocks()[0], state[:3], state[3:], copy_names=True)
    assert linear.A[2, 0] == pytest.approx(slope, rel=1e-12)
    assert linear.state_labels == ["I", "R", "q"]
    rule = ct.linearize(blocks()[1], [0.5, 0.5], 0, params={"mu": 0.5})
    assert_allclose(rule.B, [[0.5, -0.5], [-0.5, 0.5]], rtol=1e-14)
    assert epg.linearize(wired_by_hand(), state).A[2, 0] == pytest.approx(slope, rel=1e-12)


@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda s: s.copy(), lambda s: pickle.loads(pickle.dumps(s))]
)
def test_a_copy_is_independent(duplicate):
    loop = cases.example()
    before = loop.dynamics(0, VECTOR, [0, 0])
    twin = duplicate(loop)
    twin.params["kappa"] = 4
    assert twin.updfcn(0, VECTOR, [0, 0], {})[2] == pytest.approx(4 * before[2])
    assert_allclose(
        epg.simulate(twin, [0, 100], 0, VECTOR).x[:, -1], stored.STATES[4][100], rtol=1e-6
    )
    assert_allclose(loop.dynamics(0, VECTOR, [0, 0]), before)
    block = duplicate(loop.syslist[0])
    block.params["kappa"] = 2
    assert block.updfcn(0, VECTOR[:3], VECTOR[3:], {})[2] == pytest.approx(2 * before[2])


def test_storages_match_their_formulas():
    game, rule = blocks()
    y, x = np.array([0.03, 0.2]), np.array([0.3, 0.7])
    expected = cases.paper_storage(y, x, 0)
    assert game.storage({"I": 0.03, "R": 0.2, "q": 5}, x) == pytest.approx(expected, rel=1e-12)
    best = np.exp([1, 0]) / (1 + np.e)
    assert rule.storage(x, [1, 0]) == pytest.approx(x @ np.log(x / best), rel=1e-12)
    with pytest.raises(ValueError, match="off the simplex"):
        game.storage([0.03, 0.2, 0], [0.5, 0.7])


def test_an_override_changes_the_true_epidemic_and_not_the_planners():
    usual = cases.example().dynamics(0, VECTOR, [0, 0])
    changed = cases.example().dynamics(0, VECTOR, [0, 0], {"recovery_rate": 0.11})
    assert changed[0] - usual[0] == pytest.approx(-0.01 * 0.0158)
    assert changed[2] == usual[2]


def test_python_control_gets_our_errors_rather_than_an_algebraic_loop():
    with pytest.raises(ValueError, match="did you mean 'kappa'"):
        ct.input_output_response(cases.example(), [0, 1], 0, VECTOR, {"kapa": 4})
    with pytest.raises(ValueError, match="kappa = -1"):
        ct.input_output_response(wired_by_hand(), [0, 1], 0, VECTOR, {"kappa": -1})
    with pytest.raises(epg.SimulationError, match="stops being positive"):
        ct.input_output_response(wired_by_hand(), [0, 1], 0, [-0.01, 0.3, 0, 1, 0])
    with pytest.raises(epg.SimulationError, match="stops being positive"):
        blocks()[0].dynamics(0, [0, 0.3, 0], [0.5, 0.5])


def test_a_reward_that_is_undefined_at_zero_inputs_can_be_interconnected():
    law = epg.CustomMechanism(None, lambda y, x, q: [np.log(y[0]) + 4 + np.log(x[0]), 0], 0)
    game = epg.EPG(cases.game(), law)
    for parts in ([game], game.split()):
        loop, state = wired_by_hand([*parts, blocks()[1]]), [0.02, 0.3, 0.5, 0.5]
        payoff = np.log(0.01) + 4 - 0.2038 + 0.004
        assert loop.dynamics(0, state, [])[2] == pytest.approx(1 / (1 + np.exp(-payoff)) - 0.5)


def test_seasonal_forcing_multiplies_transmission():
    season = ct.nlsys(
        None, lambda t, x, u, p: 0.05 * np.sin(2 * np.pi * t / 365), inputs=0, outputs="forcing"
    )
    parts = [*blocks()[0].split(forcing=True), season, blocks()[1]]
    loop = ct.interconnect(parts, inplist=[], outlist=["B", "x"], check_unused=False)
    response = epg.simulate(loop, cases.days(400), 0, cases.START)
    factor = 1 + 0.05 * np.sin(2 * np.pi * response.t / 365)
    assert_allclose(response.y[0], factor * (cases.BETAS @ response.y[1:]))
    with pytest.raises(epg.NotApplicableError, match="change with time"):
        epg.equilibrium(loop)


def test_parts_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match="strategies = 3"):
        epg.closed_loop(blocks()[0], epg.Smith(3))
    with pytest.raises(TypeError, match="rule = "):
        epg.closed_loop(blocks()[0], epg.Logit(1))
    with pytest.raises(ValueError, match="made for 2 strategies"):
        epg.EPG(cases.three_strategies(), cases.mechanism())
    law = epg.CustomMechanism(None, lambda y, x, q, k: [k["gain"], 0], 0, params={"gain": 1})
    with pytest.raises(ValueError, match="both have a parameter called 'gain'"):
        cases.loop_with(law, epg.Smith(2))


@pytest.mark.parametrize(("params", "scales"), [(None, [2, 2]), ({}, [1, 2])])
def test_equal_parameter_names_merge_by_python_controls_rule(params, scales):
    rules = [epg.PBR(epg.Logit(mu), 2, name=f"rule{mu}") for mu in (1, 2)]
    both = ct.InterconnectedSystem(rules, [], [[(0, 0), (1, 0)]], [(0, 0), (1, 0)], params=params)
    shares = epg.simulate(both, [0, 50], 1, 0.5).y[:, -1]
    assert_allclose(shares, 1 / (1 + np.exp(-1 / np.array(scales))), rtol=1e-7)


def test_a_loop_that_holds_python_controls_own_systems_pickles():
    signals = {"inputs": ["x[0]", "x[1]"], "outputs": ["p[0]", "p[1]"]}
    lag = ct.ss(-1, [[1, 0]], [[-1], [0]], 0, states=["lag"], **signals)
    loop = pickle.loads(pickle.dumps(epg.closed_loop(lag, blocks()[1])))
    assert_allclose(loop.dynamics(0, [0, 1, 0], [0, 0]), [1, -0.5, 0.5])


def test_a_failure_at_shares_off_the_simplex_names_them():
    block = epg.EPG(cases.game(), cases.mechanism())
    planner = block.split()[1]
    message = r"the input x = \[0.1, 0.1\] is off the simplex \(its sum is 0.2\)"
    with pytest.raises(epg.SimulationError, match=message):
        block.dynamics(0, [0.01, 0.2, 0], [0.1, 0.1])
    with pytest.raises(epg.SimulationError, match=message):
        planner.dynamics(0, [0], [0.01, 0.2, 0.1, 0.1])
    assert np.isfinite(block.dynamics(0, [0.01, 0.2, 0], [0.5, 0.5])).all()
