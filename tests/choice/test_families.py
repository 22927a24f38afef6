"""Every choice function is held to the properties that they share, and to outside figures."""

import pickle
from functools import cache

import control as ct
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import epgcontrol as epg
from tests import cases
from tests.references import stored
from tests.references.noises import SCALES

COVARIANCE = np.array([[1, 0.6, 0.1], [0.6, 1, -0.3], [0.1, -0.3, 2]])


def entropy(z):
    return np.sum(z * np.log(z))


def nested(z):
    """The first two strategies share a nest, with a dissimilarity of 0.4."""
    return 0.4 * entropy(z[:2]) + entropy(z[2:]) + 0.6 * entropy(z[0] + z[1])


OTHERS = {
    "logit": lambda: epg.Logit(0.5),
    "student": lambda: epg.IIDNoise(stats.t(3), mu=0.5),
    "probit": lambda: epg.Probit(COVARIANCE, mu=0.5),
    "entropy": lambda: epg.Perturbation(entropy, mu=0.5),
    "barrier": lambda: epg.Perturbation(lambda z: -np.log(z).sum(), mu=0.1),
    "nested": lambda: epg.Perturbation(nested, mu=0.5),
}
every_family = pytest.mark.parametrize("name", [*SCALES, *OTHERS])


@cache
def family(name):
    if name in OTHERS:
        return OTHERS[name]()
    return epg.IIDNoise(getattr(stats, name)(scale=SCALES[name]))


@pytest.mark.slow_after(1)
@every_family
@given(
    payoffs=st.lists(st.floats(-1, 1), min_size=3, max_size=3).map(np.array),
    size=st.sampled_from([0.1, 1, 3, 1e4]),
    shift=st.floats(-100, 100),
)
def test_shared_properties(name, payoffs, size, shift):
    choice, p = family(name), size * payoffs
    rule, shares, slack = epg.PBR(choice, 3), choice(p), max(choice.accuracy, 1e-10)
    assert shares.min() >= 0
    assert shares.sum() == pytest.approx(1, abs=1e-14)
    assert_allclose(choice(p + shift), shares, atol=slack)
    assert_allclose(choice.with_mu(3 * choice.mu)(3 * p), shares, atol=slack)
    slopes = ct.linearize(rule, shares, p).B
    assert_allclose(slopes, slopes.T, atol=100 * slack)
    assert np.linalg.eigvalsh(slopes).min() > -100 * slack
    assert abs(rule.storage(shares, p)) < 100 * slack
    elsewhere = 0.9 * shares + 0.1 * np.eye(3)[shares.argmin()]
    assert rule.storage(elsewhere, p) > 1e-4


@pytest.mark.slow_after(1)
@every_family
def test_each_family_works_everywhere(name):
    choice, game = pickle.loads(pickle.dumps(family(name))), cases.three_strategies()
    loop, design = cases.designed(game, epg.PBR(choice, 3), 0.3)
    assert epg.check_passivity(loop.syslist[1], samples=128)
    assert epg.check_lyapunov(loop, samples=128)
    assert epg.check_stability(loop)
    start = {**cases.START, "x": design.shares}
    response = epg.simulate(pickle.loads(pickle.dumps(loop)), cases.days(4000), 0, start)
    assert response.outputs["B"][-1] == pytest.approx(design.beta, rel=1e-4)
    assert response.states["I"].max() < epg.peak_bound(loop, start).value < 1


@pytest.mark.slow_after(2)
@every_family
def test_designs_agree_with_brute_force(name):
    choice, game = family(name), cases.three_strategies()
    costs, budget = np.array([0.5, 0.2, 0]), 0.6

    def rate_along(direction):
        size = optimize.brentq(
            lambda s: s * direction @ choice(s * direction - costs) - budget, 0, 50
        )
        return choice(size * direction - costs) @ game.betas

    directions = [(1, w, 0) for w in np.linspace(0, 1, 26)] + [(0.5, 1, 0), (0, 1, 0), (1, 0, 0.2)]
    best = min(rate_along(np.array(direction)) for direction in directions)
    design = epg.optimal_design(game, choice, budget)
    assert best - 1e-5 < design.beta < best + 1e-9
    assert design.is_global == (name == "logit")


@pytest.mark.parametrize("name", SCALES)
def test_the_five_distributions_of_the_paper(name):
    expected = stored.NOISE_DESIGNS[name]
    assert_allclose(family(name)([0.3, 0, -0.4]), stored.NOISE_SHARES[name], atol=1e-8)
    loop, design = cases.designed(cases.game(), epg.PBR(family(name), 2), 0.15, upsilon=2)
    assert design.is_global
    assert_allclose(
        [design.beta, *design.reward], [expected["beta"], *expected["reward"]], rtol=1e-7
    )
    response = epg.simulate(loop, cases.days(800, 10), 0, cases.OLD_ENDEMIC)
    peak_ratio = response.states["I"].max() / design.infectious
    assert peak_ratio == pytest.approx(expected["peak_ratio"], rel=1e-5)


@pytest.mark.parametrize("gap", [1e-3, 0.4, 3, 11, 40, 1e3, 1e6, 1e12])
def test_two_strategies_against_the_closed_form_of_the_difference(gap):
    z = gap / 0.5
    behind = {
        "cauchy": np.arctan2(2, z) / np.pi,
        "laplace": np.exp(-z) * (2 + z) / 4,
        "norm": special.ndtr(-z / np.sqrt(2)),
        "gumbel_r": special.expit(-gap / SCALES["gumbel_r"]),
        "logistic": np.exp(-z) * (z + np.expm1(-z)) / np.expm1(-z) ** 2,
    }
    for name, share in behind.items():
        assert family(name)([0, gap])[0] == pytest.approx(share, abs=1e-9), name


@pytest.mark.slow_after(2)
@pytest.mark.parametrize(
    "noise",
    [stats.t(1.5), stats.cauchy(3, 2), stats.skewnorm(4), stats.laplace_asymmetric(2, loc=1)],
)
def test_other_distributions_meet_their_stated_accuracy(noise):
    choice, p = epg.IIDNoise(noise), np.array([0.7, 0, -25, 0.2])

    def share(i):
        cuts = sorted({*noise.cdf(p - p[i] + noise.kwds.get("loc", 0))} - {0, 1})
        others = p[i] - np.delete(p, i)
        return integrate.quad(lambda u: noise.cdf(noise.ppf(u) + others).prod(), 0, 1, points=cuts)[
            0
        ]

    assert choice.accuracy < 1e-7
    assert_allclose(choice(p)[[0, 3]], [share(0), share(3)], atol=choice.accuracy)


@pytest.mark.parametrize("choice", [epg.IIDNoise(stats.gumbel_r(2, 0.5)), family("entropy")])
@pytest.mark.parametrize("count", [2, 8])
def test_gumbel_noise_and_the_entropy_are_logit(choice, count):
    generator = np.random.default_rng(count)
    p = generator.normal(size=count)
    best = special.softmax(p / 0.5)
    assert_allclose(choice(p), best, atol=1e-9)
    for x in (generator.dirichlet(np.ones(count)), np.eye(count)[0]):
        expected = 0.5 * special.rel_entr(x, best).sum()
        assert epg.PBR(choice, count).storage(x, p) == pytest.approx(expected, abs=1e-8)


def test_storage_on_the_boundary_is_infinite_without_a_mean():
    storages = {
        name: epg.PBR(family(name), 2).storage([1, 0], [0, 0]) for name in [*SCALES, "barrier"]
    }
    assert storages["cauchy"] == storages["barrier"] == np.inf
    # E max(v1, v2) − E v1, for normal noise with a deviation of 0.5.
    assert storages["norm"] == pytest.approx(0.5 / np.sqrt(np.pi), abs=1e-8)


def test_logit_does_not_overflow():
    assert epg.Logit(1e-3)([1e6, -1e6, 1e6]).tolist() == [0.5, 0, 0.5]
    assert ct.linearize(epg.PBR(epg.Logit(1), 2), [0, 1], [-1e4, 0]).B.tolist() == [[0, 0], [0, 0]]


@pytest.mark.slow_after(3)
@pytest.mark.parametrize("count", [2, 3, 5, 6])
def test_probit_with_one_factor_against_a_single_integral(count):
    generator = np.random.default_rng(count)
    deviations, p = generator.uniform(0.4, 1.5, count), generator.normal(size=count)
    # A term a_i + a_j in the covariance cancels from every difference.
    common = generator.uniform(0, 0.05, count)
    choice = epg.Probit(np.diag(deviations**2) + common[:, None] + common + 1)

    def share(i):
        def density(v):
            below = np.delete(special.ndtr((p[i] + deviations[i] * v - p) / deviations), i)
            return stats.norm.pdf(v) * below.prod()

        return integrate.quad(density, -9, 9, epsabs=1e-12)[0]

    assert choice.accuracy == 1e-9
    assert_allclose(choice(p), [share(i) for i in range(count)], atol=1e-9)


def test_correlated_probit_against_sampling():
    generator = np.random.default_rng(0)
    factor, p = generator.normal(size=(5, 5)), generator.normal(size=5)
    winners = (p + generator.normal(size=(2_000_000, 5)) @ factor.T).argmax(axis=1)
    assert_allclose(
        epg.Probit(factor @ factor.T)(p), np.bincount(winners) / len(winners), atol=1e-3
    )


@pytest.mark.parametrize("p", [[0.3, 0, -0.4], [5, -20, 4], [-300, -400, 0]])
def test_perturbations_against_their_closed_forms(p):
    z = np.array(p) / 0.5
    nest = special.softmax([0.4 * special.logsumexp(z[:2] / 0.4), z[2]])
    assert_allclose(
        family("nested")(p), [*nest[0] * special.softmax(z[:2] / 0.4), nest[1]], atol=1e-12
    )
    gaps = max(p) - np.array(p)
    price = optimize.brentq(lambda v: np.sum(0.1 / (v + gaps)) - 1, 0.05, 1, xtol=1e-15)
    assert_allclose(family("barrier")(p), 0.1 / (price + gaps), rtol=1e-10)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: epg.Logit(0), ValueError, "mu = 0"),
        (lambda: epg.Logit(1)([1, np.nan]), ValueError, "payoffs = .* not finite"),
        (lambda: epg.IIDNoise(stats.uniform()), ValueError, "bounded support.*empty a strategy"),
        (lambda: epg.IIDNoise(stats.expon()), ValueError, "bounded support"),
        (lambda: epg.IIDNoise(stats.norm), TypeError, "frozen"),
        (lambda: epg.IIDNoise(stats.poisson(3)), TypeError, "continuous"),
        (lambda: epg.IIDNoise(stats.norm(scale=-1)), ValueError, "positive scale"),
        (lambda: epg.PBR(family("norm"), 51), ValueError, "at most 50"),
        (lambda: epg.Probit([[1, 2], [2, 1]]), ValueError, "semidefinite"),
        (lambda: epg.Probit([[1, 1], [1, 1]]), ValueError, "without noise"),
        (lambda: epg.Probit(np.eye(7)), ValueError, "2 to 6"),
        (lambda: epg.PBR(family("probit"), 2), ValueError, "for 3 strategies, not 2"),
        (lambda: epg.PBR(epg.Perturbation(lambda z: z @ z), 3), ValueError, "slope stays finite"),
        (lambda: epg.PBR(epg.Perturbation(lambda z: -entropy(z)), 3), ValueError, "convex"),
        (lambda: epg.Perturbation(lambda z: entropy(z) - 3 * z @ z)([0, 1]), ValueError, "convex"),
    ],
)
def test_inadmissible_families_are_refused(make, error, message):
    with pytest.raises(error, match=message):
        make()


@pytest.mark.parametrize(
    ("variable", "shares"),
    [
        (lambda: stats.Normal(sigma=0.5), stored.NOISE_SHARES["norm"]),
        (
            lambda: 0.5 * stats.make_distribution(stats.laplace)(),
            stored.NOISE_SHARES["laplace"],
        ),
    ],
)
def test_scipys_newer_random_variables(variable, shares):
    assert_allclose(epg.IIDNoise(variable())([0.3, 0, -0.4]), shares, atol=1e-8)
    with pytest.raises(ValueError, match="bounded support"):
        epg.IIDNoise(stats.Uniform(a=1, b=2))
