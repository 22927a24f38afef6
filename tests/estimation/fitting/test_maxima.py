"""Several maxima, ridges and plateaus, held to least squares on closed forms."""

import pickle
from functools import cache

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.optimize import brentq, least_squares, minimize_scalar

import epgcontrol as epg

TIMES = np.linspace(0, 20, 41)
NOISE = np.random.default_rng(0).standard_normal(len(TIMES))


def scalar(update):
    return ct.nlsys(lambda t, x, u, k: update(x, k), None, inputs=0, states="y", outputs="y")


def largest_sum_of_squares(least, count, unknowns):
    """At the end of a 95% interval, by the F test."""
    freedom = count - unknowns
    return least * (1 + stats.f.ppf(0.95, 1, freedom) / freedom)


# E' = -a E and I' = a E - b I, measured as size * I. Swapping a and b only scales I.
STAGES = ct.nlsys(
    lambda t, x, u, k: [-k["a"] * x[0], k["a"] * x[0] - k["b"] * x[1]],
    lambda t, x, u, k: k["size"] * k.get("factor", 1) * x[1],
    inputs=0,
    states=["E", "I"],
    outputs="y",
)


def two_stages(a, b, size):
    return size * a * (np.exp(-a * TIMES) - np.exp(-b * TIMES)) / (b - a)


def staged_data(scatter=1.0):
    return two_stages(0.5, 0.2, 100) + scatter * NOISE


def fit_stages(scatter=1.0, more=(), **options):
    guesses = {"a": 0.35, "b": 0.3, "size": 120, **dict(more)}
    data = {"y": staged_data(scatter)}
    return epg.fit(STAGES, TIMES, data, guesses, [1, 0], starts=12, **options)


swapped = cache(fit_stages)


def by_rate(result):
    return sorted(result.maxima, key=lambda maximum: maximum.params["a"])


def test_rates_that_can_swap_give_two_maxima():
    exact = least_squares(lambda p: two_stages(*p) - staged_data(), [0.5, 0.2, 100])
    a, b, size = exact.x
    slow, fast = by_rate(swapped())
    assert fast.params == pytest.approx({"a": a, "b": b, "size": size}, rel=1e-4)
    assert slow.params == pytest.approx({"a": b, "b": a, "size": size * a / b}, rel=1e-4)
    assert slow.starts + fast.starts == 12
    assert swapped().params == swapped().maxima[0].params

    limit = largest_sum_of_squares(2 * exact.cost, len(TIMES), 3)

    def excess(rate):
        rest = least_squares(lambda p: two_stages(rate, *p) - staged_data(), [b, size])
        return 2 * rest.cost - limit

    ends = [brentq(excess, 0.35, a), brentq(excess, a, 1)]
    assert_allclose(fast.intervals["a"], ends, rtol=1e-3)
    assert_allclose(slow.intervals["b"], ends, rtol=1e-3)
    assert swapped().intervals["a"] == (slow.intervals["a"][0], fast.intervals["a"][1])
    assert swapped().ranges()["a"] == swapped().intervals["a"]


def test_both_maxima_are_printed_pickled_and_drawn_from():
    result = pickle.loads(pickle.dumps(swapped()))
    text = str(result)
    assert "2 MAXIMA" in text
    assert f"{result.maxima[0].starts} of 12 starts reached the first maximum" in text
    assert all(str(maximum).splitlines()[1].split(None, 1)[1] in text for maximum in result.maxima)

    drawn = result.draw(4000)
    assert np.mean(drawn["a"] > drawn["b"]) == pytest.approx(0.5, abs=0.03)
    # No draw lies in the valley, or mixes the estimates of two maxima.
    curves = two_stages(*(drawn[name][:, None] for name in ("a", "b", "size")))
    assert np.abs(curves - staged_data(0)).max() < 4


@pytest.mark.parametrize("scatter", [0, 1e-6, 1e-3])
def test_equal_maxima_are_both_listed_when_the_data_have_hardly_any_noise(scatter):
    maxima = by_rate(fit_stages(scatter))
    assert [maximum.params["a"] for maximum in maxima] == pytest.approx([0.2, 0.5], rel=1e-3)
    assert sum(maximum.starts for maximum in maxima) == 12


def test_bounds_choose_one_maximum():
    result = fit_stages(bounds={"a": (0.33, 2)})
    assert len(result.maxima) == 1
    assert result.intervals["a"] == pytest.approx(by_rate(swapped())[1].intervals["a"], rel=1e-3)


@pytest.mark.parametrize(
    ("drop", "confidence", "count"), [(1, 0.95, 2), (3, 0.95, 1), (3, 0.999, 2)]
)
def test_a_lower_maximum_is_listed_if_the_confidence_level_allows_it(drop, confidence, count):
    """The counts measure a² and, weakly, 10 + c a. So a = -10 is worse than 10 by this `drop`."""

    def shortfall(c):
        high, low = 10 + 10 * c, 10 - 10 * c
        return high * np.log(high / low) - (high - low)

    c = brentq(lambda c: shortfall(c) - drop, 0, 0.9)
    system = ct.nlsys(
        lambda t, x, u, k: 0 * x,
        lambda t, x, u, k: [100 * x[0] ** 2, 10 + c * x[0]],
        inputs=0,
        states="a",
        outputs=["square", "hint"],
    )
    data = {"square": [10_000, 10_000], "hint": [10 + 10 * c, np.nan]}
    options = {"bounds": {"a": (-12, 12)}, "confidence": confidence, "starts": 8}
    result = epg.fit(system, [0, 1], data, {"a": 3}, {}, "poisson", **options)
    assert [maximum.params["a"] for maximum in result.maxima] == pytest.approx(
        [10, -10][:count], rel=1e-3
    )
    if count == 1:
        assert result.intervals["a"][0] > 9
        assert result.maxima[0].starts < 8
        return
    # The standard error is that of a² from 20,000 counts, and both intervals end at one height.
    allowed, error = stats.chi2.ppf(confidence, 1), 5 / np.sqrt(20_000)
    ends = [-10 - error * np.sqrt(allowed - 2 * drop), 10 + error * np.sqrt(allowed)]
    assert_allclose(result.intervals["a"], ends, atol=2e-3)
    assert np.mean(result.draw(20_000)["a"] < 0) == pytest.approx(special.expit(-drop), abs=0.01)


RIDGES = {
    "product": (lambda k: k["a"] * k["b"], (0, np.inf)),
    "sum": (lambda k: k["a"] + k["b"], (0, 1)),
    "circle": (lambda k: np.sqrt(k["a"] ** 2 + k["b"] ** 2), (0, 1)),
}


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("scatter", [0, 0.01])
@pytest.mark.parametrize("name", RIDGES)
def test_a_ridge_is_one_maximum_and_keeps_the_end_that_it_has(name, scatter):
    rate_of, shares_of_rate = RIDGES[name]
    data = {"y": np.exp(-0.2 * TIMES) + scatter * NOISE}
    decay = scalar(lambda y, k: -rate_of(k) * y)
    result = epg.fit(decay, TIMES, data, {"a": 0.2, "b": 0.1}, 1, starts=8)
    assert [maximum.starts for maximum in result.maxima] == [8]
    assert "b" in result.unidentified

    def squares(rate):
        return np.sum((np.exp(-rate * TIMES) - data["y"]) ** 2)

    best = minimize_scalar(squares, bounds=(0.1, 0.3), options={"xatol": 1e-10})
    limit = largest_sum_of_squares(best.fun, len(TIMES), 2) + 1e-12
    highest_rate = brentq(lambda rate: squares(rate) - limit, best.x, 1)
    assert_allclose(result.intervals["a"], highest_rate * np.array(shares_of_rate), rtol=1e-3)


def test_two_ridges_are_two_maxima():
    result = fit_stages(more={"factor": 1})
    assert result.unidentified == ("size", "factor")
    rates = [maximum.params["a"] for maximum in by_rate(result)]
    assert rates == pytest.approx([maximum.params["a"] for maximum in by_rate(swapped())], rel=1e-3)


def saturating_decay(rate, half_way, first):
    """The solution of y' = -rate * half_way * y / (half_way + y), by Lambert's W."""
    ratio = first / half_way
    return half_way * special.wrightomega(np.log(ratio) + ratio - rate * TIMES)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("guess", [1, 1e4])
def test_an_estimate_on_a_plateau_keeps_its_lower_end(guess):
    values = np.exp(-0.2 * TIMES) + 0.01 * NOISE
    system = scalar(lambda y, k: -k["v"] * y / (k["K"] + y))
    result = epg.fit(system, TIMES, {"y": values}, {"v": 0.3 * guess, "K": guess, "y": 1}, {})
    assert (len(result.maxima), result.unidentified) == (1, ("v", "K"))

    def least(curve, start):
        return 2 * least_squares(lambda p: curve(*p) - values, start, bounds=(1e-9, 9)).cost

    plain = least(lambda rate, first: first * np.exp(-rate * TIMES), [0.2, 1])
    limit = largest_sum_of_squares(plain, len(TIMES), 3)

    def excess_at_half_way(K):
        return least(lambda rate, first: saturating_decay(rate, K, first), [0.2, 1]) - limit

    def excess_at_first(first):
        return least(lambda rate, c: saturating_decay(rate, 1 / c, first), [0.2, 0.1]) - limit

    assert_allclose(result.intervals["K"], [brentq(excess_at_half_way, 1, 1e3), np.inf], rtol=5e-3)
    # The first y can be lower if K comes back from the plateau.
    estimate = result.params["y"]
    ends = [brentq(excess_at_first, estimate, far) for far in (0.9, 1.1)]
    assert_allclose(result.intervals["y"], ends, atol=1e-4)


def test_a_rate_that_goes_to_zero_keeps_its_upper_end():
    values = 1 + 0.001 * TIMES + 0.01 * NOISE
    result = epg.fit(
        scalar(lambda y, k: -k["rate"] * y), TIMES, {"y": values}, {"rate": 1, "y": 1}, {}
    )

    def squares(rate):
        return np.linalg.lstsq(np.exp(-rate * TIMES)[:, None], values)[1][0]

    limit = largest_sum_of_squares(squares(0), len(TIMES), 2)
    end = brentq(lambda rate: squares(rate) - limit, 0, 1)
    assert_allclose(result.intervals["rate"], [0, end], rtol=5e-3)


def test_an_estimate_far_larger_than_its_guess_of_zero_has_both_ends():
    values = 5e4 - 3e3 * TIMES + 4e3 * NOISE
    line = scalar(lambda y, k: k["slope"])
    result = epg.fit(line, TIMES, {"y": values}, {"slope": 0, "y": 0}, {})
    known = stats.linregress(TIMES, values)
    ends = known.slope + known.stderr * stats.t.ppf([0.025, 0.975], len(TIMES) - 2)
    assert_allclose(result.ranges()["slope"], ends, rtol=1e-3)
