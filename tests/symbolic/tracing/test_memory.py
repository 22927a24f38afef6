"""Code that remembers, or draws random numbers."""

import itertools
import math
import random
import types

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.integrate import solve_ivp

import epgcontrol as epg
from tests import cases

LEVELS = np.array([0.01, 0.025, 0.04, 0.025, 0.01])
is_on = False


def static(code):
    return ct.nlsys(None, lambda t, x, u, params: code(u[0]), inputs=1, outputs=1)


def in_a_dict():
    memory = {"on": False}

    def switch(level):
        if level > 0.03:
            memory["on"] = True
        elif level < 0.02:
            memory["on"] = False
        return 1.0 * memory["on"]

    return switch


def in_a_closure():
    on = False

    def switch(level):
        nonlocal on
        on = level > 0.03 or (on and level > 0.02)
        return 1.0 * on

    return switch


def in_a_global():
    def switch(level):
        global is_on
        is_on = bool(level > (0.02 if is_on else 0.03))
        return 1.0 * is_on

    return switch


def in_a_class():
    class Switch:
        on = np.zeros(1)

        def __call__(self, level):
            if not 0.02 <= level <= 0.03:
                self.on[0] = 1.0 if level > 0.03 else 0.0
            return self.on[0]

    return Switch()


def in_untraceable_code():
    switch = in_a_dict()
    return lambda level: switch(float(level))


def in_a_relay():
    relay = ct.relay_hysteresis_nonlinearity(0.5, 0.005)
    return lambda level: relay(level - 0.025) + 0.5


SWITCHES = [in_a_dict, in_a_closure, in_a_global, in_a_class, in_untraceable_code, in_a_relay]


@pytest.mark.parametrize("make", SWITCHES)
def test_an_output_with_hysteresis_is_computed_in_order(make):
    levels = np.tile(LEVELS, 151)  # More than one batch.
    system = ct.series(static(lambda u: u), static(make()), static(lambda u: 2 * u))
    with pytest.warns(epg.TracingWarning):
        response = epg.simulate(system, np.arange(len(levels)), levels)
    assert response.outputs.tolist() == [0, 0, 2, 2, 0] * 151


@pytest.mark.parametrize("make", SWITCHES)
def test_hysteresis_that_a_solver_would_call_is_refused(make):
    switch = make()
    law = epg.CustomMechanism(None, lambda y, x, q: [3 * switch(y[0]), 0], 0)
    with pytest.warns(epg.TracingWarning):
        loop = cases.loop_with(law)
    with pytest.raises(epg.NotApplicableError, match=r"reward gives.*Keep memory in a state"):
        epg.simulate(loop, cases.days(300), 0, {"I": 0.0158, "R": 0.317, "x": [0.5, 0.5]})
    assert switch(0.025) == 0


@pytest.mark.slow
def test_a_fit_sees_the_memory_of_an_update_function_and_leaves_it_as_it_was():
    switch = in_a_dict()
    decay = ct.nlsys(
        lambda t, x, u, params: -params["k"] * x + 0.1 * switch(x[0]),
        inputs=0,
        states=1,
        outputs=["y"],
        params={"k": 1.0},
    )
    days = np.arange(9.0)
    data = {"y": 0.01 * np.exp(-0.3 * days) + 1e-4 * np.sin(days)}
    # The data never reach the level that turns the switch on, so this fit is sound.
    with pytest.warns(epg.TracingWarning, match="remembers earlier calls, in .*memory: on"):
        fitted = epg.fit(decay, days, data, estimate={"k": 0.5}, initial_state=[0.01])
    assert fitted.params["k"] == pytest.approx(0.3, rel=0.05)
    assert switch(0.025) == 0


def test_hysteresis_kept_in_a_state_agrees_with_exact_switching():
    def on(y, q):
        return (y[0] > 0.024) | ((q[0] > 0.5) & (y[0] > 0.02))

    law = epg.CustomMechanism(
        lambda y, x, q: 100 * (on(y, q) - q), lambda y, x, q: [3 * on(y, q), 0], 1
    )
    days = cases.days(600)
    response = epg.simulate(cases.loop_with(law), days, 0, cases.START)

    def rates(t, z, paid):
        I, R, careful = z
        gap = paid - 0.2038 + 0.2 * I
        B = 0.19 - 0.04 * careful
        return [(B * (1 - I - R) - 0.1) * I, 0.1 * I - 0.005 * R, 1 / (1 + np.exp(-gap)) - careful]

    def flips(t, z, paid):
        return z[0] - (0.02 if paid else 0.024)

    flips.terminal = True
    day = 0
    state = [0.0158, 0.317, 1]
    exact = []
    switches = 0
    while day < 600:
        piece = solve_ivp(
            rates,
            (day, 600),
            state,
            args=(switches % 2 * 3,),
            events=flips,
            dense_output=True,
            rtol=1e-11,
            atol=1e-13,
        )
        exact += [piece.sol(t)[0] for t in days[len(exact) :] if t <= piece.t[-1]]
        day = piece.t[-1]
        state = piece.y[:, -1]
        switches += 1
    assert switches > 3
    assert_allclose(response.states["I"], exact, rtol=2e-5)


def test_backlash_is_right_and_is_left_as_it_was():
    backlash = ct.friction_backlash_nonlinearity(1)
    with pytest.warns(epg.TracingWarning, match=r"remembers earlier calls.*center"):
        response = epg.simulate(static(backlash), range(5), np.array([0, 2, 1.8, 0, 0.2]))
    assert response.outputs.tolist() == [0, 1.5, 1.5, 0.5, 0.5]
    assert type(backlash.center) is int


@pytest.mark.parametrize(
    "make",
    [
        lambda: np.random.default_rng(0).normal,
        lambda: random.Random(0).random,
        lambda: lambda: np.random.normal(),  # noqa: NPY002
        lambda: lambda: np.random.default_rng().normal(),
        lambda: stats.norm().rvs,
        lambda: (lambda counter: lambda: next(counter))(itertools.count()),
    ],
)
def test_noise_in_a_window_stays_noise(make):
    draw = make()
    days = np.arange(0, 400, 5.0)
    noise = ct.nlsys(None, lambda t, x, u, p: draw() if 100 < t < 300 else 0, inputs=1, outputs=1)
    with pytest.warns(epg.TracingWarning):
        outputs = epg.simulate(noise, days, 0).outputs
    assert len(set(outputs[(days > 100) & (days < 300)].tolist())) == 39
    with pytest.warns(epg.TracingWarning), pytest.raises(ValueError, match="pass it as an input"):
        epg.simulate(ct.series(noise, ct.tf(1, [1, 1])), days, 0)


def test_tracing_draws_nothing_from_the_users_generator():
    generator = np.random.default_rng(0)
    noise = ct.nlsys(None, lambda t, x, u, params: generator.normal(), inputs=1, outputs=1)
    with pytest.warns(epg.TracingWarning):
        outputs = epg.simulate(noise, range(9), 0).outputs
    assert_array_equal(outputs, np.random.default_rng(0).normal(size=9))


def test_a_log_does_not_stop_tracing_and_gets_no_symbols():
    record = types.SimpleNamespace(calls=0, seen=[])

    def decay(t, x, u, params):
        record.calls += 1
        record.seen.append(x[0])
        return -x

    response = epg.simulate(ct.nlsys(decay, inputs=0, states=1), [0, 1], 0, 1)
    assert response.x[0, -1] == pytest.approx(math.exp(-1))
    assert vars(record) == {"calls": 0, "seen": []}


def test_a_delay_line_is_memory():
    past = []

    def late(level):
        past.append(level)
        return past[-201] if len(past) > 200 else 0.0

    with pytest.warns(epg.TracingWarning, match="remembers"):
        response = epg.simulate(static(late), range(203), np.arange(1, 204))
    assert response.outputs[-4:].tolist() == [0, 1, 2, 3]


def test_a_scratch_array_and_a_warm_start_are_not_memory():
    scratch = np.zeros(1)
    root = [1.0]

    def rate(t, x, u, params):
        while abs(root[0] ** 2 - x[0]) > 1e-12:
            root[0] = (root[0] + float(x[0]) / root[0]) / 2
        scratch[0] = root[0]
        return scratch

    def guarded(t, x, u, params):
        return rate(t, np.abs(x), u, params)

    with pytest.warns(epg.TracingWarning):
        response = epg.simulate(ct.nlsys(guarded, inputs=0, states=1), [0, 2], 0, 1)
    assert response.x[0, -1] == pytest.approx(4)


def test_a_value_left_by_one_function_for_another_is_refused():
    shared = {"on": 0.0}

    def update(y, x, q):
        if y[0] > 0.03:
            shared["on"] = 1.0
        return 0.0

    law = epg.CustomMechanism(update, lambda y, x, q: [shared["on"], 0], 1)
    with pytest.raises(epg.NotApplicableError, match="update changes 'shared: on', and reward"):
        epg.EPG(cases.game(), law)
    assert shared == {"on": 0}


@pytest.mark.parametrize(
    "inside",
    [
        lambda t, u: 700 < t < 700.5,
        lambda t, u: (t - 700.2) ** 2 < 0.01 and u > 4000,
        lambda t, u: u == 5000 and t > 700,
    ],
)
def test_a_branch_that_trial_points_miss_is_verified(inside):
    def output(t, x, u, params):
        return (1 if isinstance(u[0], float) else 2) if inside(t, u[0]) else 0

    with pytest.warns(epg.TracingWarning, match="but its trace gives"):
        response = epg.simulate(ct.nlsys(None, output, inputs=1, outputs=1), [0, 700.2], 5000)
    assert response.outputs.tolist() == [0, 1]
