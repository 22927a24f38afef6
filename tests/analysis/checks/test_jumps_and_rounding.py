"""The checks find what derivatives and samples miss, and report nothing that is only rounding."""

import math
import warnings
from itertools import product

import numpy as np
import pytest
from scipy import special

import epgcontrol as epg
from tests import cases
from tests.references import stored


def with_true_cost(care, **options):
    """The constant game's law for a budget of 0.15, in a game where care costs `care(I)`."""
    design = epg.optimal_design(cases.constant_game(), epg.Logit(1), 0.15)
    game = epg.Game(epg.SIRS(0.1, 0.005), cases.BETAS, lambda I: [care(I), 0])
    law = cases.law_by_hand(cases.BETAS, design.beta, design.reward, **options)
    return cases.loop_with(law, setting=game), [0.0195, 0.4, 0, *design.shares]


@pytest.mark.parametrize(
    "care",
    [
        lambda I: cases.stepped_cost(I)[0],
        lambda I: 0.7 if I > 0.02 else 0.2,
        lambda I: 0.45 + 0.25 * np.sign(I - 0.02),
        lambda I: 0.2 + 0.5 * np.floor(50 * I),
        lambda I: 0.2 + 1e-6 * ((I - 0.02) ** 2 < 1e-14),
    ],
)
def test_a_jump_in_the_payoffs_fails_both_checks_and_gets_no_bound(care):
    loop, start = with_true_cost(care)
    for check in (epg.check_lyapunov(loop), epg.check_passivity(loop.syslist[0])):
        assert (check.holds, check.condition) == (False, "the continuity of the payoffs")
        level = check.counterexample["I"]
        assert care(level * (1 - 1e-9)) != care(level * (1 + 1e-9))
    with pytest.raises(epg.NotApplicableError, match="continuity"):
        epg.peak_bound(loop, start)


def test_the_loop_with_a_jump_does_pass_the_bound_that_v_suggests():
    loop, start = with_true_cost(lambda I: cases.stepped_cost(I)[0])
    peak = epg.simulate(loop, cases.days(3000), 0, start).x[0].max()
    assert peak == pytest.approx(stored.COST_WITH_A_JUMP["peak"], 1e-3)


@pytest.mark.parametrize("width", [1e-4, 1e-9])
def test_a_steep_step_gets_no_bound_either(width):
    loop, start = with_true_cost(lambda I: 0.45 + 0.25 * np.tanh((I - 0.02) / width))
    for arguments in ({"state": start}, {"level": 1e-5}):
        with pytest.raises(epg.NotApplicableError, match="V bounds nothing"):
            epg.peak_bound(loop, **arguments)


@pytest.mark.slow
def test_a_fault_that_every_search_misses_is_met_by_the_simulation(monkeypatch):
    monkeypatch.setattr("epgcontrol.analysis.checks.theory._checks", lambda loop: [])
    loop, start = with_true_cost(lambda I: cases.stepped_cost(I)[0])
    for refine, reason in ((False, "from this start it rises"), (True, "does not converge")):
        with pytest.raises(epg.NotApplicableError, match=reason):
            epg.peak_bound(loop, start, refine=refine)


def in_a_corner(y, x):
    return (abs(y[0] - 0.02) < 1e-5) * (abs(y[1] - 0.39) < 1e-5) * (abs(x[0] - 0.5) < 1e-5)


@pytest.mark.slow_after(3)
@pytest.mark.parametrize(
    ("parts", "what"),
    [
        ({"storage": lambda y, x, q: cases.paper_storage(y, x, q) + (q[0] > 3)}, "𝒮"),
        ({"storage": lambda y, x, q: cases.paper_storage(y, x, q) + in_a_corner(y, x)}, "𝒮"),
        ({"reward": lambda y, x, q: cases.paper_reward(y, x, np.floor(q) + q)}, "the payoffs"),
        (
            {"reward": lambda y, x, q: cases.paper_reward(y, x, q + (float(y[1]) > 0.39))},
            "the payoffs",
        ),
    ],
)
def test_a_jump_is_found_in_any_state(parts, what):
    with warnings.catch_warnings(action="ignore", category=epg.TracingWarning):
        loop = cases.loop_with(cases.typed_in(**parts))
    for check in (epg.check_lyapunov(loop), epg.check_passivity(loop.syslist[0])):
        assert (check.holds, check.condition) == (False, f"the continuity of {what}")


@pytest.mark.slow
def test_a_jump_that_cancels_or_is_paid_to_all_is_no_fault():
    def extra(y, x, q):
        return np.array(cases.stepped_cost(y[0])) - [0.2, 0] + np.sign(q) + max(y[1], 0.3)

    loop, start = with_true_cost(lambda I: cases.stepped_cost(I)[0], extra=extra)
    assert epg.check_lyapunov(loop)
    assert epg.check_passivity(loop.syslist[0])
    bound = epg.peak_bound(loop, start)
    assert bound.value == pytest.approx(stored.COST_WITH_A_JUMP["peak_bound"], abs=1e-5)


def test_a_narrow_step_that_the_planner_does_not_know_is_a_wrong_model():
    true = epg.Game(epg.SIRS(0.1, 0.005), cases.BETAS, lambda I: [0.2 + (0.0201 < I < 0.02011), 0])
    law = epg.PassivityMechanism(cases.constant_game(), 0.17, [0.2, 0], 1, 3)
    with pytest.raises(epg.NotApplicableError, match="the costs differ"):
        epg.peak_bound(cases.loop_with(law, setting=true), level=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("rule", "wrong"), [(epg.Smith, 4), (epg.Smith, 2), (epg.BNN, 5)])
def test_a_small_fault_near_rest_is_found_without_noise(rule, wrong):
    betas = np.linspace(0.15, 0.19, 8)
    game = epg.Game(epg.SIRS(0.1, 0.005), betas, 0.2 * np.linspace(1, 0, 8) ** 2)
    design = epg.optimal_design(game, epg.Smith(8), 0.06)
    # Unpaid, the third strategy is best at some q, though not at the equilibrium.
    reward = design.reward * (wrong != 2)
    for error in (0, 1e-3):
        law = cases.law_by_hand(betas, design.beta, reward, tilt=betas + error * np.eye(8)[wrong])
        check = epg.check_lyapunov(loop := cases.loop_with(law, rule(8), game))
        assert check.holds == (error == 0)
    assert epg.lyapunov_rate(loop, check.counterexample) > 0


def shifted(p):
    return np.exp(p - p.max())


SOFTMAXES = {
    "plain": lambda p: np.exp(p) / np.exp(p).sum(),
    "shifted": lambda p: shifted(p) / shifted(p).sum(),
    "scipy": special.softmax,
    "by logarithms": lambda p: np.exp(p - np.logaddexp.reduce(p)),
}
POTENTIALS = {
    "plain": lambda p: np.log(np.sum(np.exp(p))),
    "shifted": lambda p: p.max() + np.log(shifted(p).sum()),
    "scipy": special.logsumexp,
    "reduced": np.logaddexp.reduce,
    "math": lambda p: math.log(sum(math.exp(entry) for entry in p)),
}


def logit_by_hand(softmax, potential, count=2, error=0):
    softmax, potential = SOFTMAXES[softmax], POTENTIALS[potential]
    with warnings.catch_warnings(action="ignore", category=epg.TracingWarning):
        return epg.LearningRule(
            count,
            field=lambda x, p: softmax(p) - x,
            storage=lambda x, p: potential(p) - x @ p + (1 + error) * x @ np.log(x),
        )


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("softmax", "potential"),
    [*product(SOFTMAXES, ["plain", "shifted", "reduced", "math"]), ("scipy", "scipy")],
)
def test_logit_passes_however_it_is_written(softmax, potential):
    assert epg.check_passivity(logit_by_hand(softmax, potential, 3))
    assert epg.check_lyapunov(cases.example(logit_by_hand(softmax, potential)))


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("potential", ["plain", "math"])
def test_logit_by_hand_gets_its_bounds_unless_it_is_wrong(potential):
    loop = cases.example(logit_by_hand("plain", potential))
    bound = epg.peak_bound(loop, cases.START, refine=True)
    assert bound.ratio == pytest.approx(stored.PEAK_RATIO[1], rel=1e-3)
    assert epg.peak_bound(loop, level=1e-4).basis == "search"
    with pytest.raises(epg.NotApplicableError, match="V bounds nothing"):
        epg.peak_bound(cases.example(logit_by_hand("plain", potential, error=0.05)), level=1e-4)


def test_a_jump_in_a_rules_storage_is_found():
    rule = epg.LearningRule(
        2,
        field=lambda x, p: special.softmax(p) - x,
        storage=lambda x, p: np.logaddexp(*p) - x @ p + x @ np.log(x) + (p[0] - p[1] > 0.3),
    )
    for check in (epg.check_passivity(rule), epg.check_lyapunov(cases.example(rule))):
        assert (check.holds, check.condition) == (False, "the continuity of S")


@pytest.mark.slow
def test_each_result_says_what_it_rests_on():
    ours, theirs = (
        epg.analyze(loop, cases.START)
        for loop in (cases.example(), cases.loop_with(cases.typed_in()))
    )
    names = (
        "rule_passivity",
        "game_passivity",
        "lyapunov",
        "refined_peak_bound",
        "refined_spend_bound",
    )
    assert [getattr(ours, name).basis for name in names] == ["theorem"] * 4 + ["proof"]
    assert [getattr(theirs, name).basis for name in names] == ["theorem"] + ["search"] * 2 + [
        "proof"
    ] * 2
    assert "(basis: theorem)" in " ".join(str(ours).split())
    assert epg.check_lyapunov(cases.example(), {"recovery_rate": 0.11}).basis == "search"


@pytest.mark.slow_after(2)
@pytest.mark.parametrize(
    "storage",
    [
        lambda x, p, best: x @ np.log(x / best),
        lambda x, p, best: best @ (p - np.log(best)) - x @ (p - np.log(x)),
        lambda x, p, best: special.rel_entr(x, best).sum(),
    ],
)
def test_a_storage_that_underflows_at_large_payoffs_is_not_refuted(storage):
    softmax = SOFTMAXES["plain"]
    with warnings.catch_warnings(action="ignore", category=epg.TracingWarning):
        rule = epg.LearningRule(
            2,
            field=lambda x, p: softmax(50 * p) - x,
            storage=lambda x, p: storage(x, 50 * p, softmax(50 * p)) / 50,
        )
    assert epg.check_passivity(rule)
