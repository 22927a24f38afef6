import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import epgcontrol as epg
from tests import cases
from tests.references import from_paper, stored


def test_the_printed_designs():
    modest = epg.optimal_design(cases.game(), epg.Logit(1), 0.15)
    assert round(modest.beta, 4) == from_paper(0.1691)
    assert round(modest.infectious, 3) == from_paper(0.019)
    assert modest.reward.round(3).tolist() == from_paper([0.287, 0])
    assert modest.shares.round(3).tolist() == from_paper([0.522, 0.478])
    assert round(cases.game().epidemic.endemic(modest.beta)[1], 3) == from_paper(0.389)

    generous = epg.optimal_design(cases.game(), epg.Logit(1), 1)
    assert round(generous.beta, 4) == from_paper(0.1598)
    assert round(generous.infectious, 4) == from_paper(0.0178)
    assert generous.reward.round(4).tolist() == from_paper([1.3248, 0])


@pytest.mark.parametrize(("mu", "budget"), stored.OPTIMAL_DESIGNS)
def test_two_strategies(mu, budget):
    beta = stored.OPTIMAL_DESIGNS[mu, budget]["beta"]
    reward = stored.OPTIMAL_DESIGNS[mu, budget]["reward"]
    design = epg.optimal_design(cases.game(), epg.Logit(mu), budget)
    assert_allclose([design.beta, *design.reward, design.spend], [beta, *reward, budget], rtol=1e-8)
    assert design.shares[0] == pytest.approx((0.19 - beta) / 0.04, rel=1e-7)
    assert design.is_global


@pytest.mark.parametrize("budget", stored.FOUR_STRATEGY_DESIGNS)
def test_four_strategies(budget):
    beta = stored.FOUR_STRATEGY_DESIGNS[budget]["beta"]
    reward = stored.FOUR_STRATEGY_DESIGNS[budget]["reward"]
    game = cases.four_strategies()

    def conditions(unknowns):
        """The optimality conditions, for rewards slope · max(hinge − β, 0)."""
        rate, slope, hinge = unknowns
        r = slope * np.maximum(hinge - game.betas, 0)
        I = (1 - 0.1 / rate) / 21
        x = special.softmax((r - [0.9 - 0.5 * I, 0.35 - 0.3 * I, 0.12 - 0.1 * I, 0]) / 0.1)
        return (
            x @ game.betas - rate,
            r @ x - budget,
            slope * x @ np.maximum(game.betas - hinge, 0) - 0.1,
        )

    slope = (reward[0] - reward[1]) / 0.015
    _, slope, hinge = optimize.fsolve(
        conditions, [beta, slope, 0.11 + reward[0] / slope], xtol=1e-12
    )
    exact = slope * np.maximum(hinge - game.betas, 0)
    design = epg.optimal_design(game, epg.Logit(0.1), budget)
    assert design.beta == pytest.approx(beta, rel=1e-9)
    assert_allclose(design.reward, exact, rtol=1e-8)
    # The optimum is so flat that the stored rewards, from SLSQP, are good to five digits only.
    assert_allclose(reward, exact, atol=5e-6)


def least_spend(betas, costs, mu, rate):
    """A lower bound on the logit spend at a rate, by weak duality.

    The spend is mu Σ x ln x + c'x + max_i(−mu ln x_i − c_i). For any weights w on the simplex the
    maximum is at least their mean, and the minimum over x that is left separates by strategy.
    """

    def bound(multipliers, weights):
        tilted = costs + multipliers[0] + multipliers[1] * (betas - rate) / np.ptp(betas)
        omega = special.wrightomega(np.log(weights + 1e-300) + 1 + tilted / mu)
        logs = np.where(
            omega > 1, np.log(weights + 1e-300) - np.log(omega + 1e-300), omega - 1 - tilted / mu
        )
        x = np.exp(logs)
        return np.sum(x * (mu * logs + tilted) - weights * (mu * logs + costs)) - multipliers[0]

    return bound


@pytest.mark.slow
@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from([3, 5, 8, 40]), st.sampled_from([1e-3, 0.02, 1]))
def test_the_optimum_is_global_by_weak_duality(seed, count, mu):
    generator = np.random.default_rng(seed)
    betas = np.sort(generator.uniform(0.11, 0.3, count))
    costs = np.r_[np.sort(generator.uniform(0.01, 1, count - 1))[::-1], 0]
    budget = generator.uniform(0.05, 0.8) * costs[0]
    design = epg.optimal_design(epg.Game(epg.SIS(0.1), betas, costs), epg.Logit(mu), budget)
    x = special.softmax((design.reward - costs) / mu)
    assert design.reward.min() == 0
    assert_allclose([x @ betas, x @ design.reward], [design.beta, budget], rtol=1e-8)

    # The design only suggests multipliers; any at all give a valid bound.
    paid = np.count_nonzero(design.reward)
    if paid > 1:
        slope = (design.reward[0] - design.reward[1]) / (betas[1] - betas[0])
    else:
        slope = (mu + design.reward[0] * x[1:].sum()) / (x @ (betas - betas[0]))
    hinge, rate = betas[0] + design.reward[0] / slope, design.beta - 1e-7
    weights = x * np.maximum(betas - hinge, 0)
    constant = slope * (rate - hinge) - mu + mu * special.logsumexp((design.reward - costs) / mu)
    bound = least_spend(betas, costs, mu, rate)(
        [constant, slope * np.ptp(betas)], weights / weights.sum()
    )
    assert bound > budget


def test_the_lowest_of_several_self_consistent_rates_is_found():
    # Care is cheap only when the disease is rare, so a low rate and a high one both hold.
    game = epg.Game(
        epg.SIS(0.1), [0.11, 0.3], lambda I: [0.02 + 3 * special.expit(60 * (I - 0.3)), 0]
    )
    design = epg.optimal_design(game, epg.Logit(0.02), 0.1)
    assert design.beta < 0.12


@pytest.mark.parametrize("rule", [epg.Logit(0.5), epg.Smith(2)])
def test_eradication_is_an_error_that_gives_the_spend(rule):
    game, share = epg.Game(epg.SIRS(0.1, 0.005), [0.05, 0.19], lambda I: [0.5 - 0.2 * I, 0]), 9 / 14
    needed = share * (0.5 + getattr(rule, "mu", 0) * special.logit(share))
    with pytest.raises(epg.EradicationError, match=f"spend of {needed:.6g}") as caught:
        epg.optimal_design(game, rule, 2)
    assert caught.value.spend == pytest.approx(needed, rel=1e-9)
    assert 0.1 < epg.optimal_design(game, rule, 0.9999 * needed).beta < 0.1 + 2e-5


@pytest.mark.parametrize("budget", [0, 0.05, 0.2, 0.45, 0.7])
def test_rules_without_noise_against_a_linear_program(budget):
    game, costs = cases.three_strategies(), np.array([0.5, 0.2, 0])
    program = optimize.linprog(game.betas, [costs], [budget], [[1, 1, 1]], [1])
    design = epg.optimal_design(game, epg.BNN(3), budget)
    assert_allclose([design.beta, *design.shares], [program.fun, *program.x], atol=1e-12)
    payoffs, used = design.reward - costs, design.shares > 0
    assert not payoffs[used].any()
    assert (payoffs[~used] < 0).all()


def test_a_wrong_answer_from_the_solver_is_not_passed_on(monkeypatch):
    monkeypatch.setattr("epgcontrol.design.targets.ordered.lowest_root", lambda *_: 0.16)
    with pytest.raises(epg.SolverError, match="failed its own check"):
        epg.optimal_design(cases.game(), epg.Logit(1), 0.15)


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="budget = -1"):
        epg.optimal_design(cases.game(), epg.Logit(1), -1)
    with pytest.raises(ValueError, match="strategies = 3"):
        epg.optimal_design(cases.game(), epg.Smith(3), 1)
    with pytest.raises(epg.NotApplicableError, match="replicator"):
        epg.optimal_design(cases.game(), epg.Replicator(2), 1)


def lowest_by_brute_force(care, mu, budget):
    """With two strategies a rate fixes the share, and so the least reward that holds it."""
    rates = np.linspace(0.15, 0.19, 2_000_001)[1:-1]
    careful = (0.19 - rates) / 0.04
    gap = care((1 - 0.1 / rates) / 21) + mu * np.log(careful / (1 - careful))
    return rates[np.argmax(np.where(gap > 0, gap * careful, -gap * (1 - careful)) <= budget)]


@pytest.mark.parametrize(
    ("care", "budget"),
    [
        (lambda I: np.interp(I, [0, 0.0175, 0.019, 1], [0.2, 0.2, 0.6, 0.6]), 0.2145),
        (lambda I: np.where(I > 0.0175, 0.6, 0.2), 0.2145),
        (lambda I: np.where(I > 0.0185, 0.1, 0.6), 0.2),
        (lambda I: np.where(I > 0.0205, 0.001, 0.6), 0.2),
        (lambda I: 0.6 - 0.5 * np.exp(-(((I - 0.018) / 1e-6) ** 2)), 0.2),
        (lambda I: 0.6 - 0.5 * (abs(I - 0.018) < 1e-6), 0.2),
        (lambda I: 0.4 + 0.2 * np.tanh((I - 0.0182) / 4e-4), 0.2187),
    ],
)
@pytest.mark.parametrize("mu", [0.05, 0])
def test_the_optimum_is_global_when_the_cost_steps_bends_or_dips(care, budget, mu):
    game = epg.Game(epg.SIRS(0.1, 0.005), cases.BETAS, lambda I: [care(I), 0])
    design = epg.optimal_design(game, epg.Logit(mu) if mu else epg.Smith(2), budget)
    assert design.is_global
    assert design.beta == pytest.approx(lowest_by_brute_force(care, mu, budget), abs=5e-8)
    assert design.spend <= budget * (1 + 1e-8)


def test_a_budget_that_makes_everybody_take_the_safest_strategy():
    game = cases.three_strategies()
    design = epg.optimal_design(game, epg.IIDNoise(stats.laplace(), 0.05), 3)
    assert design.beta == pytest.approx(game.betas[0], rel=1e-12)
    assert_allclose(design.reward, [3, 0, 0])
