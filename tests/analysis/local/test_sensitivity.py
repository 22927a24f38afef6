"""What the report says of errors in the epidemic's parameters, and which bounds it prints."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import logit

import epgcontrol as epg
from tests import cases
from tests.references import stored


def at_rest(gamma=0.1, omega=0.005):
    """The spend and I of Example 2 with non-negative rewards, typed in."""

    def state(x):
        I = omega / (omega + gamma) * (1 - gamma / (0.19 - 0.04 * x))
        return I, I * gamma / omega

    x = brentq(
        lambda x: cases.paper_update(state(x), np.array([x, 1 - x]), 0), 1e-9, 1 - 1e-9, xtol=1e-15
    )
    gap = logit(x) + 0.2038 - 0.2 * state(x)[0]
    return np.array([max(gap * x, -gap * (1 - x)), state(x)[0]])


def test_the_derivatives_and_the_warning():
    report = epg.analyze(cases.example(nonnegative=True))
    found = report.sensitivity
    for name, (low, high), step in (
        ("recovery_rate", (at_rest(0.1 - 1e-7), at_rest(0.1 + 1e-7)), 2e-7),
        ("waning_rate", (at_rest(omega=0.005 - 1e-8), at_rest(omega=0.005 + 1e-8)), 2e-8),
    ):
        assert_allclose([found.spend[name], found.infectious[name]], (high - low) / step, rtol=1e-6)
    assert_allclose(
        found.spend_after_error["recovery_rate"], [at_rest(0.09)[0], at_rest(0.11)[0]], rtol=1e-4
    )
    assert max(at_rest(omega=0.0045)[0], at_rest(omega=0.0055)[0]) < 1.1 * 0.15
    assert set(found.fragile) == {"recovery_rate", "betas"}
    assert "BUDGET AT RISK" in str(report)
    assert "washout" in str(report)


def test_with_a_washout_only_i_moves():
    report = epg.analyze(cases.robust(), cases.START)
    shares = report.equilibrium.states["x"]
    assert_allclose(report.sensitivity.infectious["betas"], 0.1 / 21 / cases.BETA_STAR**2 * shares)
    assert report.sensitivity.spend["reporting"] == pytest.approx(0, abs=1e-9)
    assert not report.sensitivity.fragile
    assert "AT RISK" not in str(report)
    assert report.refined_peak_bound.basis == "proof"


def test_at_a_kink_the_steeper_side_counts():
    """The two least rewards are equal at the design, and each error makes another the least."""
    loop, _ = cases.designed(
        cases.three_strategies(), epg.PBR(epg.Logit(0.3), 3), 0.01, nonnegative=True
    )
    lower, same, higher = (
        epg.equilibrium(loop, {"recovery_rate": 0.1 + step}).outputs["spend"]
        for step in (-1e-7, 0, 1e-7)
    )
    sides = np.diff([lower, same, higher]) / 1e-7
    assert not np.isclose(*sides, rtol=0.1)
    assert epg.analyze(loop).sensitivity.spend["recovery_rate"] == pytest.approx(
        max(sides, key=abs), rel=1e-3
    )


def test_the_report_leads_with_its_best_bounds():
    report = epg.analyze(cases.example(), cases.START)
    lines = str(report).splitlines()
    assert report.peak_bound.trivial
    assert f"I <= {np.floor(1e5 * stored.PEAK_RATIO[1] * cases.I_STAR) / 1e5}" in lines[1]
    assert f"spend <= {stored.HIGHEST_SPEND[1]:.5f}" in lines[2]
    assert not any(word in str(report) for word in ("TRIVIAL", "refine"))
    assert "refine" not in str(epg.analyze(cases.example(), cases.START, {"betas": [0.12, 0.152]}))


def test_a_spend_that_would_run_away_is_infinite():
    found = epg.analyze(cases.example(upsilon=1, nonnegative=True)).sensitivity
    assert found.spend_after_error["recovery_rate"] == (np.inf, np.inf)


def test_an_epidemic_without_parameters_still_gets_its_report():
    epidemic = epg.Epidemic(cases.sirs_flows(), states=["I", "R"])
    game = epg.Game(epidemic, effects=lambda x: 0.3 - 0.1 * x[0] ** 2, cost=[1, 0])
    report = epg.analyze(cases.loop_with(epg.ConstantReward([1, 0]), setting=game))
    assert report.stability
    assert "has no parameters" in report.unassessed["sensitivity"]


def test_a_game_with_effects_is_warned_about_its_effects():
    game = epg.Game(epg.SIRS(0.1, 0.005), effects={"B": [0.15, 0.19]}, cost=[0.2, 0])
    loop = cases.loop_with(epg.PIMechanism(game, 0.17, [0.2, 0], 100, 1, True), setting=game)
    rows = dict(epg.analyze(loop).printed_rows())
    assert "effects['B'] (the parameter betas)" in rows["BUDGET AT RISK"]
    assert "betas" not in rows["sensitivity"]
