"""The design for groups and several inputs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import brentq, minimize_scalar
from scipy.special import expit, logit

import epgcontrol as epg
from tests import cases
from tests.references import stored


def test_two_age_groups():
    design = cases.ages_design()
    expected = stored.AGE_GROUP_DESIGN
    assert design.infectious == pytest.approx(expected["infectious"], abs=5e-9)
    assert_allclose(design.reward["young"], expected["young"], atol=6e-5)
    assert_allclose(design.reward["old"], expected["old"], atol=6e-5)
    assert_allclose(
        design.shares["old"], cases.CHOICES["old"](design.reward["old"] - [1.2, 0.3, 0])
    )
    assert design.spend == pytest.approx(0.4, rel=1e-7)
    assert not design.is_global
    assert "local" in str(design)


def test_vaccination():
    design = epg.optimal_design(cases.vaccination_game(), epg.Logit(0.3), 0.3)
    assert design.infectious == pytest.approx(stored.VACCINATION_DESIGN["infectious"], abs=5e-9)
    assert_allclose(design.reward, stored.VACCINATION_DESIGN["reward"], atol=6e-5)
    assert design.inputs["v"] == pytest.approx(0.003 * design.shares[[0, 2]].sum())


def test_weights_against_a_scan_over_the_split_of_the_budget():
    game = epg.Game(epg.SIS(0.1), [0.15, 0.3], [1, 0])
    groups = epg.Groups({"a": game, "b": game}, [0.6, 0.4], cases.CONTACTS)

    def harm(part):
        spends = [0.3 * part / 0.6, 0.3 * (1 - part) / 0.4]
        rewards = [brentq(lambda r, s=s: r * expit((r - 1) / 0.3) - s, 0, 9) for s in spends]
        B = 0.3 - 0.15 * expit((np.array(rewards) - 1) / 0.3)
        I = np.ones(2)
        for _ in range(300):
            I = 1 - 0.1 / (0.1 + B * (cases.MIXING @ I))
        return I @ [0.6, 0.4 * 5]

    best = minimize_scalar(harm, bounds=(0, 1), options={"xatol": 1e-8})
    design = epg.optimal_design(groups, epg.Logit(0.3), 0.3, weights={"b": 5, "a": 1})
    assert 0.6 * design.reward["a"] @ design.shares["a"] == pytest.approx(0.3 * best.x, rel=1e-4)
    with pytest.raises(ValueError, match="weighs groups"):
        epg.optimal_design(game, epg.Logit(1), 0.1, weights=[1])


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("seed", range(6))
def test_it_finds_the_papers_global_optimum_with_the_strategies_shuffled(seed):
    generator = np.random.default_rng(seed)
    count, mu = generator.integers(3, 8), 10 ** generator.uniform(-2, 0)
    betas = 0.11 + np.cumsum(generator.uniform(0.01, 0.05, count))
    cost, order = np.cumsum(generator.uniform(0.05, 0.5, count))[::-1], np.roll(range(count), 1)
    rule, sirs = epg.Smith(count) if seed == 0 else epg.Logit(mu), epg.SIRS(0.1, 0.005)
    ordered = epg.optimal_design(epg.Game(sirs, betas, cost), rule, 0.2)
    shuffled = epg.optimal_design(epg.Game(sirs, effects=betas[order], cost=cost[order]), rule, 0.2)
    assert shuffled.infectious == pytest.approx(ordered.infectious, rel=1e-7)
    assert_allclose(shuffled.shares, ordered.shares[order], atol=1e-4)


def test_eradication_is_told_with_the_spend_at_which_it_begins():
    game = epg.Game(cases.vaccination(), effects={"B": [0.3, 0.3], "v": [0.01, 0]}, cost=[1, 0])
    share = (0.3 * 7 - 1) / 250 / 0.01  # Vaccination alone then holds S at 1 / (7 B).
    needed = share * (1 + 0.3 * logit(share))
    with pytest.raises(epg.EradicationError) as caught:
        epg.optimal_design(game, epg.Logit(0.3), 1.001 * needed)
    assert caught.value.spend == pytest.approx(needed, rel=1e-6)
    assert 0 < epg.optimal_design(game, epg.Logit(0.3), 0.999 * needed).infectious < 2e-5
    with pytest.raises(epg.EradicationError, match="no reward at all"):
        epg.optimal_design(game, epg.Logit(100), 0)


def test_a_failure_is_not_called_eradication(monkeypatch):
    monkeypatch.setattr("epgcontrol.design.targets.state_programs._IPOPT_OPTIONS", {"max_iter": 1})
    with pytest.raises(epg.SolverError, match="does not mean that the disease can be eradicated"):
        epg.optimal_design(cases.vaccination_game(), epg.Logit(0.3), 0.3)


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("budget", [0, 0.4, 50])
def test_groups_with_and_without_noise_rest_at_their_design(budget):
    rules = {"young": epg.Smith(3), "old": epg.PBR(epg.IIDNoise(stats.norm(), 0.3), 3)}
    design = epg.optimal_design(cases.ages(), rules, budget)
    assert design.spend <= budget + 1e-7
    payoffs = design.reward["young"] - [2, 0.6, 0]
    assert ((payoffs > payoffs.max() - 1e-9) == (design.shares["young"] > 0)).all()
    assert_allclose(design.shares["old"], rules["old"].choice(design.reward["old"] - [1.2, 0.3, 0]))


def test_a_cost_that_rises_with_i_does_not_hide_the_careful_optimum():
    """With nearly everybody careful the cost is 0.5, which is affordable."""
    game = epg.Game(
        epg.SIRS(1 / 7, 1 / 250),
        effects=lambda x: 0.2 * x[0] + 0.36 * x[1],
        cost=lambda I: [1 + 0.5 * np.tanh((I - 0.012) / 0.001), 0],
    )
    all_careful = (1 - 1 / 7 / 0.2) / (1 + 250 / 7)
    assert epg.optimal_design(game, epg.Smith(2), 0.5).infectious == pytest.approx(
        all_careful, 2e-3
    )


def test_the_design_is_no_worse_than_paying_any_one_group():
    game = epg.Game(epg.SIRS(1 / 7, 1 / 250), [0.15, 0.36], [1, 0])
    five = cases.many_groups(5)
    groups = epg.Groups(dict.fromkeys(five.games, game), five.sizes, five.contacts)
    best = epg.optimal_design(groups, epg.Smith(2), 0.08).infectious
    mixing = five.contacts / np.abs(np.linalg.eigvals(five.contacts)).max()
    for paid in np.diag(0.08 / five.sizes):
        I = np.full(5, 0.02)
        for _ in range(500):
            force = (0.36 - 0.21 * paid) * (mixing @ I)
            I = force / (1 / 7 + (1 + 250 / 7) * force)
        assert best <= five.sizes @ I * (1 + 1e-6)
