import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import epgcontrol as epg
from tests import cases
from tests.references import stored

NAMES, SIRS = ("home", "mask", "none"), epg.SIRS(0.1, 0.005)
BETAS, COSTS = {"home": 0.12, "mask": 0.15, "none": 0.19}, {"none": 0, "home": 0.5, "mask": 0.2}


@pytest.mark.parametrize(
    ("betas", "cost", "names"),
    [
        ([0.12, 0.15, 0.19], [0.5, 0.2, 0], NAMES),
        (BETAS, COSTS, None),
        (pd.Series(BETAS), lambda I: COSTS, None),
        (BETAS, lambda I: pd.Series({name: cost + 0 * I for name, cost in COSTS.items()}), None),
        (dict(reversed(BETAS.items())), pd.Series(COSTS), np.array(NAMES)),
    ],
)
def test_every_way_of_naming(betas, cost, names):
    game = pickle.loads(pickle.dumps(epg.Game(SIRS, betas, cost, names=names)))
    assert game.names == NAMES
    assert (game.betas.tolist(), game.relative_cost(0.1).tolist()) == (
        [0.12, 0.15, 0.19],
        [0.5, 0.2, 0],
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"names": ["a", "b"]}, "must name each of 3"),
        ({"names": ["a", "a", "b"]}, "distinct strings"),
        ({"betas": BETAS, "cost": {"home": 1, "masks": 0.5, "none": 0}}, "give it the labels"),
        ({"params": {"price": 1}}, r"write cost\(I, params\)"),
        ({"cost": lambda I, k: [2, 1, 0], "params": {"waning_rate": 1}}, "rename yours"),
    ],
)
def test_bad_names_and_params_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        epg.Game(SIRS, **{"betas": [0.12, 0.15, 0.19], "cost": [0.5, 0.2, 0], **arguments})


@pytest.mark.slow
def test_names_show_in_results_and_plots_and_signal_labels_stay():
    game, choice = epg.Game(SIRS, BETAS, COSTS), epg.Logit(0.2)
    loop, design = cases.designed(game, epg.PBR(choice, 3), 0.2)
    start = {"I": 0.016, "R": 0.32, "q": 0, "x": {"none": 0.7, "home": 0.1, "mask": 0.2}}
    response = epg.simulate(loop, cases.days(50), 0, start)
    assert response.outputs["x"][:, 0].tolist() == [0.1, 0.2, 0.7]
    assert loop.state_labels[-1] == "x[2]"
    assert design.reward["mask"] == design.reward[1]
    results = [
        game,
        design,
        pickle.loads(pickle.dumps(design)),
        loop.syslist[0].mechanism,
        epg.safe_design(game, choice, 0.5, 0.2),
        epg.budget_curve(game, epg.Smith(3), [0.1]),
        epg.equilibrium(loop),
        epg.analyze(loop),
        epg.check_lyapunov(loop, {"recovery_rate": 0.11}),
        epg.check_passivity(loop.syslist[0], {"recovery_rate": 0.11}),
        epg.revise(loop, design),
        epg.tune(loop, start, vary="q", horizon=500),
        epg.plan_poll(game, choice, 0.02, 0.5),
        epg.simulate_revisions(loop, [0, 9], start, {5: design}),
        epg.sweep(loop, [0, 9], start, {"r_bar": [COSTS]}),
    ]
    assert [type(result).__name__ for result in results if "mask:" not in str(result)] == []
    legend = response.plot().axes[1, 0].get_legend()
    assert tuple(text.get_text() for text in legend.get_texts()) == NAMES
    assert tuple(text.get_text() for text in response.plot_triangle().axes[0, 0].texts) == NAMES
    bands = epg.simulate_agents(loop, [0, 2], start, 1000, 3).plot("x[1]")
    assert bands.axes[0, 0].get_ylabel() == "Share of mask"


def test_a_reward_by_name_may_come_in_any_order():
    block = epg.EPG(epg.Game(SIRS, BETAS, COSTS), epg.ConstantReward(COSTS))
    assert block.params["r_bar"].tolist() == [0.5, 0.2, 0]


def test_a_costs_params_change_the_truth_and_not_the_planners_model():
    game = epg.Game(
        SIRS, cases.BETAS, lambda I, k: [k["price"] - 0.2 * I, 0], params={"price": 0.2038}
    )
    loop, design = cases.designed(game, epg.PBR(epg.Logit(1), 2), 0.15)
    assert design.beta == pytest.approx(cases.BETA_STAR)
    assert epg.peak_bound(loop, level=1e-4).basis == "theorem"
    # The law makes up for a dearer first strategy by the tilt q (0.15 − 0.19).
    dearer = epg.analyze(loop, cases.START, {"price": 0.3038})
    assert dearer.equilibrium.states["q"] == pytest.approx(-0.1 / 0.04, rel=1e-6)
    assert "price is 0.3038, not 0.2038" in dearer.mismatch
    with pytest.raises(ValueError, match="strictly decreasing"):
        epg.simulate(loop, [0, 1], 0, cases.START, {"price": 0.1})


def test_a_built_in_epidemic_can_be_reused_inside_traced_code():
    game = cases.game()

    def storage(y, x, q):
        return SIRS.storage(y, B := game.betas @ x) + 4.5 * (B - cases.BETA_STAR) ** 2

    def reward(y, x, q):
        at_target = game.relative_cost(SIRS.endemic(cases.BETA_STAR)[0])
        return q * game.betas + cases.R_STAR + game.relative_cost(y[0]) - at_target

    loop = cases.loop_with(cases.typed_in(reward=reward, storage=storage))
    assert epg.lyapunov(loop, cases.START) == pytest.approx(stored.V_AT_START[1])
    assert epg.check_lyapunov(loop)

    def slower(k):
        return {"waning_rate": k["waning"]}

    wrapped = epg.Epidemic(
        lambda y, B, k: SIRS.dynamics(y, B, params=slower(k)),
        lambda B, k: SIRS.endemic(B, params=slower(k)),
        SIRS.states,
        lambda y, B, k: SIRS.storage(y, B, params=slower(k)),
        params={"waning": 0.025},
    )
    assert wrapped.threshold == pytest.approx(0.1)
    assert_allclose(wrapped.endemic(0.2), [0.1, 0.4])
    assert_allclose(wrapped.dynamics({"R": 0.4, "I": 0.2}, 0.2), [-0.004, 0.01])
    with pytest.raises(ValueError, match="no finite value"):
        SIRS.storage([-0.1, 0.3], 0.2)


BACKWARDS = pd.Series({"none": 0, "mask": 0.1, "home": 0.3})


def test_a_series_in_another_order_is_matched_in_users_code_and_parameters():
    def paid(law, **params):
        block = epg.EPG(epg.Game(SIRS, BETAS, COSTS), law)
        return block.output(0, [0.02, 0.3], [1, 0, 0], params)[3:6].tolist()

    def paying(default):
        return epg.CustomMechanism(None, lambda y, x, q, k: k["pay"], 0, params={"pay": default})

    assert paid(epg.CustomMechanism(None, lambda y, x, q: BACKWARDS, 0)) == [0.3, 0.1, 0]
    assert paid(paying(BACKWARDS)) == paid(paying([0, 0, 0]), pay=BACKWARDS) == [0.3, 0.1, 0]
    taxed = epg.Game(SIRS, BETAS, lambda I, k: k["tax"] + [2, 1, 0], params={"tax": BACKWARDS})
    assert taxed.relative_cost(0).tolist() == [2.3, 1.1, 0]


def test_a_planner_with_the_strategies_in_another_order_is_refused():
    unnamed = epg.Game(SIRS, [0.13, 0.16, 0.19], [2, 1, 0])
    with pytest.raises(ValueError, match="same order"):
        epg.EPG(epg.Game(SIRS, BETAS, COSTS), epg.PIMechanism(unnamed, 0.17, BACKWARDS, 1, 1))


def test_a_rules_payoffs_go_by_the_labels_of_its_shares():
    rule, shares = epg.Smith(2), pd.Series({"mask": 0.9, "none": 0.1})
    payoffs = pd.Series({"none": 0, "mask": 1})
    assert rule.storage({"x": shares}, payoffs) == pytest.approx(0.1 / 2)
    assert epg.passivity_index(rule, {"x": shares}, payoffs) == pytest.approx(1 / (2 * 0.1))
