import control as ct
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import epgcontrol as epg
from tests import cases
from tests.references import stored


def block(**parts):
    return epg.EPG(cases.game(), cases.typed_in(**parts))


@pytest.mark.parametrize("kappa", [1, 4, 10])
def test_v_in_example_2(kappa):
    loop = cases.example(kappa=kappa)
    assert epg.lyapunov(loop, cases.START) == pytest.approx(stored.V_AT_START[kappa], rel=1e-8)
    later = epg.simulate(loop, [0, 30], 0, cases.START).x[:, -1]
    assert epg.lyapunov(loop, later) == pytest.approx(stored.V_ON_DAY_30[kappa], rel=1e-6)


def test_the_rate_of_v_against_its_closed_form():
    I, R, q, x, B = 0.03, 0.2, 2.0, np.array([0.3, 0.7]), 0.178
    I_hat, R_hat = np.array([1, 20]) * (1 - 0.1 / B) / 21
    best = special.softmax(q * cases.BETAS + cases.R_STAR - [0.2038 - 0.2 * cases.I_STAR, 0])
    of_rule = (best - x) @ np.log(x / best) / 4
    expected = of_rule - B**2 * ((I - I_hat) ** 2 + 0.05 * (R - R_hat) ** 2)
    loop = cases.example(kappa=4)
    assert epg.lyapunov_rate(loop, [I, R, q, *x]) == pytest.approx(expected, rel=1e-10)
    assert epg.lyapunov_rate(loop, cases.START) == -np.inf


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    "options",
    [{}, {"nonnegative": True}, {"q_limits": (-0.1, 0.1)}, {"kappa": 1e-3}, {"kappa": 1e4}],
)
def test_sound_loops_pass(options):
    loop = cases.example(**options)
    for check in (epg.check_lyapunov(loop), *map(epg.check_passivity, loop.syslist)):
        assert check.holds
        assert check.counterexample is None
        assert check.worst <= check.tolerance
        assert "no counterexample" in str(check)


def bump(y, x):
    """Not zero on a quarter of a percent of the states."""
    inside = 1 - ((y[0] - 0.3) / 0.05) ** 2 - ((y[1] - 0.2) / 0.05) ** 2 - ((x[0] - 0.6) / 0.1) ** 2
    return np.maximum(inside, 0)


FAULTS = {
    "a wrong sign": {"update": lambda y, x, q: -cases.paper_update(y, x, q)},
    "a gain 1% off": {"update": lambda y, x, q: 1.01 * cases.paper_update(y, x, q)},
    "a wrong storage": {"storage": lambda y, x, q: cases.paper_storage(y, x, q) + y[1] ** 2},
    "a small region": {"update": lambda y, x, q: cases.paper_update(y, x, q) + 20 * bump(y, x)},
    "a deep trough": {
        "update": lambda y, x, q: cases.paper_update(y, x, q) * (1 - 2 * (y[0] < 1e-12))
    },
    "the edge I + R = 1": {
        "update": lambda y, x, q: cases.paper_update(y, x, q) + 50 * (y.sum() > 0.9999)
    },
}


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("fault", FAULTS)
def test_faults_are_caught_with_a_true_counterexample(fault):
    faulty = block(**FAULTS[fault])
    assert not epg.check_passivity(faulty)
    loop = epg.closed_loop(faulty, epg.PBR(epg.Logit(1), 2))
    check = epg.check_lyapunov(loop)
    assert "REFUTED" in str(check)
    assert epg.lyapunov_rate(loop, check.counterexample) > 0
    if fault == "a small region":
        point = check.counterexample
        assert bump([point["I"], point["R"]], point["x"]) > 0


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    "storage",
    [
        lambda y, x, q: cases.paper_storage(y, x, q) - 1e-6,
        lambda y, x, q: cases.paper_storage(y, x, q) + 1e-30 * np.sqrt(0.7 - y[1]),
    ],
)
def test_a_storage_that_is_negative_or_undefined_somewhere_is_caught(storage):
    assert epg.check_passivity(block(storage=storage)).condition == "𝒮 ≥ 0"
    assert not epg.check_passivity(block(storage=storage))


def logit_field(x, p):
    return special.softmax(p) - x


def logit_storage(x, p):
    return np.logaddexp(p[0], p[1]) - x @ p + np.sum(special.xlogy(x, x))


@pytest.mark.parametrize(
    ("field", "storage", "holds"),
    [
        (logit_field, logit_storage, True),
        (lambda x, p: logit_field(x, -p), logit_storage, False),
        (logit_field, lambda x, p: 1.001 * logit_storage(x, p), False),
        (
            lambda x, p: (
                logit_field(x, p) * (1 + (abs(x[0] - 0.37) < 0.002) * (abs(p[0] - 1) < 0.5))
            ),
            logit_storage,
            False,
        ),
    ],
)
def test_a_users_rule(field, storage, holds):
    assert epg.check_passivity(epg.LearningRule(2, field=field, storage=storage)).holds == holds


def test_hand_wired_loops_have_a_v_only_if_their_parts_feed_each_other_directly():
    game, rule = cases.example().syslist
    direct = ct.interconnect([rule, game], inplist=[], outlist=["I"], check_unused=False)
    assert epg.lyapunov(direct, cases.START) == pytest.approx(stored.V_AT_START[1])
    assert epg.check_lyapunov(direct)
    direct.connect_map[:2] *= -1
    with pytest.raises(epg.NotApplicableError, match="feed each other directly"):
        epg.lyapunov(direct, cases.START)


def test_what_has_no_v_is_refused():
    for analysis in (epg.check_lyapunov, lambda loop: epg.check_passivity(loop.syslist[0])):
        with pytest.raises(epg.NotApplicableError, match="kappa = 0"):
            analysis(cases.example(kappa=0))
    with pytest.raises(TypeError, match="check_lyapunov"):
        epg.check_passivity(cases.example())
    low = epg.Game(epg.SIS(0.1), [0.05, 0.2], [1, 0])
    loop = cases.loop_with(epg.PassivityMechanism(low, 0.15, [1, 0], 1, 1), setting=low)
    # Below the threshold U = B I, and S is logit's at the payoffs (0, 0).
    assert epg.lyapunov(loop, [0.1, 0, 1, 0]) == pytest.approx(0.005 + 0.1**2 / 2 + np.log(2))


def test_the_report_is_frozen_and_prints_in_a_notebook():
    report = epg.analyze(cases.example())
    assert "pass state" in report.unassessed["peak_bound"]
    assert "no proof" in report._repr_html_()
    with pytest.raises(AttributeError):
        report.level = 0
    with pytest.raises(ValueError, match="read-only"):
        report.stability.eigenvalues[0] = 1


@pytest.mark.slow
@given(st.integers(0, 10**6))
def test_no_false_alarm_on_random_sound_loops(seed):
    generator = np.random.default_rng(seed)
    kappa, upsilon, mu, excess = 10 ** generator.uniform([-2, -1, -3, -2], [2, 1.5, 2, 1.3])
    epidemic = [epg.SIS(0.1), epg.SEIR(0.1, 0.2, 1e-4), epg.SIRS(0.1, 1e-3, 0, 3e-4)][seed % 3]
    betas = epidemic.threshold * (1 + excess * np.array([0.3, 1]))
    game = epg.Game(epidemic, betas, lambda I: [1 - I / 2, 0])
    law = epg.PassivityMechanism(game, betas.mean(), [1, 0], kappa, upsilon, nonnegative=True)
    loop = cases.loop_with(law, epg.PBR(epg.Logit(mu), 2), game)
    # Rounding stays well clear of the tolerance.
    assert max(epg.check_passivity(loop.syslist[0]).worst, epg.check_lyapunov(loop).worst) < 1e-10
