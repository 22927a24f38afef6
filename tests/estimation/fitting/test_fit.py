"""Maximum likelihood for any system."""

import math
import pickle
import tracemalloc
from functools import cache

import control as ct
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import expm
from scipy.optimize import brentq

import epgcontrol as epg
from epgcontrol.numerics.ode.sensitivities import Sensitivities
from epgcontrol.numerics.ode.times_and_inputs import InputSignal
from epgcontrol.symbolic.systems.compilation import compile_system
from tests import cases
from tests.references import stored
from tests.references.data import IN_BED

TIMES = np.arange(12.0)


def school(t, state, u, params):
    new = params["beta"] * params.get("factor", 1) * state[0] * state[1] / 763
    return [-new, new - params["gamma"] * state[1]]


def of_school(data=None, noise="negative_binomial", **more):
    system = ct.nlsys(school, None, inputs=0, states=["S", "I"], outputs=["S", "I"])
    data = {"I": [np.nan, *IN_BED]} if data is None else data
    return epg.fit(system, range(15), data, {"beta": 1, "gamma": 0.3, **more}, [762, 1], noise)


def line(update=lambda t, x, u, params: params["slope"], **options):
    return ct.nlsys(update, None, **{"inputs": 0, "states": "y", "outputs": "y"} | options)


@pytest.mark.parametrize(
    "data",
    [
        None,
        {"I": (np.arange(14, 0, -1), IN_BED[::-1])},
        pd.DataFrame({"I": IN_BED}, index=range(1, 15)),
        {"I": pd.Series([None, *IN_BED], dtype="Int64")},
    ],
)
def test_the_boarding_school(data):
    found = of_school(data)
    rates = {name: stored.BOARDING_SCHOOL[name] for name in ("beta", "gamma")}
    assert found.params == pytest.approx(rates, rel=2e-5)
    assert found.spread["I"] == pytest.approx(stored.BOARDING_SCHOOL["size"], rel=1e-3)
    assert (found.fits, found.unidentified) == (True, ())


def test_the_intervals_of_a_line_are_students():
    values = 2 - 0.5 * TIMES + np.random.default_rng(0).normal(0, 0.3, 12)
    found = epg.fit(line(), TIMES, {"y": values}, {"slope": 0, "y": 1}, {}, confidence=0.9)
    known, t = stats.linregress(TIMES, values), stats.t.ppf(0.95, 10) * np.array([-1, 1])
    assert_allclose(found.intervals["slope"], known.slope + t * known.stderr, rtol=1e-3)
    assert_allclose(found.intervals["y"], known.intercept + t * known.intercept_stderr, rtol=1e-3)
    assert found.log_likelihood == pytest.approx(
        stats.norm(known.intercept + known.slope * TIMES, found.spread["y"]).logpdf(values).sum()
    )
    drawn = found.draw(20_000)
    assert np.corrcoef(drawn["slope"], drawn["y"])[0, 1] == pytest.approx(
        -5.5 / np.sqrt(np.mean(TIMES**2)), abs=0.01
    )


def test_the_interval_of_a_poisson_mean_is_lopsided_as_its_likelihood():
    counts = np.array([0, 1, 0, 2, 0, 0])
    found = epg.fit(
        line(lambda t, x, u, params: 0 * x), range(6), {"y": counts}, {"y": 1}, {}, "poisson"
    )

    def drop(mean):
        return 2 * (3 * np.log(0.5 / mean) + 6 * (mean - 0.5)) - stats.chi2.ppf(0.95, 1)

    assert_allclose(
        found.intervals["y"], [brentq(drop, 0.01, 0.5), brentq(drop, 0.5, 5)], rtol=3e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["lognormal", "negative_binomial"])
def test_intervals_cover_at_their_level(noise):
    generator, means, covered = np.random.default_rng(0), 300 * np.exp(-0.2 * TIMES), 0
    decay = line(lambda t, x, u, params: -params["rate"] * x)
    for _ in range(80):
        scattered = means * generator.lognormal(0, 0.3, 12)
        values = (
            scattered
            if noise == "lognormal"
            else generator.negative_binomial(10, 10 / (10 + means))
        )
        found = epg.fit(
            decay,
            TIMES,
            {"y": values},
            {"rate": 0.2, "y": 300},
            {},
            noise,
            confidence=0.8,
            starts=1,
        )
        low, high = found.intervals["rate"]
        covered += low <= 0.2 <= high
    assert stats.binomtest(covered, 80, 0.8).pvalue > 0.05


def test_a_pair_that_cannot_be_told_apart_is_named_and_gets_no_narrow_interval():
    found = of_school(factor=2)
    assert found.unidentified == ("beta", "factor")
    assert found.intervals["beta"] == found.intervals["factor"] == (0, np.inf)
    assert found.intervals["gamma"] == pytest.approx(of_school().intervals["gamma"], rel=0.02)
    assert "cannot tell beta and factor apart" in str(found)
    with pytest.raises(epg.NotApplicableError, match="cannot tell"):
        found.ranges()


def test_a_model_that_does_not_fit_says_so():
    assert not of_school(noise="poisson").fits
    bent = epg.fit(line(), range(30), {"y": np.arange(30.0) ** 2}, {"slope": 1, "y": 0}, {})
    assert not bent.fits
    assert "DOES NOT FIT" in str(bent)
    noisy = np.random.default_rng(0).negative_binomial(2, 0.02, 30)
    assert "negative binomial" in str(
        epg.fit(line(), range(30), {"y": noisy}, {"slope": 0, "y": 50}, {}, "poisson")
    )


@cache
def of_a_loop():
    truth, generator = (
        {"recovery_rate": 0.11, "mu": 0.7, "betas": [0.14, 0.2]},
        np.random.default_rng(0),
    )
    run = epg.simulate(cases.example(), range(301), 0, {**cases.START, "I": 0.005}, truth)
    data = {
        "I": (run.t[::7], run.outputs["I"][::7] * generator.lognormal(0, 0.01, 43)),
        "x[0]": (run.t[5::20], run.outputs["x[0]"][5::20] + generator.normal(0, 0.001, 15)),
    }
    guesses = {"recovery_rate": 0.1, "betas": cases.BETAS, "mu": 1, "I": 0.01}
    noise = {"I": "lognormal", "x[0]": "normal"}
    return truth, epg.fit(
        cases.example(), [0, 300], data, guesses, cases.START, noise, confidence=0.99
    )


def test_a_loop_measured_at_different_times_with_different_noise():
    truth, found = of_a_loop()
    for name, value in {**truth, "I": 0.005}.items():
        low, high = found.ranges()[name]
        assert np.all(
            np.less(low, value) & np.less(value, high) & np.less(high, 1.5 * np.array(value))
        )
    assert found.fits
    table = epg.sweep(cases.example(), range(300), cases.START, sample=(drawn := found.draw(5)))
    assert_allclose(table["betas"], drawn["betas"])
    assert not table.errors


def test_it_pickles_and_draws_the_data_the_fit_and_the_band():
    found = pickle.loads(pickle.dumps(of_school()))
    axes = found.plot().axes.flat[0]
    assert axes.get_lines()[1].get_ydata().tolist() == IN_BED
    mean, size = axes.get_lines()[0].get_ydata().max(), found.spread["I"]
    assert axes.collections[0].get_paths()[0].vertices[:, 1].max() == stats.nbinom(
        size, size / (size + mean)
    ).ppf(0.975)
    assert found.intervals["beta"][0] < stored.BOARDING_SCHOOL["beta"] < found.intervals["beta"][1]


@pytest.mark.filterwarnings("ignore::epgcontrol.TracingWarning")
@pytest.mark.parametrize(
    ("system", "inputs", "values", "expected"),
    [
        (
            line(lambda t, x, u, k: np.where(x < k["a"], 1.0, 0.2)),
            0,
            np.minimum(TIMES, 3.6 + 0.2 * TIMES),
            4.5,
        ),
        (line(lambda t, x, u, k: math.sqrt(k["a"])), 0, 3 * TIMES, 9),
        (line(lambda t, x, u, k: k["a"] * u, inputs=1), TIMES, 1.5 * TIMES**2, 3),
        (line(lambda t, x, u, k: x / k["a"] + 1, dt=1), 0, 2 - 2 * 0.5**TIMES, 2),
    ],
    ids=["a jump", "untraced", "an input", "discrete time"],
)
def test_other_kinds_of_system(system, inputs, values, expected):
    found = epg.fit(system, TIMES, {"y": values}, {"a": 4}, 0, inputs=inputs, starts=1)
    assert found.params["a"] == pytest.approx(expected, rel=1e-4)


def test_further_starts_get_past_a_local_maximum_and_bounds_hold():
    wave, data = line(lambda t, x, u, k: k["w"] * np.cos(k["w"] * t)), {"y": np.sin(1.2 * TIMES)}
    one, many = (epg.fit(wave, TIMES, data, {"w": 0.5}, 0, starts=n).params["w"] for n in (1, 12))
    assert many == pytest.approx(1.2) != one
    held = epg.fit(line(), TIMES, {"y": TIMES}, {"slope": 0.5}, 0, bounds={"slope": (0, 0.8)})
    assert held.params["slope"] == held.intervals["slope"][1] == pytest.approx(0.8)


@pytest.mark.parametrize(
    ("data", "estimate", "noise", "message"),
    [
        ({"z": TIMES}, {"slope": 1}, "normal", "unknown output in data: 'z'"),
        ({"y": TIMES[:5]}, {"slope": 1}, "normal", "5 values for 12 times"),
        ({"y": ([1, 20], [1, 2])}, {"slope": 1}, "normal", "within timepts"),
        ({"y": TIMES}, {"slope": 1, "slop": 1}, "normal", "unknown parameter 'slop'"),
        ({"y": TIMES}, {"slope": 1}, "cauchy", "unknown noise"),
        ({"y": TIMES}, {"slope": 1}, "lognormal", "log-normal noise is positive"),
        ({"y": TIMES / 100}, {"slope": 1}, "poisson", "that of counts"),
        ({"y": ([1], [1])}, {"slope": 1}, "normal", "pass more data"),
    ],
)
def test_bad_arguments(data, estimate, noise, message):
    with pytest.raises(ValueError, match=message):
        epg.fit(line(), TIMES, data, estimate, 0, noise)


def chain_of(size):
    """Each stage decays at a rate of its own, and feeds the next."""
    feeding = 0.3 * np.eye(size, k=-1)
    system = ct.nlsys(
        lambda t, x, u, k: feeding @ x - k["rates"] * x, None, inputs=0, states=size, outputs=size
    )
    return system, lambda rates, start, t: expm((feeding - np.diag(rates)) * t) @ start


def test_derivatives_by_many_unknowns_are_found_in_batches():
    """There are 31 states, and 62 unknowns that do not fill the last batch."""
    size = 31
    system, exact = chain_of(size)
    rates, start = np.random.default_rng(0).uniform(0.2, 1, (2, size))
    units = np.linspace(1, 2, 2 * size)
    moves = np.eye(2 * size)
    compiled = compile_system(system, None, {"rates": rates})
    sensitivities = Sensitivities(compiled, range(size), moves[:size], moves[size:])
    stretch = InputSignal(np.array([0.0, 2.0]), np.zeros((1, 0)))
    outputs, last = sensitivities.run(rates, start, units, [stretch])

    shifted = np.concatenate([rates, start]) + 1e-20j * np.diag(units)
    by_complex_step = [exact(row[:size], row[size:], 2).imag * 1e20 for row in shifted]
    assert_allclose(outputs[-1], [exact(rates, start, 2), *by_complex_step], atol=1e-6)
    assert_allclose(last, outputs[-1])


@pytest.mark.slow
def test_the_most_unknowns_on_as_many_states_need_little_memory():
    """One system for all the derivatives would need a Jacobian of 13 GB."""
    system, exact = chain_of(200)
    rates, times = np.random.default_rng(0).uniform(0.4, 0.6, 200), [0, 1, 2]
    values = np.transpose([exact(rates, np.ones(200), t) for t in times])
    data = dict(zip(system.output_labels, values, strict=True))
    tracemalloc.start()
    try:
        result = epg.fit(system, times, data, {"rates": np.full(200, 0.5)}, np.ones(200), starts=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_allclose(result.params["rates"], rates, rtol=1e-5)
    assert peak < 200e6
