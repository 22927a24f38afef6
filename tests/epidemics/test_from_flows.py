"""The endemic point and the threshold of an epidemic that is given by its flows alone."""

import math
import pickle

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import odeint

import epgcontrol as epg
from tests import cases
from tests.cases import infection, leaving

SEIRS = epg.SEIRS(1 / 7, 1 / 3, 1 / 250)
rates = st.floats(-4, 1).map(lambda power: 10**power)


@given(rates, rates, rates, rates, st.floats(-6, 3))
def test_seirs_has_its_closed_form_for_any_parameters(gamma, epsilon, psi, theta, excess):
    params = dict(zip(SEIRS.params, (gamma, epsilon, psi, theta), strict=True))
    sigma = (epsilon + theta) * (gamma + theta) / epsilon
    shape = np.array([(gamma + theta) / epsilon, 1, gamma / (psi + theta)])
    expected = shape / shape.sum() / (1 + 10**-excess)
    assert_allclose(SEIRS.endemic(sigma * (1 + 10**excess), params=params), expected, rtol=1e-8)
    assert SEIRS.threshold_at(params) == pytest.approx(sigma, rel=1e-7)


def test_three_derivatives_are_exact_in_the_input_and_in_a_parameter():
    B, psi = ca.SX.sym("B"), ca.SX.sym("psi")
    found = SEIRS.endemic_of(B, {**SEIRS.params, "waning_rate": psi})[1]
    exact = (1 - 1 / 7 / B) / (1 + 3 / 7 + 1 / 7 / psi)
    for variable in (B, psi, B):
        found, exact = ca.gradient(found, variable), ca.gradient(exact, variable)
        ours, theirs = ca.Function("both", [B, psi], [found, exact])(0.3, 1 / 250)
        assert float(ours) == pytest.approx(float(theirs), rel=1e-8)


UNUSUAL = {
    "S as a state": (
        {
            ("S", "I"): lambda y, B: B * y[0] * y[1],
            ("I", None): leaving(1, 0.1),
            (None, "S"): lambda y, B: 0.01 * (1 - y.sum()),
        },
        ["S", "I"],
    ),
    "saturating": (
        {**cases.sirs_flows(), (None, "I"): lambda y, B: infection(0)(y, B) / (1 + 50 * y[0])},
        ["I", "R"],
    ),
    "fearful": (
        {**cases.sirs_flows(), (None, "I"): lambda y, B: infection(0)(y, B) * np.exp(-8 * y[0])},
        ["I", "R"],
    ),
    "imported": (
        {**cases.sirs_flows(), (None, "I"): lambda y, B: (1 - y.sum()) * (B * y[0] + 1e-5)},
        ["I", "R"],
    ),
    "limited care": (
        {
            **cases.sirs_flows(),
            ("I", "R"): lambda y, B: 0.14 * y[0] + 0.005 * np.minimum(y[0], 0.005),
        },
        ["I", "R"],
    ),
    "asymptomatic": (
        {
            (None, "E"): lambda y, B: B * (1 - y.sum()) * (y[2] + y[1] / 2),
            ("E", "A"): leaving(3, 0.1),
            ("E", "I"): leaving(3, 0.2),
            ("A", "R"): leaving(1, 0.2),
            ("I", "R"): leaving(2, 0.1),
            ("R", None): leaving(0, 0.01),
        },
        ["R", "A", "I", "E"],
    ),
}


@pytest.mark.parametrize("name", UNUSUAL)
def test_the_endemic_point_is_where_a_long_run_ends(name):
    flows, states = UNUSUAL[name]
    epidemic = epg.Epidemic(flows, states=states)

    def field(y, t, B):
        net = dict.fromkeys([*states, None], 0.0)
        for (source, target), flow in flows.items():
            net[source], net[target] = net[source] - flow(y, B), net[target] + flow(y, B)
        return [net[state] for state in states]

    for B in (0.2, 0.4, 3):
        end = odeint(
            field, [0.1] * len(states), [0, 3e4], (B,), rtol=1e-11, atol=1e-16, mxstep=10**6
        )
        assert_allclose(epidemic.endemic(B), end[-1], rtol=1e-6)


def test_thresholds_by_the_next_generation():
    found = {
        name: epg.Epidemic(f, states=states).threshold for name, (f, states) in UNUSUAL.items()
    }
    assert found["imported"] == 0
    assert found["fearful"] == pytest.approx(1 / 7, rel=1e-9)
    assert found["asymptomatic"] == pytest.approx(1 / (2 / 3 * 10 + 1 / 3 * 5 / 2), rel=1e-9)


def test_several_inputs_are_taken_by_name():
    B, v, omega = 0.3, 0.002, 1 / 250
    S = 1 / 7 / B
    I = (omega * (1 - S) - v * S) / (omega + 1 / 7)
    assert_allclose(cases.vaccination().endemic({"v": v, "B": B}), [I, 1 - S - I], rtol=1e-12)
    with pytest.raises(ValueError, match="no endemic point; pass inputs under which"):
        cases.vaccination().endemic([0.3, 0.005])


def test_sir_can_be_simulated_and_has_nothing_to_steer_to():
    sir = epg.Epidemic({(None, "I"): infection(0), ("I", "R"): leaving(0, 0.1)}, states=["I", "R"])
    game = epg.Game(sir, [0.2, 0.4], [1, 0])
    loop = cases.loop_with(epg.ConstantReward([1, 0]), setting=game)
    R = epg.simulate(loop, [0, 1000], 0, [1e-6, 0, 0.5, 0.5]).outputs["R"][-1]
    assert pytest.approx(math.exp(-3 * R), rel=1e-4) == 1 - R  # The final size.
    assert sir.threshold == math.inf
    with pytest.raises(epg.NotApplicableError, match="dies out under every strategy"):
        epg.find_storage(game)


def test_an_empty_latent_stage_is_a_start_like_any_other():
    game = epg.Game(pickle.loads(pickle.dumps(SEIRS)), [0.2, 0.4], [1, 0])
    loop, days = cases.loop_with(epg.ConstantReward([1, 0]), setting=game), 1000 + cases.days(200)

    def field(y, t):
        return [0.3 * (1 - y.sum()) * y[1] - y[0] / 3, y[0] / 3 - y[1] / 7, y[1] / 7 - y[2] / 250]

    expected = odeint(field, [0, 1e-4, 0], days, rtol=1e-12, atol=1e-18)
    response = epg.simulate(loop, days, 0, [0, 1e-4, 0, 0.5, 0.5])
    assert_allclose(response.outputs["I"], expected[:, 1], rtol=1e-6)


def test_untraced_flows_get_their_endemic_point_too():
    with pytest.warns(epg.TracingWarning):
        epidemic = epg.Epidemic(
            {**cases.sirs_flows(), ("I", "R"): lambda y, B: math.fabs(y[0]) / 7}, states=["I", "R"]
        )
    assert_allclose(epidemic.endemic(0.3), epg.SIRS(1 / 7, 1 / 250).endemic(0.3), rtol=1e-9)


WHOLE = {("S", "I"): lambda y, B: B * y[0] * y[1], ("I", "S"): leaving(1, 0.1)}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: epg.Epidemic(cases.sirs_flows()), r"states = \[\] lacks 'I'"),
        (lambda: epg.Epidemic(WHOLE, states=["S", "I"]), "one of them is redundant"),
        (lambda: epg.Epidemic(WHOLE, states=["I", *(f"R{k}" for k in range(24))]), "25 entries"),
        (lambda: epg.Epidemic(WHOLE, states=["S", "I"], inputs=["I"]), "both have a signal"),
        (lambda: epg.SEIRS(0.1, 0, 0.01), "incubation_rate = 0"),
        (lambda: epg.SEIRS(0.1, 0.2, 0), "no endemic level"),
    ],
)
def test_bad_epidemics_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_flows_that_overdraw_a_compartment_have_no_endemic_point():
    flows = {**cases.sirs_flows(), (None, "I"): lambda y, B: B * y[0] + 1e-3}
    with pytest.raises(epg.SolverError, match="found no state at which the epidemic rests"):
        epg.Epidemic(flows, states=["I", "R"]).endemic(0.3)


def test_the_endemic_point_is_found_below_a_fold():
    """Treatment doubles the recovery rate, for at most 0.5% of everybody."""
    flows = cases.sirs_flows() | {("I", "R"): lambda y, B: (y[0] + np.minimum(y[0], 0.005)) / 10}
    I = (1 - 0.2 / 0.21) / 51
    assert_allclose(epg.Epidemic(flows, states=["I", "R"]).endemic(0.21), [I, 50 * I])


def unpacking(y, u):
    (B,) = u
    return B * (1 - y.sum()) * y[0]


@pytest.mark.parametrize(
    "flow",
    [
        infection(0),
        unpacking,
        lambda y, u: u[0] * (1 - y.sum()) * y[0],
        lambda y, u: u @ y[:1] * (1 - y.sum()),
    ],
)
def test_an_only_input_serves_as_a_number_and_as_a_vector(flow):
    flows = cases.sirs_flows() | {(None, "I"): flow}
    epidemic = epg.Epidemic(flows, states=["I", "R"], inputs=["B"])
    level = (1 - 1 / 7 / 0.3) / (1 + 250 / 7)
    assert_allclose(epidemic.endemic([0.3]), [level, 250 / 7 * level])


def test_a_formula_and_a_storage_may_index_an_only_input_too():
    epidemic = epg.Epidemic(
        lambda y, u: (u[0] * (1 - y) - 0.1) * y,
        endemic=lambda u: 1 - 0.1 / u[0],
        storage=lambda y, u: (y[0] - 1 + 0.1 / u[0]) ** 2,
        states=["I"],
        inputs=["B"],
    )
    assert epidemic.storage([0.25], [0.4]) == pytest.approx(0.25)
