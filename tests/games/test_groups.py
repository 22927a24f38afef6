"""Groups, several inputs, and effects that are functions."""

import pickle

import control as ct
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import odeint
from scipy.special import softmax

import epgcontrol as epg
from tests import cases

NAMES = ["young", "old"]


def test_a_run_follows_the_equations_typed_in():
    """The groups differ in everything, the old can be vaccinated, and nobody old starts ill."""
    young = epg.Game(epg.SIRS(0.2, 0.01), [0.3, 0.4, 0.5], lambda I: [2 - I, 0.5, 0])
    old = epg.Game(cases.vaccination(), effects={"v": [0, 0.004], "B": [0.3, 0.25]}, cost=[0, 1])
    groups = epg.Groups({"young": young, "old": old}, [300, 100], cases.CONTACTS)
    law = epg.ConstantReward({"old": [0, 0.8], "young": [1, 0.5, 0]})
    loop = epg.closed_loop(
        epg.EPG(groups, law), {"old": epg.Smith(2), "young": epg.PBR(epg.Logit(0.5), 3, 2)}
    )

    def field(z, t):
        I, R, x, w = z[[0, 2]], z[[1, 3]], z[4:7], z[7:]
        S, B = 1 - I - R, np.array([x @ [0.3, 0.4, 0.5], w @ [0.3, 0.25]])
        of_i = B * S * (cases.MIXING @ I) - [0.2, 1 / 7] * I
        of_r = [0.2, 1 / 7] * I - [0.01, 1 / 250] * R + [0, 0.004 * w[1] * S[1]]
        of_x = 2 * (softmax(np.array([I[0] - 1, 0, 0]) / 0.5) - x)
        return np.r_[np.c_[of_i, of_r].ravel(), of_x, 0.2 * w[1], -0.2 * w[1]]

    start = {
        "I": {"young": 1e-3, "old": 0},
        "R": 0.1,
        "x_young": [0, 0, 1],
        "old": {"x": [0.5, 0.5]},
    }
    response = epg.simulate(loop, days := cases.days(300), 0, start)
    expected = odeint(field, [1e-3, 0.1, 0, 0.1, 0, 0, 1, 0.5, 0.5], days, rtol=1e-12, atol=1e-15)
    assert_allclose(response.x.T, expected, atol=1e-6)
    assert_allclose(response.outputs["I"], expected[:, [0, 2]] @ [0.75, 0.25], atol=1e-7)
    spends = expected[:, 4:7] @ [1, 0.5, 0], 0.8 * expected[:, 8]
    assert_allclose(response.outputs["spend_old"], spends[1], atol=1e-6)
    assert_allclose(response.outputs["spend"], 0.75 * spends[0] + 0.25 * spends[1], atol=1e-6)
    # Whoever falls ill is still ill at the end, or has recovered.
    recovered = np.trapezoid(expected[:, [0, 2]] @ [0.75 * 0.2, 0.25 / 7], days)
    ill = response.outputs["I"][-1] - response.outputs["I"][0]
    assert response.totals["infections"] == pytest.approx(recovered + ill, rel=1e-4)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    "epidemic", [epg.SIRS(0.1, 0.01), epg.SEIRS(0.1, 0.3, 0.01), epg.SEIR(0.1, 0.3, 0.01)]
)
def test_like_groups_are_one_population(epidemic):
    game = epg.Game(epidemic, [0.15, 0.2, 0.3], lambda I: [1 - I / 2, 0.3, 0])
    groups = epg.Groups(dict.fromkeys("abc", game), [5, 3, 2], [[5, 3, 2]] * 3)
    one, three = (epg.optimal_design(each, epg.Logit(0.3), 0.2) for each in (game, groups))
    assert three.infectious == pytest.approx(one.infectious, rel=1e-8)
    assert_allclose(three.reward["b"], one.reward, atol=1e-5)
    start = {**dict(zip(epidemic.states, epidemic.endemic(0.25), strict=True)), "x": [1, 0, 0]}
    runs = [
        epg.simulate(
            epg.closed_loop(
                epg.EPG(each, epg.ConstantReward(one.reward)), epg.PBR(epg.Logit(0.3), 3)
            ),
            cases.days(300),
            0,
            start,
        )
        for each in (game, groups)
    ]
    for signal in ("I", "spend"):
        assert_allclose(runs[1].outputs[signal], runs[0].outputs[signal], rtol=1e-5)


@pytest.mark.parametrize(
    "contacts",
    [
        pd.DataFrame(cases.CONTACTS, NAMES, NAMES).iloc[::-1],
        pd.DataFrame(cases.CONTACTS, NAMES, NAMES).iloc[:, ::-1],
        pd.DataFrame(cases.CONTACTS),
        pd.DataFrame([[4, 4.5], [3, 9]], columns=NAMES[::-1]),
        {"old": {"old": 4, "young": 4.5}, "young": {"young": 9, "old": 3}},
        {"old": [4.5, 4], "young": [9, 3]},
    ],
)
def test_labelled_matrices_are_matched_by_label(contacts):
    groups = epg.Groups(cases.age_games(), pd.Series({"old": 40, "young": 60}), contacts)
    assert groups.contacts.tolist() == cases.CONTACTS
    assert groups.sizes.tolist() == [0.6, 0.4]


def grouped(epidemic):
    game = epg.Game(epidemic, [0.2, 0.3], [1, 0])
    return epg.Groups(dict.fromkeys(NAMES, game), [1, 1], cases.CONTACTS)


SATURATING = {**cases.sirs_flows(), (None, "I"): lambda y, B: cases.infection(0)(y, B) / (1 + y[0])}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: epg.Groups(cases.age_games(), [1, 1], np.eye(2)), r"never meet.*'young'"),
        (lambda: epg.Groups(cases.age_games(), [1, 1], [[1, 1], [0, 1]]), "only one way"),
        (lambda: epg.Groups(cases.age_games(), [1, 1], np.ones((3, 3))), r"shape \(3, 3\)"),
        (lambda: epg.Groups(cases.age_games(), [1, 1], [[1, -1], [1, 1]]), "0 or more"),
        (lambda: epg.Groups(cases.age_games(), [1, 0], cases.CONTACTS), "sizes = .* positive"),
        (
            lambda: epg.Groups(cases.age_games(), {"young": 1, "olde": 1}, cases.CONTACTS),
            "labelled",
        ),
        (
            lambda: epg.Groups(
                cases.age_games(), [1, 1], pd.DataFrame(cases.CONTACTS, ["a", "b"], NAMES)
            ),
            "labelled",
        ),
        (lambda: cases.many_groups(21), "21 groups; pass 1 to 20"),
        (
            lambda: grouped(epg.Epidemic(SATURATING, states=["I", "R"])),
            "weighted sum of the infected",
        ),
        (
            lambda: grouped(epg.Epidemic(lambda y, B: (B * (1 - y) - 0.1) * y, states=["I"])),
            "as flows",
        ),
        (
            lambda: epg.Game(cases.vaccination(), effects={"B": [1, 2]}, cost=[1, 0]),
            r"labels \['B', 'v'\]",
        ),
        (
            lambda: epg.Game(epg.SIS(0.1), effects=lambda x: x[0] - 0.5, cost=[1, 0]),
            "B at 0 or more",
        ),
        (
            lambda: epg.closed_loop(cases.ages_loop().syslist[0], {"young": epg.Smith(3)}),
            "labelled",
        ),
        (lambda: epg.closed_loop(cases.ages_loop().syslist[0], epg.Smith(2)), "strategies = 2"),
        (
            lambda: epg.simulate(cases.ages_loop(), [0, 1], 0, cases.AGES_START, {"mu_old": -1}),
            "'old', mu = -1",
        ),
        (
            lambda: epg.simulate(cases.ages_loop(), [0, 1], 0, {**cases.AGES_START, "I": 0.1}),
            "twice",
        ),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    "call",
    [
        lambda game: epg.PassivityMechanism(game, 0.3, [1, 0, 0], 1, 1),
        lambda game: epg.PIMechanism(game, 0.3, [1, 0, 0], 1, 1),
        lambda game: epg.safe_design(game, epg.Logit(1), 1, 2),
        lambda game: epg.plan_poll(game, epg.Logit(1), 0.01, 0.1),
        lambda game: epg.rollout(cases.ages_loop(), [0, 1], cases.AGES_START, budget=1, mu_upper=1),
    ],
)
def test_what_needs_the_papers_game_says_so(call):
    with pytest.raises(epg.NotApplicableError, match="needs one population"):
        call(cases.ages())


def test_the_order_of_strategies_changes_nothing():
    order, outputs = [2, 0, 1], []
    betas, cost = np.array([0.12, 0.15, 0.19]), np.array([0.5, 0.2, 0])
    for places in ([0, 1, 2], order):
        game = epg.Game(epg.SIRS(0.1, 0.005), effects={"B": betas[places]}, cost=cost[places] + 3)
        loop, design = cases.designed(game, epg.PBR(epg.Logit(0.3), 3), 0.15)
        start = {"I": 0.01, "R": 0.3, "q": 0, "x": np.array([0.2, 0.3, 0.5])[places]}
        assert design.is_global == (places != order)
        assert epg.linearize(loop, reduced=True).state_labels == ["I", "R", "q", "B"]
        run = epg.simulate(loop, cases.days(500), 0, start).outputs
        outputs.append([*run["I"], *run["spend"], epg.peak_bound(loop, start).value])
    assert_allclose(*outputs, rtol=1e-4)


def test_a_loop_of_groups_pickles_and_runs_under_python_control():
    loop = pickle.loads(pickle.dumps(cases.ages_loop()))
    ours = epg.simulate(loop, days := cases.days(30), 0, cases.AGES_START)
    options = {"rtol": 1e-8, "atol": 1e-11}
    theirs = ct.input_output_response(loop, days, 0, ours.x[:, 0], solve_ivp_kwargs=options)
    assert_allclose(ours.y, theirs.y, atol=1e-5)


def test_an_axis_without_labels_stands_in_the_order_of_the_other():
    for axis in ("index", "columns"):
        table = pd.DataFrame([[4, 4.5], [3, 9]], **{axis: ["old", "young"]})
        assert_allclose(epg.Groups(cases.age_games(), [0.6, 0.4], table).contacts, cases.CONTACTS)


def test_an_effect_that_turns_a_flow_around_is_refused():
    with pytest.raises(ValueError, match=r"v = -0\.003, at which a flow is negative"):
        epg.Game(cases.vaccination(), effects={"B": [0.2, 0.3], "v": [-0.003, 0]}, cost=[1, 0])
