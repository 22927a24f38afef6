"""The states of rest of epidemics with a fold, and what results say of them."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import odeint

import epgcontrol as epg
from tests import cases, folds


def printed_fold():
    """Return the words in which a result names the fold of the epidemic with reinfection."""
    B, _ = folds.model("reinfection").fold()
    return f"fold at {B:.6f}"


@pytest.mark.parametrize("name", folds.BACKWARD)
def test_the_threshold_is_the_fold(name):
    model = folds.model(name)
    rate, level = model.fold()
    assert model.epidemic.threshold == pytest.approx(rate, rel=1e-9)
    assert model.epidemic.endemic(rate * (1 + 1e-9))[0] == pytest.approx(level, rel=1e-3)
    with pytest.raises(ValueError, match="no endemic point"):
        model.epidemic.endemic(rate * (1 - 1e-9))


@pytest.mark.parametrize("name", folds.BACKWARD | folds.OTHERS)
def test_the_endemic_point_is_the_highest_rest_at_every_rate(name):
    model = folds.model(name)
    rates = np.geomspace(0.02, 3, 150)
    expected = [model.highest_level(rate) for rate in rates]
    assert_allclose(model.epidemic.levels_at(rates)[:, 0], expected, rtol=1e-8)


def test_many_rates_at_once_do_not_stay_on_the_lower_branch_of_their_mean():
    model = folds.model("two endemic levels")
    rates = np.append(np.full(40, 1.3), np.linspace(1.3, 2.3, 21))
    expected = [model.highest_level(rate) for rate in rates]
    assert_allclose(model.epidemic.levels_at(rates)[:, 0], expected, rtol=1e-8)


@pytest.mark.parametrize("contacts", [cases.CONTACTS, [[9.03, 0.03], [0.86, 9.06]]])
@pytest.mark.parametrize("name", ["reinfection", "capped treatment"])
def test_groups_rest_where_a_descent_from_full_infection_ends(name, contacts):
    """Each group's I rises with its force of infection, so that iteration falls to the highest."""
    model = folds.model(name)
    game = epg.Game(model.epidemic, [0.1, 0.4], [1, 0])
    groups = epg.Groups({"a": game, "b": game}, [0.6, 0.4], contacts)
    mixing = np.array(contacts) / np.abs(np.linalg.eigvals(contacts)).max()
    rates = model.fold()[0] * np.random.default_rng(0).uniform(0.7, 1.3, (40, 2))
    forces = np.append(0, np.geomspace(1e-9, 1, 4000))
    resting = np.zeros_like(forces)
    for halving in range(1, 50):
        resting += np.where(model.net(resting + 0.5**halving, forces) > 0, 0.5**halving, 0)
    levels = np.ones_like(rates)
    for _ in range(3000):
        levels = np.interp(rates * (levels @ mixing.T), forces, resting)
    assert 5 < (levels.max(axis=1) > 1e-3).sum() < 35
    assert_allclose(groups.epidemic.levels_at(rates), levels, rtol=2e-3, atol=1e-8)


@pytest.mark.parametrize("name", folds.BACKWARD)
def test_the_note_gives_the_range_with_two_states_of_rest(name):
    model = folds.model(name)
    invasion = model.invasion()
    game = epg.Game(model.epidemic, [1.4 * invasion, 2.8 * invasion], [1, 0])
    design = epg.optimal_design(game, epg.Logit(0.3), 0.3)
    ends = re.search(r"from the fold at ([\d.]+) to ([\d.]+),", design.note).groups()
    assert_allclose(np.array(ends, dtype=float), [model.fold()[0], invasion], rtol=1e-5)
    assert "Eradication then needs B below the fold" in " ".join(str(design).split())
    assert design.is_global


@pytest.mark.parametrize("game", [cases.game, cases.vaccination_game, cases.ages])
def test_an_epidemic_without_a_fold_gets_no_note(game):
    assert game().second_rest(game().riskiest_shares) == ""


def loop_on(betas, law):
    game = epg.Game(folds.model("reinfection").epidemic, betas, [1, 0])
    return cases.loop_with(law(game), epg.PBR(epg.Logit(0.3), 2), game)


LAWS = {
    "PI": lambda game: epg.PIMechanism(game, 0.3, [1, 0], kp=5, ki=0.02),
    "passivity": lambda game: epg.PassivityMechanism(game, 0.3, [1, 0], kappa=1, upsilon=3),
}


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("law", LAWS)
def test_a_fold_that_no_strategy_reaches_blocks_nothing(law):
    loop = loop_on([0.2, 0.4], LAWS[law])
    point = epg.equilibrium(loop)
    assert point.states["I"] == pytest.approx(folds.model("reinfection").highest_level(0.3))
    stability = epg.check_stability(loop)
    assert stability.holds
    assert "backward bifurcation" in repr(point)
    assert "backward bifurcation" in " ".join(str(stability).split())
    start = {"I": 0.1, "R": 0.8, "q": 0, "x": [0.5, 0.5]}
    peak = epg.simulate(loop, cases.days(3000, 5), 0, start).outputs["I"].max()
    assert peak <= epg.peak_bound(loop, start, refine=True).value <= 1.002 * peak


def test_between_fold_and_invasion_the_start_decides():
    """The reward holds half of the people on each strategy, and so B = 0.138."""
    model = folds.model("reinfection")
    loop = loop_on([0.13, 0.146], lambda game: epg.ConstantReward([1, 0]))
    upper = epg.equilibrium(loop)
    assert upper.states["I"] == pytest.approx(model.highest_level(0.138))
    assert "At B = 0.138 the epidemic has a second state of rest, without the disease" in repr(
        upper
    )
    middle = epg.equilibrium(loop, guess={"I": 0.005}).states["I"]
    assert middle < 0.02
    assert model.rate_for(middle) == pytest.approx(0.138)
    assert not epg.check_stability(loop, guess={"I": 0.005}).holds
    small = {"I": 1e-3, "R": 0, "x": [0.5, 0.5]}
    assert epg.peak_bound(loop, small, refine=True).value == pytest.approx(1e-3, rel=2e-3)


def test_the_note_is_about_the_true_epidemic():
    flows = cases.sirs_flows() | {("R", "I"): lambda y, B, params: params["k"] * B * y[0] * y[1]}
    game = epg.Game(epg.Epidemic(flows, states=["I", "R"], params={"k": 0}), [0.2, 0.4], [1, 0])
    loop = cases.loop_with(epg.ConstantReward([1, 0]), setting=game)
    assert "fold" not in repr(epg.equilibrium(loop))
    assert printed_fold() in repr(epg.equilibrium(loop, {"k": 1.2}))


def test_a_lower_endemic_level_is_named_and_is_an_equilibrium():
    model = folds.model("two endemic levels")
    game = epg.Game(model.epidemic, [1.7, 1.8], [1, 0])
    loop = cases.loop_with(epg.ConstantReward([1, 0]), setting=game)
    lower = (1 - (folds.RECOVERY + 0.5) / 1.75) / (1 + (folds.RECOVERY + 0.5) / folds.WANING)
    assert f"second state of rest, with I = {lower:.6g}" in repr(epg.equilibrium(loop))
    assert epg.equilibrium(loop, guess={"I": 0.002}).states["I"] == pytest.approx(lower)


def test_no_storage_is_claimed_where_the_disease_can_also_stay_away():
    """Here dI/dt = (B (1 − I) (1 + 3 I) − 0.1) I, whose fold is at 0.075 and invasion at 0.1."""

    def endemic(B):
        return (1 + np.sqrt(4 - 0.3 / B)) / 3

    def storage(y, B):
        return y[0] - endemic(B) - endemic(B) * np.log(y[0] / endemic(B))

    def dynamics(y, B):
        return (B * (1 - y) * (1 + 3 * y) - 0.1) * y

    assert odeint(lambda y, t: dynamics(y, 0.09), 0.01, [0, 2000])[-1] < 1e-6
    game = epg.Game(epg.Epidemic(dynamics, endemic, ["I"], storage), [0.08, 0.2], [1, 0])
    loop = cases.loop_with(epg.PassivityMechanism(game, 0.15, [1, 0], 1, 3), setting=game)
    with pytest.raises(epg.NotApplicableError, match=r"only for shares with B in \[0.1"):
        epg.peak_bound(loop, {"I": 0.01, "q": 0, "x": [0.9, 0.1]})
    assert "one state of rest" in epg.peak_bound(loop, level=0.015).reason
    assert epg.peak_bound(loop, level=0.005).reason == ""


def test_the_report_has_a_row_for_the_second_state_of_rest():
    report = epg.analyze(loop_on([0.2, 0.4], lambda game: epg.ConstantReward([1, 0])))
    rows = dict(report.printed_rows())
    assert printed_fold() in rows["second state of rest"]
    assert rows["which equilibrium"] == ""
