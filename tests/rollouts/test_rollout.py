import pickle

import pytest
from numpy.testing import assert_allclose, assert_array_equal

import epgcontrol as epg
from tests import cases
from tests.references import from_paper, stored

START = {"I": 0.0159, "R": 0.318, "q": 0, "x": [0.997, 0.003]}
I_STAR = (1 - 0.1 / cases.GENEROUS["beta_bar"]) / 21
# The paper's scenarios, with one poll so large that it gives mu exactly.
SCENARIO = {
    "first_design": {"beta_bar": 0.167, "r_bar": [0.2038 - 0.2 * (1 - 0.1 / 0.167) / 21, 0]},
    "poll_payoffs": [2, 0],
    "answers": [[880_797_078, 119_202_922]],
    "switch_day": 240,
}


def run(days=1500, per_day=1, mu=1, **options):
    return epg.rollout(
        cases.example(), cases.days(days, per_day), START, 1, 5, params={"mu": mu}, **options
    )


def test_scenario_1():
    response = run(**SCENARIO).response
    ratio = response.states["I"] / I_STAR
    expected = stored.SCENARIO_1
    assert_allclose(ratio[:240].max(), expected["peak_ratio_before"], rtol=1e-4)
    assert_allclose(ratio[240:].max(), expected["peak_ratio_after"], rtol=1e-4)
    assert_allclose(response.x[:, 240], expected["state_at_switch"], rtol=1e-6)
    reward = response.outputs["r[0]"]
    assert reward[240] - reward[239] == pytest.approx(expected["jump_in_reward"], abs=0.01)


def test_scenario_2():
    result = pickle.loads(
        pickle.dumps(run(per_day=10, transition="gradual", level=4e-4, **SCENARIO))
    )
    expected = stored.SCENARIO_2
    peak_ratio = result.response.states["I"][2400:].max() / I_STAR
    assert peak_ratio == pytest.approx(expected["peak_ratio_after"], rel=1e-3)
    assert result.response.outputs["spend"].min() == pytest.approx(
        expected["lowest_spend"], rel=1e-3
    )
    table = result.to_pandas().set_index("day")
    assert table.index[-1] == expected["day_of_last_move"]
    assert_allclose(table["r_bar"].iloc[-1], cases.GENEROUS["r_bar"], rtol=1e-5)
    assert table.loc[240, "level"] == pytest.approx(expected["level_at_switch"], abs=5e-6)
    assert "No move meets level" in table.loc[240, "note"]
    assert table.loc[270:, "level"].max() <= 4e-4
    assert table.loc[270, "bound"] / I_STAR == pytest.approx(
        stored.GENEROUS_BOUNDS["peak_ratio"], rel=1e-5
    )


def test_a_bumpless_switch_leaves_the_shares_still():
    response = run(transition="bumpless", **SCENARIO).response
    assert abs(response.outputs["B"][241] - response.outputs["B"][240]) < 2e-5
    assert response.states["q"][240] > 20


def test_the_planner_sees_the_answers_and_never_the_true_mu():
    polled = {"answers": lambda day, payoffs: [880, 120], "method": "likelihood"}
    one, other = (run(days=300, mu=mu, **polled) for mu in (1, 3))
    for first, second in zip(one.events, other.events, strict=True):
        assert (first.day, first.mu, first.beta_bar) == (second.day, second.mu, second.beta_bar)
        assert_array_equal(first.r_bar, second.r_bar)
    switch = other.events[-1]
    state = other.response.x[:, int(switch.day)]
    believed = {"mu": switch.mu, "beta_bar": switch.beta_bar, "r_bar": switch.r_bar}
    assert switch.level == pytest.approx(epg.lyapunov(cases.example(), state, believed))
    assert abs(one.response.x - other.response.x).max() > 0.01


def test_simulated_polls_are_seeded_and_the_sequential_interval_switches_sooner():
    sequential, again, chebyshev = (
        run(days=6000, poll_payoffs=[2, 0], method=method)
        for method in ("sequential", "sequential", "chebyshev")
    )
    assert_array_equal(sequential.response.x, again.response.x)
    assert sequential.switch_day <= 90 < 210 <= chebyshev.switch_day
    assert sequential.events[0].beta_bar == pytest.approx(stored.SAFE_BETA)
    assert sequential.response.outputs["B"][-1] == pytest.approx(from_paper(0.1598), abs=5e-4)


def test_what_goes_amiss_is_in_the_table():
    assert "Never switched" in run(days=100, width=0.001).events[-1].note
    assert run(days=100, width=0.001).switch_day is None
    assert (
        "never reached"
        in run(days=400, transition="gradual", level=4e-4, **SCENARIO).events[-1].note
    )
    assert "not safe" in str(run(days=100, mu=20, switch_day=90, poll_payoffs=[40, 0]))
    assert (
        "Planning with mu"
        in run(days=100, **{**SCENARIO, "answers": [[9, 0]], "switch_day": 30}).events[-1].note
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transition": "gradual"}, "pass a level"),
        ({"transition": "slow"}, "unknown transition"),
        ({"switch_day": 10}, "before any poll"),
        ({"poll_days": [30, 9000]}, "outside timepts"),
        ({"answers": [[1, 2]]}, "poll_payoffs"),
        ({"seed": -1}, "seed = -1"),
    ],
)
def test_bad_plans_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        run(**options)


def test_a_schedule_is_the_same_as_simulating_piece_by_piece():
    loop, design = cases.example(), epg.optimal_design(cases.game(), epg.Logit(1), 1)
    revisions = {200: {"kappa": 4}, 100.5: design}
    result = epg.simulate_revisions(loop, cases.days(300), START, revisions)
    state, params = START, {}
    for span, change in (
        ([0, 100.5], {}),
        ([100.5, 200], cases.GENEROUS),
        ([200, 300], {"kappa": 4}),
    ):
        params |= change
        state = epg.simulate(loop, span, 0, state, params).x[:, -1]
    assert_allclose(result.response.x[:, -1], state, rtol=1e-6)
    assert [event.day for event in result.events] == [0, *sorted(revisions)]
    assert result.response.x[0, 200:].max() < result.events[-1].bound
    assert loop.params["kappa"] == 1
