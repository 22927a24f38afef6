import pickle
from concurrent.futures import ThreadPoolExecutor

import control as ct
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import epgcontrol as epg
from tests import cases
from tests.benchmarks import baselines
from tests.references import stored


@pytest.mark.parametrize("kappa", [0, 1, 4, 10])
def test_example_2(kappa):
    states = np.array([stored.STATES[kappa][day][:4] for day in (10, 100, 1000)])
    response = epg.simulate(cases.example(), cases.days(1000, 10), 0, cases.START, {"kappa": kappa})
    assert isinstance(response, ct.TimeResponseData)
    found = response.states[:4, [100, 1000, 10000]].T
    assert_allclose(np.delete(found, 2, axis=1), np.delete(states, 2, axis=1), rtol=2e-7)
    assert_allclose(found[:, 2], states[:, 2], atol=1e-6)
    peak_ratio = response.states["I"].max() / cases.I_STAR
    assert peak_ratio == pytest.approx(stored.PEAK_RATIO[kappa], rel=1e-5)
    spend = response.outputs["spend"]
    assert_allclose(spend.min(), stored.LOWEST_SPEND[kappa], rtol=1e-5)
    assert_allclose(spend.max(), stored.HIGHEST_SPEND[kappa], rtol=1e-5)


def test_default_accuracy_in_i():
    days = cases.days(3000)
    found = epg.simulate(cases.example(), days, 0, cases.START).states["I"]
    assert_allclose(found, baselines.flat_odeint(days, rtol=1e-13)[:, 0], rtol=1e-7)


def test_non_negative_rewards_change_the_spend_alone():
    signed, shifted = (
        epg.simulate(cases.example(nonnegative=flag), cases.days(300), 0, cases.START)
        for flag in (False, True)
    )
    least = signed.outputs[["r[0]", "r[1]"]].min(axis=0)
    assert_allclose(shifted.x, signed.x, atol=1e-6)
    assert_allclose(shifted.outputs["spend"], signed.outputs["spend"] - least, atol=1e-6)
    assert shifted.outputs[["r[0]", "r[1]"]].min(axis=0).tolist() == [0] * 301


@pytest.mark.parametrize(("waning", "depth"), [(2e-4, 1e-8), (4e-5, 1e-30)])
def test_deep_troughs_keep_their_relative_accuracy(waning, depth):
    game = epg.Game(epg.SIRS(0.1, waning), [0.4, 0.6], [1, 0])
    loop, days = cases.loop_with(epg.ConstantReward([1, 0]), setting=game), cases.days(14000, 0.1)
    found = epg.simulate(loop, days, 0, {"I": 1e-3, "R": 0, "x": [0.5, 0.5]}).states["I"]

    def rates(t, z):
        I = np.exp(min(z[0], 0))
        return [0.5 * (1 - I - z[1]) - 0.1, 0.1 * I - waning * z[1]]

    exact = solve_ivp(rates, (0, 14000), [np.log(1e-3), 0], "DOP853", days, rtol=1e-13, atol=1e-14)
    assert 0 < found.min() < depth
    assert_allclose(found, np.exp(exact.y[0]), rtol=1e-5)


def test_a_disease_that_dies_out_is_reported():
    game = epg.Game(epg.SIRS(1, 0.01), [0.1, 0.2], [1, 0])
    loop = cases.loop_with(epg.ConstantReward([1, 0]), setting=game)
    with pytest.raises(epg.SimulationError, match="died out") as caught:
        epg.simulate(loop, [0, 1000], 0, {"I": 1e-3, "R": 0, "x": [0.5, 0.5]})
    assert caught.value.time == pytest.approx(np.log(1e287) / 0.85, rel=1e-3)


def test_shares_stay_on_the_simplex_when_one_underflows():
    loop = cases.example(epg.PBR(epg.Logit(1e-4), 2))
    response = epg.simulate(loop, cases.days(300), 0, {**cases.START, "q": -50})
    shares = response.x[3:]
    assert 0 <= shares.min() < 1e-12
    assert_allclose(shares.sum(axis=0), 1, rtol=1e-15)
    assert np.isfinite(epg.lyapunov(loop, response.x[:, 5]))


def test_a_one_sample_pulse_acts_on_a_loop_at_rest():
    loop, days = cases.example(kappa=0), cases.days(1000)
    rest, pulse = epg.equilibrium(loop), 1.0 * (days == 700)
    response = epg.simulate(loop, days, {"w[0]": pulse}, rest)
    gap, share = cases.R_STAR[0] - 0.2038 + 0.2 * cases.I_STAR, rest.states["x[0]"]

    def rate(t, x):
        return 1 / (1 + np.exp(-gap - np.interp(t, days, pulse))) - x

    exact = solve_ivp(rate, (699, 703), [share], t_eval=range(699, 704), rtol=1e-10, max_step=0.01)
    assert_allclose(response.states["x[0]"][699:704], exact.y[0], atol=1e-6)
    assert_array_equal(response.x, epg.simulate(loop, days, [pulse, 0], rest).x)
    assert_array_equal(response.inputs["w[0]"], pulse)


@pytest.mark.parametrize(
    "start",
    [
        [0.0158, 0.317, 0, 1, 0],
        ([0.0158, 0.317, 0], (1, 0)),
        pd.Series([0.0158, 0.317, 0, 1, 0]),
        pd.Series({"x[1]": 0, "x[0]": 1, "q": 0, "R": 0.317, "I": 0.0158}),
    ],
)
def test_every_form_of_start(start):
    assert epg.simulate(cases.example(), [0, 1], 0, start).x[:, 0].tolist() == [
        0.0158,
        0.317,
        0,
        1,
        0,
    ]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial_state": {**cases.START, "I": 0}}, "initial_state: I = 0 must be positive"),
        ({"initial_state": {**cases.START, "R": 0.99}}, r"I \+ R = 1.0058 exceeds 1"),
        ({"initial_state": {**cases.START, "R": -0.1}}, "R = -0.1 is negative"),
        ({"initial_state": {**cases.START, "x": [0.6, 0.6]}}, "off the simplex"),
        ({"initial_state": {**cases.START, "x": [1.2, -0.2]}}, "off the simplex"),
        ({"initial_state": {**cases.START, "x": [1]}}, "has 1 entries; pass 2"),
        ({"initial_state": {**cases.START, "x[0]": 1}}, "twice"),
        ({"initial_state": {**cases.START, "Q": 0}}, "'Q'; did you mean 'q'"),
        ({"initial_state": {"I": 0.01, "q": 0, "x": [1, 0]}}, r"no value for \['R'\]"),
        ({"initial_state": [0.01, 0.3, 0, 1]}, "has 4 entries"),
        ({"params": {"upsilom": 1}}, "did you mean 'upsilon'"),
        ({"params": {"mu": 0}}, "mu = 0 must be positive"),
        ({"params": {"beta_bar": 0.2}}, "beta_bar = 0.2 cannot be held"),
        ({"params": {"q_limits": (1, 2)}}, "outside q_limits"),
        ({"timepts": [0, 2, 1]}, "increasing times"),
        ({"timepts": range(10**9)}, "pass at most 10,000,000"),
        ({"inputs": [1, 2, 3, 4, 5]}, "inputs has shape"),
        ({"inputs": np.nan}, "not finite"),
        ({"inputs": {"v[0]": 1}}, "unknown input"),
        ({"evaluation_times": [11]}, "within timepts"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    arguments = {"timepts": [0, 5, 10], "initial_state": cases.START, **changes}
    with pytest.raises(ValueError, match=message):
        epg.simulate(cases.example(), **arguments)


def test_python_controls_options():
    loop = cases.example()
    times, _, found = epg.simulate(
        loop,
        [0, 100],
        X0=cases.START,
        evaluation_times=[10, 100],
        return_states=True,
        transpose=True,
        solve_ivp_method="Radau",
    )
    assert times.tolist() == [10, 100]
    assert_allclose(found, [stored.STATES[1][day] for day in (10, 100)], rtol=1e-6)


def test_the_callers_loop_and_arguments_are_left_alone():
    loop, reward, start = cases.example(), np.array([0.3, 0]), np.array([0.01, 0.3, 0, 1, 0])
    before = loop.dynamics(0, start, [0, 0])
    response = epg.simulate(loop, [0, 10], 0, start, {"r_bar": reward})
    assert start.tolist() == [0.01, 0.3, 0, 1, 0]
    assert_array_equal(loop.dynamics(0, start, [0, 0]), before)
    reward[0] = 2
    assert (
        epg.simulate(loop, [0, 10], 0, start, {"r_bar": reward}).x[3, -1] > response.x[3, -1] + 0.1
    )


def test_two_threads_get_their_own_answers():
    loop = cases.example()

    def run(kappa):
        response = epg.simulate(loop, cases.days(100), 0, cases.START, {"kappa": kappa})
        return response.x[:4, -1]

    kappas = [0, 1, 4, 10] * 50
    with ThreadPoolExecutor(4) as pool:
        assert_allclose(
            list(pool.map(run, kappas)), [stored.STATES[k][100][:4] for k in kappas], rtol=1e-6
        )


def test_a_response_pickles_with_its_labels_and_its_plot():
    response = epg.simulate(cases.example(), cases.days(30), 0, cases.START)
    restored = pickle.loads(pickle.dumps(response))
    assert_array_equal(restored.outputs["spend"], response.outputs["spend"])
    assert restored.plot().lines[1, 1][0].get_ydata()[-1] == pytest.approx(
        stored.V_ON_DAY_30[1], rel=1e-6
    )
    assert restored.to_pandas()["I"].tolist() == response.x[0].tolist()
