"""Designs for epidemics with a fold, and for groups whose costs step or whose flows bend."""

import numpy as np
import pytest
from scipy.integrate import odeint
from scipy.optimize import brentq, minimize_scalar
from scipy.special import expit, logit

import epgcontrol as epg
from tests import cases, folds

MU = 0.3
SIZES = np.array([0.6, 0.4])
# With two strategies, the spend that holds a share x of careful people at the cost c.
SPENDS = {"logit": lambda x, c: x * (c + MU * logit(x)), "Smith": lambda x, c: x * c}
RULES = {"logit": epg.Logit(MU), "Smith": epg.Smith(2)}


def game_in(form, epidemic, low, high, cost=lambda I: 1 + 0 * I):
    """One game, written so that it takes the scan along B, or the program for any game."""

    def costs(I):
        return [cost(I), 0]

    if form == "effects":
        return epg.Game(epidemic, effects=lambda x: low * x[0] + high * x[1], cost=costs)
    game = epg.Game(epidemic, [low, high], costs)
    if form == "like groups":
        return epg.Groups({"a": game, "b": game}, [1, 1], [[5, 5], [5, 5]])
    return game


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(
    ("name", "form"),
    [
        *((name, "betas") for name in folds.BACKWARD),
        ("reinfection", "effects"),
        ("capped treatment", "effects"),
    ],
)
def test_eradication_takes_the_spend_that_brings_b_to_the_fold(name, form, rule):
    model = folds.model(name)
    fold = model.fold()[0]
    low = 0.7 * fold
    high = 3 * model.invasion()
    game = game_in(form, model.epidemic, low, high)

    def spend(rate):
        return SPENDS[rule]((high - rate) / (high - low), 1)

    with pytest.raises(epg.EradicationError, match="below the fold") as caught:
        epg.optimal_design(game, RULES[rule], 1.001 * spend(fold))
    assert caught.value.spend == pytest.approx(spend(fold), rel=1e-6)

    # This budget would stop a small outbreak, and does not end an established one.
    rate = 0.95 * fold + 0.05 * model.invasion()
    design = epg.optimal_design(game, RULES[rule], spend(rate))
    assert design.beta == pytest.approx(rate, rel=1e-7)
    assert design.infectious == pytest.approx(model.highest_level(rate), rel=1e-5)
    assert not design.is_global
    assert "where it ends depends on the start" in design.note


@pytest.mark.parametrize("form", ["betas", "effects", "like groups"])
def test_no_budget_eradicates_if_the_lowest_beta_is_above_the_fold(form):
    model = folds.model("reinfection")
    curve = epg.budget_curve(game_in(form, model.epidemic, 0.138, 0.4), epg.Smith(2), [0.5, 50])
    levels = [design.infectious for design in curve.designs]
    assert levels[1] == pytest.approx(model.highest_level(0.138), rel=1e-5)
    assert levels[0] <= model.highest_level(0.269) * (1 + 1e-7)
    assert "backward bifurcation" in curve.designs[0].note


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("form", ["betas", "effects"])
@pytest.mark.parametrize("slope", [-0.9, 5])
def test_eradication_must_pay_the_costs_on_both_sides_of_the_fold(form, slope):
    model = folds.model("reinfection")
    fold, level = model.fold()
    game = game_in(form, model.epidemic, 0.1, 0.4, lambda I: 1 + slope * np.tanh(10 * I) / 5)
    careful = (0.4 - fold) / 0.3
    spends = [SPENDS["logit"](careful, 1 + slope * np.tanh(10 * I) / 5) for I in (0, level)]
    with pytest.raises(epg.EradicationError) as caught:
        epg.optimal_design(game, epg.Logit(MU), 5)
    assert caught.value.spend == pytest.approx(max(spends), rel=1e-5)
    design = epg.optimal_design(game, epg.Logit(MU), np.mean(spends))
    assert design.infectious > 0.999 * level
    assert design.spend <= np.mean(spends) * (1 + 1e-7)


def test_the_spend_that_is_named_ends_the_disease_and_a_little_less_does_not():
    game = game_in("betas", folds.model("reinfection").epidemic, 0.1, 0.4)
    with pytest.raises(epg.EradicationError) as caught:
        epg.optimal_design(game, epg.Logit(MU), 5)

    def final_level(spend):
        reward = brentq(lambda r: r * expit((r - 1) / MU) - spend, 0, 9)
        B = 0.4 - 0.3 * expit((reward - 1) / MU)

        def field(y, t):
            I, R = y
            return [B * (1 - I + 0.2 * R) * I - I / 7, I / 7 - R / 250 - 1.2 * B * R * I]

        return odeint(field, [0.5, 0.4], [0, 5e4], mxstep=10**5)[-1, 0]

    assert final_level(1.005 * caught.value.spend) < 1e-6
    assert final_level(0.995 * caught.value.spend) > 0.04


def test_a_safe_design_knows_the_fold():
    model = folds.model("reinfection")
    game = game_in("betas", model.epidemic, 0.1, 0.4)
    needed = SPENDS["logit"]((0.4 - model.fold()[0]) / 0.3, 1)
    with pytest.raises(epg.EradicationError, match="below the fold") as caught:
        epg.safe_design(game, epg.Logit(1), 1.001 * needed, MU)
    assert caught.value.spend == pytest.approx(needed, rel=1e-6)
    design = epg.safe_design(game, epg.Logit(1), 0.99 * needed, MU)
    assert design.infectious == pytest.approx(model.highest_level(design.beta))
    assert "second state of rest" in design.note


def test_a_step_in_the_cost_is_found_on_a_branch_that_ends_in_a_fold():
    """Care costs half as much above I = 0.3, and the budget pays for that side of the step only."""
    model = folds.model("reinfection")
    game = game_in("betas", model.epidemic, 0.1, 0.4, lambda I: np.where(I > 0.3, 0.5, 1))
    design = epg.optimal_design(game, epg.Smith(2), 0.5)
    assert design.beta == pytest.approx(model.rate_for(0.3), rel=1e-8)
    assert design.spend == pytest.approx(0.5 * (0.4 - design.beta) / 0.3)


def two_groups(model, low, cost, contacts):
    """Care costs the second group 0.7 times as much."""
    first = epg.Game(model.epidemic, [low, 0.4], lambda I: [cost(I), 0])
    second = epg.Game(model.epidemic, [low, 0.4], lambda I: [0.7 * cost(I), 0])
    return epg.Groups({"a": first, "b": second}, SIZES, contacts)


def careful_shares_for(model, levels, low, contacts):
    """The shares that hold rows of levels at rest, from the force of infection that each needs."""
    mixing = np.array(contacts) / np.abs(np.linalg.eigvals(contacts)).max()
    forces = np.zeros_like(levels)
    for halving in range(50):
        forces += np.where(model.net(levels, forces + 0.5**halving) < 0, 0.5**halving, 0)
    return (0.4 - forces / (levels @ mixing.T)) / (0.4 - low)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "cost", "rule", "budget"),
    [
        ("plain", lambda I: np.where(I > 0.012, 0.5, 1), "logit", 0.4),
        pytest.param(
            "plain",
            lambda I: 1 - 0.3 * (I > 0.01) - 0.3 * (I > 0.013),
            "Smith",
            0.3,
            marks=pytest.mark.slow,
        ),
        ("surge treatment", lambda I: 1 + 0 * I, "logit", 0.3),
    ],
    ids=["a step down", "two steps down", "a kinked flow"],
)
def test_groups_do_as_well_as_a_fine_scan_over_their_levels(name, cost, rule, budget):
    model = folds.model(name)
    design = epg.optimal_design(two_groups(model, 0.2, cost, cases.CONTACTS), RULES[rule], budget)
    axis = np.linspace(0.008, 0.017, 361) + 1e-9
    levels = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    shares = careful_shares_for(model, levels, 0.2, cases.CONTACTS)
    possible = ((shares > 0) & (shares < 1)).all(axis=1)
    levels = levels[possible]
    spends = SPENDS[rule](shares[possible], cost(levels) * [1, 0.7])
    affordable = (spends >= 0).all(axis=1) & (spends @ SIZES <= budget)
    best = (levels[affordable] @ SIZES).min()
    assert 0.998 * best < design.infectious <= best * (1 + 1e-6)
    assert design.spend <= budget * (1 + 1e-7)


@pytest.mark.slow_after(1)
def test_unlike_groups_are_eradicated_at_the_cheapest_point_of_their_fold():
    """For given shares of the first group, the second needs the most that any state calls for."""
    model = folds.model("reinfection")
    mixing = np.array(cases.CONTACTS) / np.abs(np.linalg.eigvals(cases.CONTACTS)).max()

    def spend(first_share):
        def second_share(first_level):
            force = model.rate_for(first_level) * first_level
            met = force / (0.4 - 0.3 * first_share)
            second_level = (met - mixing[0, 0] * first_level) / mixing[0, 1]
            levels = np.array([first_level, second_level])
            rate = model.rate_for(second_level) * second_level / (mixing[1] @ levels)
            return (0.4 - rate) / 0.3

        most = -minimize_scalar(lambda I: -second_share(I), bounds=(0.02, 0.08)).fun
        return SIZES @ SPENDS["logit"](np.array([first_share, most]), np.array([1, 0.7]))

    cheapest = minimize_scalar(spend, bounds=(0.87, 0.92)).fun
    groups = two_groups(model, 0.1, lambda I: 1 + 0 * I, cases.CONTACTS)
    with pytest.raises(epg.EradicationError, match="every group's B") as caught:
        epg.optimal_design(groups, epg.Logit(MU), 5)
    assert caught.value.spend == pytest.approx(cheapest, rel=1e-6)
    assert epg.optimal_design(groups, epg.Logit(MU), 0.999 * cheapest).infectious > 0.04


@pytest.mark.slow
def test_groups_that_hardly_meet_must_each_pass_their_own_fold():
    model = folds.model("reinfection")
    groups = two_groups(model, 0.1, lambda I: 1 + 0 * I, [[10, 1e-5], [1e-5, 10]])
    careful = (0.4 - model.fold()[0]) / 0.3
    with pytest.raises(epg.EradicationError) as caught:
        epg.optimal_design(groups, epg.Logit(MU), 5)
    expected = SIZES @ SPENDS["logit"](careful, np.array([1, 0.7]))
    assert caught.value.spend == pytest.approx(expected, rel=1e-3)
