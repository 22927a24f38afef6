import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import epgcontrol as epg
from tests import cases
from tests.references import stored

LOGIT, METHODS = epg.Logit(3), ["chebyshev", "likelihood", "sequential"]
# The paper's interval after 8000 answers.
PAPER_WIDTH = stored.SURVEY["upper"] - stored.SURVEY["lower"]


def interval(estimate):
    return [estimate.lower, estimate.upper]


def test_the_papers_survey():
    estimate = epg.estimate_mu(LOGIT, [2, 0], [7046, 954], "chebyshev")
    expected = [stored.SURVEY[name] for name in ("mu", "lower", "upper")]
    assert_allclose([estimate.mu, *interval(estimate)], expected, rtol=1e-8)
    scaled = epg.estimate_mu(LOGIT, [[30, 10]] * 2, [[7000, 900], [46, 54]], "chebyshev")
    assert_allclose(interval(scaled), 10 * np.array(interval(estimate)))


@pytest.mark.parametrize("counts", [(7046, 954), (12, 3)])
def test_likelihood_and_sequential_against_the_binomial(counts):
    def loss(mu):
        return -counts[0] * special.log_expit(2 / mu) - counts[1] * special.log_expit(-2 / mu)

    best = 2 / math.log(counts[0] / counts[1])

    def weighted(u):
        return math.exp(loss(best) - loss(2 * math.exp(-u))) * stats.logistic.pdf(u)

    peak = math.log(2 / best)
    mixture = integrate.quad(weighted, -40, 40, points=[peak - 0.2, peak, peak + 0.2], limit=200)[0]
    for method, drop in (
        ("likelihood", stats.chi2(1).ppf(0.95) / 2),
        ("sequential", math.log(20 / mixture)),
    ):
        estimate = epg.estimate_mu(LOGIT, [2, 0], counts, method)
        assert estimate.mu == pytest.approx(best, rel=1e-6)
        assert loss(estimate.lower) - loss(best) == pytest.approx(drop, rel=1e-5)
        if loss(math.inf) - loss(best) > drop:
            assert loss(estimate.upper) - loss(best) == pytest.approx(drop, rel=1e-5)
        else:
            assert estimate.upper == math.inf


def test_one_row_for_each_respondent_with_pandas():
    generator = np.random.default_rng(0)
    payoffs = pd.DataFrame(generator.normal(size=(3000, 3)), columns=["home", "mask", "none"])
    answers = (payoffs + generator.gumbel(0, 0.7, payoffs.shape)).idxmax(axis=1)
    counts = epg.count_answers(answers, payoffs.columns, per_respondent=True)
    values = payoffs.to_numpy()
    best = optimize.minimize_scalar(
        lambda mu: -(counts * special.log_softmax(values / mu, axis=1)).sum(), bounds=(0.1, 5)
    )
    estimate = epg.estimate_mu(LOGIT, payoffs, counts)
    assert estimate.mu == pytest.approx(best.x, rel=1e-4)
    assert estimate.fits
    shuffled = pd.get_dummies(answers)[["none", "home", "mask"]]
    assert epg.estimate_mu(LOGIT, payoffs, shuffled).mu == estimate.mu
    assert epg.count_answers([2, 0, 2], 4).tolist() == [1, 0, 2, 0]


@pytest.mark.parametrize(
    ("choice", "share"),
    [
        (epg.IIDNoise(stats.cauchy()), 0.5 + math.atan(2 / 0.8 / 2) / math.pi),
        (epg.Probit([[1, 0.5], [0.5, 2]]), special.ndtr(2 / 0.8 / math.sqrt(2))),
        (epg.Perturbation(lambda z: np.sum(z * np.log(z))), special.expit(2 / 0.8)),
    ],
)
@pytest.mark.parametrize("method", METHODS)
def test_other_families(choice, share, method):
    first = round(1e6 * share)
    estimate = epg.estimate_mu(choice, [2, 0], [first, 10**6 - first], method)
    assert estimate.mu == pytest.approx(0.8, rel=2e-5)
    assert 0.77 < estimate.lower < 0.8 < estimate.upper < 0.83


@pytest.mark.parametrize("method", METHODS)
def test_degenerate_polls_give_honest_intervals(method):
    unanimous, chance, tiny = (
        epg.estimate_mu(LOGIT, [2, 0], c, method) for c in ([500, 0], [250, 250], [1, 0])
    )
    assert unanimous.mu == unanimous.lower == 0 < unanimous.upper < 1.5
    assert 2 < chance.lower < chance.mu == chance.upper == math.inf
    assert interval(tiny) == [0, math.inf]
    assert unanimous.fits
    assert chance.fits


@pytest.mark.parametrize(
    ("payoffs", "counts"),
    [
        ([2, 0], [100, 400]),
        ([2, 1, 0], [600, 20, 380]),
        ([[1, 0], [4, 0]], [[950, 50], [700, 300]]),
    ],
)
def test_a_plain_misfit_is_flagged(payoffs, counts):
    estimate = epg.estimate_mu(LOGIT, payoffs, counts)
    assert not estimate.fits
    assert "POOR" in str(estimate)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_each_method_covers_the_truth(method):
    generator, payoffs, trials = np.random.default_rng(1), np.array([1.5, 0.5, 0]), 600
    polls = generator.multinomial(400, special.softmax(payoffs / 0.8), trials)
    estimates = [epg.estimate_mu(LOGIT, payoffs, counts, method, 0.9) for counts in polls]
    covered = sum(estimate.lower <= 0.8 <= estimate.upper for estimate in estimates)
    assert stats.binom.cdf(covered, trials, 0.9) > 0.01
    assert method != "likelihood" or stats.binom.sf(covered - 1, trials, 0.9) > 0.01
    assert sum(not estimate.fits for estimate in estimates) <= 2


@pytest.mark.slow
def test_only_the_sequential_interval_survives_being_watched():
    generator, trials = np.random.default_rng(2), 100
    ever_wrong, wrong_at_stop = {"likelihood": 0, "sequential": 0}, 0
    for _ in range(trials):
        totals = generator.multinomial(100, special.softmax([2, 0]), 15).cumsum(axis=0)
        for method in ever_wrong:
            looks = [epg.estimate_mu(LOGIT, [2, 0], counts, method, 0.8) for counts in totals]
            ever_wrong[method] += any(not look.lower <= 1 <= look.upper for look in looks)
        stop = next((look for look in looks if look.upper - look.lower < 0.35), looks[-1])
        wrong_at_stop += not stop.lower <= 1 <= stop.upper
    assert wrong_at_stop <= ever_wrong["sequential"] <= 0.2 * trials < ever_wrong["likelihood"] / 2


@pytest.mark.parametrize(
    ("method", "most"), [("chebyshev", 8010), ("likelihood", 1000), ("sequential", 3000)]
)
def test_respondents_for_the_papers_width(method, most):
    plan = epg.plan_poll(
        cases.game(), epg.Logit(1), 0.02, PAPER_WIDTH, payoffs=[2, 0], method=method
    )
    assert 0.6 * most < plan.respondents <= most
    assert_allclose(plan.reward, [2 + 0.2038 - 0.2 * 0.02, 0])
    first = round(plan.respondents * special.expit(2))
    estimate = epg.estimate_mu(LOGIT, plan.payoffs, [first, plan.respondents - first], method)
    assert estimate.upper - estimate.lower == pytest.approx(PAPER_WIDTH, rel=0.01)


def test_the_best_logit_gap_solves_g_tanh_half_g_equals_2():
    plan = epg.plan_poll(cases.game(), epg.Logit(0.5), 0.02, 0.1)
    gap = optimize.brentq(lambda g: g * math.tanh(g / 2) - 2, 1, 5)
    assert_allclose(plan.payoffs, [0.5 * gap, 0], rtol=0.04)
    information = gap**2 * special.expit(gap) * special.expit(-gap)
    assert plan.respondents == pytest.approx((2 * 1.96 / 0.1) ** 2 / information, rel=0.02)


@pytest.mark.parametrize(
    ("payoffs", "counts", "message"),
    [
        ([1, 1], [5, 5], "are equal"),
        ([2, 0], [5, -1], "negative entry, -1"),
        ([2, 0], [0.9, 0.1], "fractional"),
        ([2, 0], [5, None], "missing"),
        ([2, 0], pd.Series([5, pd.NA], dtype="Int64"), "missing"),
        ([2, 0], [0, 0], "no answers"),
        ([2, 0], [5, 5, 5], "shape"),
        ([[2, 0], [1, 0]], [5, 5], "shape"),
        ([0, 2], pd.Series([1, 1, 0]).value_counts(), "may not be the order"),
        ([0, 2], pd.Series(["b", "b", "a"]).value_counts(), "may not be the order"),
    ],
)
def test_bad_polls_are_refused(payoffs, counts, message):
    with pytest.raises(ValueError, match=message):
        epg.estimate_mu(LOGIT, payoffs, counts)


def test_bad_options_and_answers_are_refused():
    with pytest.raises(ValueError, match="did you mean 'chebyshev'"):
        epg.estimate_mu(LOGIT, [2, 0], [5, 1], "chebychev")
    with pytest.raises(ValueError, match="confidence = 95"):
        epg.estimate_mu(LOGIT, [2, 0], [5, 1], confidence=95)
    with pytest.raises(ValueError, match="nan at position 1"):
        epg.count_answers(pd.Series([0, None]), 2)


def test_labelled_rows_are_matched_by_label():
    payoffs = pd.DataFrame({"a": [0.5, 1, 2], "b": 0}, index=["Jan", "Feb", "Mar"])
    counts = pd.DataFrame({"a": [62, 73, 88], "b": [38, 27, 12]}, index=payoffs.index)

    def score(mu):
        """The likelihood is highest where the mean payoff of the answers is the expected one."""
        return payoffs["a"] @ (counts["a"] - 100 * special.expit(payoffs["a"] / mu))

    likeliest = pytest.approx(optimize.brentq(score, 0.5, 2), 1e-3)
    for rows in ([0, 1, 2], [1, 0, 2]):
        assert epg.estimate_mu(epg.Logit(1), payoffs, counts.iloc[rows]).mu == likeliest
    numbered = (table.reset_index(drop=True) for table in (payoffs, counts))
    assert epg.estimate_mu(epg.Logit(1), next(numbered), next(numbered)[::-1]).mu == likeliest
    with pytest.raises(ValueError, match="the same distinct labels"):
        epg.estimate_mu(epg.Logit(1), payoffs, counts.rename({"Mar": "Apr"}))


@pytest.mark.parametrize("absent", [-np.inf, -1e20, -1e9])
@pytest.mark.parametrize("method", ["likelihood", "sequential", "chebyshev"])
@pytest.mark.parametrize(
    "choice",
    [epg.Logit(1), epg.IIDNoise(stats.cauchy()), epg.Perturbation(lambda z: -np.log(z).sum())],
)
def test_an_option_that_was_not_on_offer_changes_nothing(choice, method, absent):
    payoffs, counts = [[1, 0, absent], [absent, 2, 0]], [[730, 270, 0], [0, 800, 200]]
    found = epg.estimate_mu(choice, payoffs, counts, method)
    plain = epg.estimate_mu(choice, [[1, 0], [2, 0]], [[730, 270], [800, 200]], method)
    assert [found.mu, found.lower, found.upper] == pytest.approx(
        [plain.mu, plain.lower, plain.upper], 1e-5
    )
    assert found.fits == plain.fits


def test_answers_for_what_was_not_on_offer_are_refused():
    with pytest.raises(ValueError, match="not on offer"):
        epg.estimate_mu(epg.Logit(1), [1, 0, -np.inf], [7, 3, 1])
