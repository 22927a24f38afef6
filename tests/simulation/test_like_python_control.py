"""An argument does what it does in python-control, or is refused by name."""

import pickle

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import epgcontrol as epg
from tests import cases
from tests.benchmarks import baselines
from tests.references import stored

START, DAYS = [0.0158, 0.317, 0, 1, 0], cases.days(400)
TIGHT = {"rtol": 1e-9, "atol": 1e-11}


def event(level, **attributes):
    def crossing(t, x):
        return x[0] - level

    vars(crossing).update(attributes)
    return crossing


@pytest.mark.slow_after(5)
@pytest.mark.parametrize("inputs", [0, [0.05 * np.sin(DAYS / 9), 0]], ids=["none", "varying"])
@pytest.mark.parametrize("limits", [(-np.inf, np.inf), (-1, 1)])
@pytest.mark.parametrize(
    "events",
    [
        event(0.02, terminal=True),
        [event(0.018), event(0.02, terminal=True, direction=-1)],
        event(0.02, terminal=2),
        event(0.5, terminal=True),
    ],
)
def test_events_see_the_states_and_end_the_run(events, limits, inputs):
    loop = cases.example(q_limits=limits)
    ours = epg.simulate(loop, DAYS, inputs, START, solve_ivp_kwargs={"events": events})
    options = {"events": events, "rtol": 1e-6, "atol": 1e-8}
    theirs = ct.input_output_response(loop, DAYS, inputs, START, solve_ivp_kwargs=options)
    assert ours.success
    assert_array_equal(ours.t, theirs.t)
    assert_allclose(ours.x[0], theirs.x[0], rtol=1e-3)
    assert_allclose(ours.u, theirs.u, atol=1e-12)


def test_the_solvers_own_steps_end_at_the_event():
    options = {"events": event(0.02, terminal=True)}
    response = epg.simulate(cases.example(), DAYS, 0, START, solve_ivp_kwargs=options, t_eval=None)
    assert response.t[-1] == pytest.approx(
        np.interp(0.02, baselines.flat_odeint(cases.days(30, 10))[:, 0], cases.days(30, 10)),
        rel=1e-4,
    )
    assert response.x[0, -1] == pytest.approx(0.02, rel=1e-6)
    steps = epg.simulate(ct.tf(1, [1, 1]), [0, 5], 1, evaluation_times=None)
    assert (steps.t[0], steps.t[-1]) == (0, 5)
    assert len(steps.t) > 10
    assert_allclose(steps.outputs, 1 - np.exp(-steps.t), atol=1e-8)


@pytest.mark.slow_after(3)
@pytest.mark.parametrize(
    "options",
    [
        {"method": None},
        {"first_step": 3},
        {"method": "RK45", "first_step": 3, "dense_output": True},
        {"method": "BDF", "jac": lambda t, x: epg.linearize(cases.example(), x).A},
        {"t_eval": DAYS[:11]},
    ],
)
def test_options_of_solve_ivp(options):
    pushes = [np.cos(DAYS[:11]), 0]
    ours = epg.simulate(cases.example(), DAYS[:11], u=pushes, X0=START, solve_ivp_kwargs=options)
    theirs = ct.input_output_response(
        cases.example(), DAYS[:11], pushes, START, solve_ivp_kwargs=TIGHT
    )
    assert_allclose(ours.x, theirs.x, atol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"initial_state": 5, "X0": 1}, "X0 is another name for initial_state"),
        ({"U": 1, "u": 2}, "u is another name for inputs"),
        ({"method": "BDF", "solve_ivp_method": "RK45"}, "method is another name"),
        ({"solve_ivp_kwargs": {"args": (1,)}}, "'args'"),
        ({"solve_ivp_kwargs": {"vectorized": True}}, "'vectorized'"),
        ({"solve_ivp_kwargs": {"events": 3}}, "events = 3"),
        ({"solve_ivp_kwargs": {"t_eval": [1]}, "evaluation_times": [1]}, "'t_eval'"),
        ({"evaluation_times": "steps"}, "evaluation_times = 'steps'"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        epg.simulate(ct.tf(1, [1, 1]), [0, 1], **arguments)


def test_undeclared_sizes():
    block, times = ct.nlsys(lambda t, x, u, p: u - x, lambda t, x, u, p: x.sum()), cases.days(3)
    response = epg.simulate(block, times, [times, 1, 0], [[0, 0], 1])
    assert_allclose(response.y[0], times + np.exp(-times), atol=1e-7)
    assert_array_equal(epg.linearize(block, [1, 2], inputs=[0, 0]).C, [[1, 1]])
    with pytest.raises(ValueError, match="give it states="):
        epg.linearize(block)


def test_parameters_passed_on_as_keywords():
    def decay(x, rate=1):
        return -rate * x

    block = ct.nlsys(lambda t, x, u, params: decay(x, **params), inputs=0, states=1)
    assert epg.simulate(block, [0, 1], 0, 1, {"rate": 2}).x[0, -1] == pytest.approx(np.exp(-2))


def test_a_default_timebase_changes_nothing(monkeypatch):
    monkeypatch.setitem(ct.config.defaults, "control.default_dt", 1)
    loop = cases.example()
    point = epg.equilibrium(loop)
    linear = (epg.linearize(loop), epg.linearize(loop, reduced=True), ct.linearize(loop, point))
    assert [system.dt for system in (*linear, epg.loop_transfer(loop))] == [0] * 4
    assert epg.margins(loop).delay == pytest.approx(stored.DELAY_MARGIN, abs=1)


def test_linearize_takes_the_keywords_of_a_state_space():
    loop = cases.example(kappa=0)
    point = epg.equilibrium(loop)
    assert ct.linearize(loop, point, dt=0, name="L", copy_names=True).state_labels[0] == "I"
    assert ct.linearize(loop, point, remove_useless_states=True).nstates == 4


@pytest.mark.parametrize(
    ("code", "point", "slope"),
    [
        (np.log, 1e-7, 1e7),
        (np.log, 1e-30, 1e30),
        (lambda x: x / (1e-8 + x), 1e-8, 0.25e8),
        (lambda x: np.tanh(1e9 * x), 0, 1e9),
        (lambda x: np.log(np.maximum(x, 1e-12)), 1e-9, 1e9),
    ],
)
def test_a_steep_function_has_no_kink(code, point, slope):
    of_state = ct.nlsys(lambda t, x, u, params: code(x), inputs=0, states=1)
    of_input = ct.nlsys(None, lambda t, x, u, params: code(u), inputs=1, outputs=1)
    assert epg.linearize(of_state, [point]).A[0, 0] == pytest.approx(slope, rel=1e-12)
    assert epg.linearize(of_input, [], inputs=point).D[0, 0] == pytest.approx(slope, rel=1e-12)


@pytest.mark.parametrize(
    ("code", "point", "fault"),
    [(np.sign, 0, "jump"), (np.floor, 2, "jump"), (lambda x: abs(x - 1e-8), 1e-8, "kink")],
)
def test_a_jump_or_a_kink_at_the_point_is_refused(code, point, fault):
    with pytest.raises(epg.NotApplicableError, match=fault):
        epg.linearize(ct.nlsys(lambda t, x, u, params: code(x), inputs=0, states=1), [point])


def test_linearizations_and_loops_with_linear_blocks_pickle():
    for linear in (epg.linearize(cases.example()), epg.loop_transfer(cases.example())):
        restored = pickle.loads(pickle.dumps(linear))
        assert_array_equal(
            restored.updfcn(0, np.eye(linear.nstates)[0], [0] * linear.ninputs, {}), linear.A[:, 0]
        )
    epidemic, planner = epg.EPG(cases.game(), cases.mechanism()).split(measured=["I"])
    delay = ct.tf(*ct.pade(14, 3), inputs="I", outputs="I_measured")
    block = ct.interconnect(
        [epidemic, delay, planner],
        inputs=["x[0]", "x[1]"],
        outputs=["p[0]", "p[1]", "I"],
        check_unused=False,
    )
    loop = epg.closed_loop(block, epg.PBR(epg.Logit(1), 2))
    first, second = (
        epg.simulate(s, DAYS, 0, cases.START) for s in (loop, pickle.loads(pickle.dumps(loop)))
    )
    assert_array_equal(first.y, second.y)
