"""Systems that have nothing to do with epidemics, against python-control itself."""

import math

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import epgcontrol as epg

TIMES = np.linspace(0, 4, 9)
TIGHT = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-12}


def random_block(generator, name, feedthrough):
    A, B, C, D = generator.normal(size=(4, 2, 2))
    A = A - 3 * np.eye(2)
    if not feedthrough:
        D = np.zeros((2, 2))
    kind = generator.integers(3)
    if kind == 0:
        return ct.ss(A, B, C, D, name=name)
    if kind == 1:
        return ct.nlsys(
            lambda t, x, u, p: A @ x + p["k"] * np.tanh(B @ u) + np.sin(t),
            lambda t, x, u, p: np.sin(C @ x) + p.get("j", 1) * (D @ u),
            inputs=2,
            outputs=2,
            states=2,
            params={"k": generator.uniform(0.5, 2)},
            name=name,
        )
    inner = [random_block(generator, f"{name}_{k}", k == 0 or feedthrough) for k in range(2)]
    return ct.InterconnectedSystem(
        inner,
        connections=[[(1, 0), (0, 0, -0.5), (0, 1)], [(1, 1), (0, 1, 2)]],
        inplist=[(0, 0), (0, 1)],
        outlist=[(1, 0), (1, 1)],
        params={} if generator.random() < 0.5 else None,
        name=name,
    )


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("seed", range(8))
def test_random_interconnections_agree_with_python_control(seed):
    generator = np.random.default_rng(seed)
    blocks = [random_block(generator, f"b{k}", feedthrough=k > 0) for k in range(3)]
    lag = ct.tf([1, 2], [1, 3, 2.5], name="lag")
    system = ct.InterconnectedSystem(
        [*blocks, lag],
        connections=[
            [(1, 0), (0, 0), (0, 1, 0.3)],
            [(2, 0), (1, 1, -0.4)],
            [(2, 1), (3, 0)],
            [(3, 0), (1, 0)],
            [(0, 0), (2, 0, -0.5)],
        ],
        inplist=[[(0, 1), (1, 1)], (0, 0)],
        outlist=[[(2, 1), (0, 0, 2)], "b1.u[0]"],
    )
    times = TIMES[:4]  # Each kink in the input takes python-control long.
    start = generator.normal(size=system.nstates)
    inputs = generator.normal(size=(2, len(times)))
    params = {"k": 0.7} if "k" in system.params and seed % 2 else None
    ours = epg.simulate(system, times, inputs, start, params)
    options = {"method": "LSODA", "rtol": 1e-9, "atol": 1e-10}
    theirs = ct.input_output_response(
        system, times, inputs, start, params, solve_ivp_kwargs=options
    )
    assert_allclose(ours.x, theirs.x, atol=1e-6)
    assert_allclose(ours.y, theirs.y, atol=1e-6)
    exact = epg.linearize(system, start, params=params, inputs=inputs[:, 0])
    estimated = ct.linearize(system, start, inputs[:, 0], params=params)
    for name in "ABCD":
        assert_allclose(getattr(exact, name), getattr(estimated, name), atol=2e-3)


def test_linear_systems_follow_their_closed_forms():
    assert_allclose(epg.simulate(ct.tf(1, [1, 1]), TIMES, 1).outputs, 1 - np.exp(-TIMES), atol=1e-8)
    assert_allclose(epg.simulate(ct.tf(3, 1), TIMES, TIMES).outputs, 3 * TIMES)
    both = epg.simulate([ct.tf(1, [1, 0]), ct.ss(0, 2, 1, 0)], T=TIMES, U=TIMES, X0=0)
    assert_allclose([response.outputs for response in both], [TIMES**2 / 2, TIMES**2], atol=1e-8)
    assert_allclose(epg.simulate(ct.ss(0.5, 0, 1, 0, 1), [0, 1, 2], 0, 1).outputs, [1, 0.5, 0.25])


def test_a_badly_scaled_pade_filter_stays_accurate():
    delay = ct.tf(*ct.pade(0.001, 4))
    times = np.linspace(0, 0.004, 41)
    expected = ct.forced_response(delay, times, 1000 * times).outputs
    assert_allclose(epg.simulate(delay, times, 1000 * times).outputs, expected, atol=1e-6)


def test_undeclared_sizes_and_parameters_work():
    decay = ct.nlsys(lambda t, x, u, params: -params.get("k", 1) * x)
    response = epg.simulate(decay, TIMES, 0, [1, 2], {"k": 2})
    assert_allclose(response.states[1], 2 * np.exp(-2 * TIMES), rtol=1e-6)
    assert decay.nstates is None
    with pytest.raises(ValueError, match="unknown parameter 'kk'"):
        epg.simulate(decay, TIMES, 0, [1, 2], {"kk": 2})


def test_changes_made_after_a_run_are_seen():
    rate = [1.0]
    decay = ct.nlsys(lambda t, x, u, params: -rate[0] * x + u, inputs=1, states=1, name="decay")
    gain = ct.ss([], [], [], 1, name="gain")
    system = ct.InterconnectedSystem([decay, gain], [[(1, 0), (0, 0)]], [(0, 0)], [(1, 0)])
    epg.simulate(system, TIMES, 0, 1)
    rate[0] = 2
    gain.D[0, 0] = 3
    system.output_map[0, 1] = 5
    assert_allclose(epg.simulate(system, TIMES, 0, 1).outputs, 15 * np.exp(-2 * TIMES), rtol=1e-6)


def static(code, name):
    return ct.nlsys(None, lambda t, x, u, params: code(u[0]), inputs=1, outputs=1, name=name)


@pytest.mark.slow
def test_a_real_algebraic_loop_is_named():
    system = ct.feedback(static(np.tanh, "left"), static(np.cos, "right"))
    with pytest.raises(ValueError, match=r"algebraic loop.*left\.u\[0\].*right\.u\[0\]"):
        epg.simulate(system, TIMES, 1)
    untraced = ct.feedback(static(math.tanh, "left"), static(np.cos, "right"))
    with pytest.warns(epg.TracingWarning), pytest.raises(epg.SimulationError, match="algebraic"):
        epg.simulate(untraced, TIMES, 1)


def test_untraceable_code_runs_with_one_warning():
    def update(t, x, u, params):
        rates = np.zeros(2)
        rates[0] = x[1]
        rates[1] = -params.get("g", 1) * math.sin(x[0]) + u[0]
        return rates

    def output(t, x, u, params):
        return float(x[1])

    pendulum = ct.nlsys(update, output, inputs=1, outputs=1, states=2, name="pendulum")
    system = ct.feedback(pendulum, 0.3)
    with pytest.warns(epg.TracingWarning, match="'pendulum'.*np.zeros") as caught:
        ours = epg.simulate(system, TIMES, 0.2, [1, 0], {"g": 2})
    assert [warning.filename for warning in caught] == [__file__]
    theirs = ct.input_output_response(system, TIMES, 0.2, [1, 0], {"g": 2}, solve_ivp_kwargs=TIGHT)
    assert_allclose(ours.x, theirs.x, atol=1e-7)
    with pytest.warns(epg.TracingWarning):
        assert_allclose(epg.linearize(system, [1, 0]).A, [[0, 1], [-math.cos(1), -0.3]], rtol=1e-8)


def test_a_users_exception_reaches_the_user(capfd):
    def update(t, x, u, params):
        return {0: -1.0}[int(t)]

    with pytest.warns(epg.TracingWarning), pytest.raises(KeyError):
        epg.simulate(ct.nlsys(update, inputs=0, states=1), TIMES, 0, 1)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("times", [np.arange(1001), np.append(np.arange(601), 3000)])
def test_a_pulse_written_in_time_is_not_stepped_over(times):
    pulse = ct.nlsys(lambda t, x, u, p: 1.0 if 500 < t < 502 else 0.0, inputs=0, states=1)
    assert epg.simulate(pulse, times, 0, 0).x[0, -1] == pytest.approx(2, rel=1e-6)


@pytest.mark.parametrize(
    ("update", "message"),
    [
        (lambda t, x, u, p: x**2, r"day 1\b.*blows? up"),
        (lambda t, x, u, p: -1 - 0 * x + 1e-30 * np.log(x), "past day 1"),
        (lambda t, x, u, p: -np.sign(x), "evaluations by day 1|past day 1"),
    ],
)
def test_a_failed_integration_is_explained(update, message, capfd, monkeypatch):
    monkeypatch.setattr("epgcontrol.numerics.ode.integration.MAX_EVALUATIONS", 200_000)
    with pytest.raises(epg.SimulationError, match=message):
        epg.simulate(ct.nlsys(update, inputs=0, states=1), TIMES, 0, 1)
    assert capfd.readouterr() == ("", "")


def test_linearization_is_exact_near_a_singularity_and_refuses_a_kink():
    logarithm = ct.series(ct.tf(1, [1, 1]), static(np.log, "log"))
    assert epg.linearize(logarithm, [1e-6]).C[0, 0] == pytest.approx(1e6, rel=1e-12)
    with pytest.raises(epg.NotApplicableError, match="kink"):
        epg.linearize(ct.series(ct.tf(1, [1, 1]), static(abs, "abs")), [0])
    halves = static(lambda u: np.where(u > 0, u, 0) - np.where(u < 0, -u, 0), "halves")
    assert epg.linearize(ct.series(ct.tf(1, [1, 1]), halves), [0]).C[0, 0] == 1
