"""The observer: in a loop, by itself, on weekly totals and on random counts."""

import pickle

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import epgcontrol as epg
from tests import cases
from tests.cases import START, leaving

DAYS = cases.days(400)
HALF = [0.5, 0.5]


def two_ways_to_fall_ill():
    """The vaccinated can fall ill too, and a third of the ill have no symptoms."""

    def force(y, B):
        return B * (y[0] + y[1] / 2)

    flows = {
        (None, "I"): lambda y, B: force(y, B) * (1 - y.sum()) * 2 / 3,
        (None, "A"): lambda y, B: force(y, B) * (1 - y.sum()) / 3,
        ("V", "A"): lambda y, B: force(y, B) * y[2] / 4,
        (None, "V"): lambda y, B: 0.002 * (1 - y.sum()),
        ("I", "R"): leaving(0, 0.1),
        ("A", "R"): leaving(1, 0.1),
        ("V", None): leaving(2, 0.01),
        ("R", None): leaving(3, 0.005),
    }
    return epg.Epidemic(flows, states=["I", "A", "V", "R"])


@pytest.mark.parametrize(
    ("epidemic", "start"),
    [
        (lambda: epg.SIS(0.1), {"I": 0.01}),
        (lambda: epg.SIRS(0.1, 0.005, 0.001, 0.002), {"I": 0.01, "R": 0.1}),
        (lambda: epg.SEIR(0.1, 0.3, 0.002), {"S": 0.8, "E": 0.01, "I": 0.01}),
        (two_ways_to_fall_ill, {"I": 0.01, "A": 0, "V": 0.1, "R": 0.2}),
    ],
)
def test_a_right_model_gives_the_true_state(epidemic, start):
    game = epg.Game(epidemic(), [0.15, 0.19], [0.2, 0])
    law = epg.CustomMechanism(None, lambda y, x, q: [5 * y.sum(), 0], 0)
    direct, start = cases.loop_with(law, setting=game), {**start, "x": HALF}
    run = epg.simulate(cases.observed(direct, reporting=0.3), DAYS, 0, start)
    expected = epg.simulate(direct, DAYS, 0, start)
    assert_allclose(run.outputs["spend"], expected.outputs["spend"], rtol=1e-5)
    for name in game.epidemic.states:
        assert_allclose(
            run.states[f"{name}_estimated"], expected.states[name], rtol=1e-5, atol=1e-10
        )


def test_the_error_decays_at_the_recovery_rate_and_the_mechanism_sees_only_the_estimate():
    loop = cases.observed(cases.example())
    run = epg.simulate(loop, DAYS[:60], 0, {**START, "I_estimated": 0.03})
    error = run.states["I_estimated"] - run.states["I"]
    assert_allclose(error, 0.0142 * np.exp(-0.1 * DAYS[:60]), rtol=1e-4)
    assert run.outputs["r"][0, 0] == pytest.approx(cases.paper_reward([0.03], 0, 0)[0])


@pytest.mark.slow
def test_reporting_changes_the_truth_and_not_the_belief():
    loop = cases.observed(cases.ages_loop(washout=100), reporting={"old": 0.5, "young": 0.25})
    rest = epg.equilibrium(loop, {"reporting": 0.3}).outputs
    for group, believed in (("young", 0.25), ("old", 0.5)):
        assert rest[f"reported_{group}"] == pytest.approx(0.3 * rest[f"I_{group}"] / 7)
        assert rest[f"I_estimated_{group}"] == pytest.approx(0.3 / believed * rest[f"I_{group}"])
    report = epg.analyze(cases.robust(), params={"reporting": 0.5})
    assert "reporting is 0.5, not 1" in report.mismatch


def test_the_halves_and_the_block_of_its_own_give_the_same_loop():
    game, rule, law = cases.game(), epg.PBR(epg.Logit(1), 2), cases.mechanism(washout=100)
    whole = epg.EPG(game, law, observer=epg.Observer(game))
    expected = epg.simulate(epg.closed_loop(whole, rule), DAYS, 0, START, {"reporting": 0.5})
    halves = epg.EPG(game, law).split(measured=["I", "R"], incidence=True)
    half = ct.tf(0.5, 1, inputs="incidence", outputs="reported", dt=0)
    for blocks, params in (
        (whole.split(), {"reporting": 0.5}),
        ([*halves, half, epg.Observer(game)], {}),
    ):
        loop = ct.interconnect([*blocks, rule], inputs=[], outputs=["I"], check_unused=False)
        run = epg.simulate(loop, DAYS, 0, START, params)
        assert_allclose(run.y[0], expected.outputs["I"], rtol=1e-5)
        assert_allclose(
            ct.input_output_response(loop, DAYS, 0, run.x[:, 0], params).y[0], run.y[0], rtol=0.02
        )
        assert epg.peak_bound(loop, START, refine=True, params=params).basis == "proof"


def test_years_without_a_case_and_a_negative_count_give_no_nan():
    days = np.arange(0, 4000, 7.0)
    reported = np.where(days > 3650, 1e-3, 0) - 1e-3 * (days == 70)
    run = epg.simulate(epg.Observer(cases.game()), days, {"reported": reported}, [0.01, 0.3])
    assert run.outputs["I_measured"].min() == 1e-12
    assert run.outputs["I_measured"][-1] == pytest.approx(0.01)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("reporting", [0, 1e-6, 5, 10])
def test_a_wrong_reporting_fraction_gives_no_nan(reporting):
    loop = cases.observed(cases.ages_loop(washout=100))
    for run in (
        epg.simulate(loop, DAYS, 0, cases.AGES_START, {"reporting": reporting}),
        epg.simulate_sampled(loop, DAYS, cases.AGES_START, 7, 3, {"reporting": reporting}),
    ):
        assert np.isfinite(run.y).all()


@pytest.mark.parametrize("delay", [0, 7, 10])
def test_a_sampled_observer_follows_the_truth_late_from_each_periods_total(delay):
    """I nearly triples each week, so that cases spread evenly would leave the estimate 9% low."""
    game = epg.Game(epg.SIRS(1 / 7, 1 / 250), [0.2, 0.38], [0.2, 0])
    loop = cases.observed(cases.loop_with(epg.ConstantReward([0.2, 0]), setting=game))
    start = {"I": 1e-5, "R": 0, "I_estimated": 5e-6, "x": HALF}
    run = epg.simulate_sampled(loop, range(43), start, 7, delay, {"reporting": 0.5})
    read = np.maximum(np.arange(0, 43, 7) - delay, 0)
    assert_allclose(run.states["I_estimated"][::7], run.outputs["I"][read] / 2, rtol=0.015)


def test_agents_report_a_random_share_of_their_infections():
    size, truth = 10**6, {"reporting": 0.3}
    many = epg.simulate_agents(cases.robust(), [0, 30, 60], START, size, 200, params=truth)
    infections = epg.simulate(cases.robust(), [0, 60], 0, START, truth).totals["infections"]
    counts = many.outputs["reported"] * 30 * size
    assert_allclose(counts, counts.round(), atol=1e-5)
    assert counts.sum(axis=1).mean() == pytest.approx(0.3 * infections * size, rel=3e-3)
    assert counts[:, 1].var() > counts[:, 1].mean()
    expected = many.deterministic.outputs["I_estimated"]
    assert_allclose(many.outputs["I_estimated"].mean(axis=0), expected, rtol=5e-3)


@pytest.mark.slow
def test_a_village_with_weeks_without_a_report_gives_no_nan():
    village = epg.simulate_agents(
        cases.robust(), DAYS[::7], START, 400, 40, params={"reporting": 0.1}
    )
    assert (village.outputs["reported"][:, 1:4] == 0).any()
    assert all(np.isfinite(values).all() for values in village.outputs.values())


def test_it_pickles():
    runs = [
        epg.simulate(loop, [0, 50], 0, START).y
        for loop in (cases.robust(), pickle.loads(pickle.dumps(cases.robust())))
    ]
    assert_allclose(*runs)


def test_bad_arguments():
    game = cases.game()
    for reporting in (0, 25, -1):
        with pytest.raises(ValueError, match=f"reporting = {reporting} is"):
            epg.Observer(game, reporting)
    with pytest.raises(ValueError, match="observer was made for 3 strategies"):
        epg.EPG(game, cases.mechanism(), observer=epg.Observer(cases.three_strategies()))
    formula = epg.Epidemic(lambda y, B: B * (1 - y) * y - 0.1 * y, states=["I"])
    with pytest.raises(epg.NotApplicableError, match="dynamics as flows"):
        epg.Observer(epg.Game(formula, [0.15, 0.19], [0.2, 0]))


def test_no_cases_are_taken_from_a_source_that_is_still_empty():
    """The recovered can fall ill again, and start far below the least that is shown of them."""
    flows = {**cases.sirs_flows(), ("R", "I"): lambda y, B: 0.3 * B * y[0] * y[1]}
    game = epg.Game(epg.Epidemic(flows, states=["I", "R"]), [0.2, 0.4], [0.2, 0])
    loop = cases.observed(cases.loop_with(epg.ConstantReward([0.2, 0]), setting=game))
    run = epg.simulate(loop, DAYS[:100], 0, {"I": 1e-3, "R": 0, "x": HALF})
    assert_allclose(run.states["R_estimated"], run.states["R"], rtol=1e-5, atol=1e-10)


@pytest.mark.parametrize("infectious", [1e-8, 1e-11])
def test_a_sampled_observer_counts_an_outbreak_from_a_tiny_start(infectious):
    game = epg.Game(epg.SIRS(1 / 7, 1 / 250), [0.2, 0.38], [0.2, 0])
    loop = cases.observed(cases.loop_with(epg.ConstantReward([0.2, 0]), setting=game))
    run = epg.simulate_sampled(loop, [0, 42], {"I": infectious, "R": 0, "x": HALF}, period=7)
    expected = infectious * np.exp((0.29 - 1 / 7) * 42)
    assert run.states["I_estimated"][-1] == pytest.approx(expected, rel=0.015, abs=0)
