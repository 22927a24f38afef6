"""Labelled pandas objects are matched by label, or refused: never read in the wrong order."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import epgcontrol as epg
from tests import cases
from tests.references import stored

BETAS = pd.Series({"mask": 0.15, "none": 0.19})


@pytest.mark.parametrize(
    "inputs",
    [
        pd.Series({"w[1]": 0, "w[0]": 1}),
        pd.DataFrame({"w[1]": [0, 0], "w[0]": [1, 1]}),
        pd.DataFrame({"w[1]": [0, 0], "w[0]": [1, 1]}).T,
    ],
)
def test_inputs(inputs):
    assert epg.simulate(cases.example(), [0, 1], inputs, cases.START).u.tolist() == [[1, 1], [0, 0]]


@pytest.mark.parametrize("shares", [{"x[1]": 0.2, "x[0]": 0.8}, {"none": 0.2, "mask": 0.8}])
@pytest.mark.parametrize("constant", [False, True])
def test_costs_rewards_and_shares(shares, constant):
    game = epg.Game(epg.SIS(0.1), BETAS, pd.Series({"none": 0, "mask": 2}))
    reward, start = pd.Series({"none": 0, "mask": 3}), {"I": 0.1, "x": pd.Series(shares)}
    law = (
        epg.ConstantReward(reward) if constant else epg.PassivityMechanism(game, 0.17, reward, 1, 1)
    )
    start |= {} if constant else {"q": 0}
    outputs = epg.simulate(cases.loop_with(law, setting=game), [0, 1], 0, start).outputs
    assert_allclose(outputs[["p[0]", "r[0]", "x[0]"]][:, 0], [1, 3, 0.8])


def test_labels_that_differ_are_refused():
    other = pd.Series({"none": 1, "Mask": 9})
    with pytest.raises(ValueError, match="cost is labelled"):
        epg.Game(epg.SIS(0.1), BETAS, other)
    with pytest.raises(ValueError, match="counts is labelled"):
        epg.estimate_mu(epg.Logit(1), BETAS, other)
    with pytest.raises(ValueError, match="unknown input 'none'"):
        epg.simulate(cases.example(), [0, 1], other, cases.START)


def test_polls_of_a_rollout_and_shares_of_a_sweep():
    game = epg.Game(epg.SIRS(0.1, 0.005), BETAS, [0.2, 0])
    loop = cases.loop_with(epg.PassivityMechanism(game, 0.17, [0.2, 0], 1, 3), setting=game)
    counts = pd.Series({"none": 954, "mask": 7046})
    for payoffs in ([2, 0], pd.Series({"none": 0, "mask": 2})):
        for answers in (pd.DataFrame([counts]), lambda day, shown: counts):
            run = epg.rollout(
                loop, [0, 40], cases.START, 1, 5, poll_payoffs=payoffs, answers=answers
            )
            assert run.events[1].mu == pytest.approx(stored.SURVEY["mu"], rel=1e-6)
    shares = [pd.Series({"none": 0.2, "mask": 0.8}), pd.Series({"x[1]": 0.2, "x[0]": 0.8})]
    swept = epg.sweep(loop, [0, 1], cases.START, {"x": shares}, trajectories="x[0]")
    assert_allclose(swept.trajectories["x[0]"][:, 0], 0.8)
