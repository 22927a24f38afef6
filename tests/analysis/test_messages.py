"""What reports and refusals say is true, and their advice works."""

import control as ct
import numpy as np
import pytest
from scipy import special

import epgcontrol as epg
from tests import cases
from tests.cases import START


def first_year_row(report):
    return dict(report.printed_rows())["first year"]


def test_a_report_calls_the_spend_at_rest_by_that_name():
    loop = cases.loop_with(epg.ConstantReward([2, 0]), setting=cases.constant_game())
    row = first_year_row(epg.analyze(loop, {"I": 0.0158, "R": 0.317, "x": [1, 0]}))
    assert f"against {365 * 2 * special.expit(2 - 0.2):.4g} a year at rest;" in row
    assert "budget" not in row


def test_a_report_makes_up_no_budget_for_another_noise_scale():
    report = epg.analyze(cases.example(nonnegative=True), START, {"mu": 0.3})
    careful = (0.19 - cases.BETA_STAR) / 0.04
    reward = 0.3 * special.logit(careful) + 0.2038 - 0.2 * cases.I_STAR
    assert f"against {365 * careful * reward:.4g} a year at rest;" in first_year_row(report)
    assert "budget" not in first_year_row(report)


def test_a_report_on_a_wrong_model_says_whose_spend_at_rest_it_gives():
    report = epg.analyze(cases.robust(), START, {"recovery_rate": 0.11})
    assert "against 54.75 a year at rest in the planner's model" in first_year_row(report)


def forced_by(forcing):
    block, rule = cases.example().syslist
    source = ct.nlsys(None, lambda t, x, u, params: forcing(t), inputs=0, outputs="forcing")
    blocks = [*block.split(forcing=True), source, rule]
    return ct.interconnect(blocks, inputs=[], outputs=["I"], check_unused=False)


def season(t):
    return 0.05 * np.sin(2 * np.pi * t / 365)


def test_a_seasonal_report_recommends_only_what_works():
    report = epg.analyze(forced_by(season), START)
    assert "simulate and sweep still apply" in report.unassessed["lyapunov"]
    assert not any("check_stability" in reason for reason in report.unassessed.values())


def test_a_sweep_of_a_loop_that_reads_the_time_does_not_fail():
    days, grid = cases.days(3000), {"kappa": [1]}
    seasonal = epg.sweep(forced_by(season), days, START, grid)
    assert (seasonal.errors, seasonal["settling_time"][0]) == ({}, np.inf)
    campaign = forced_by(lambda t: -0.1 * (t < 50))
    I = epg.simulate(campaign, days, 0, START).outputs["I"]
    last_outside = days[np.abs(I / cases.I_STAR - 1) > 0.02][-1]
    settling_time = epg.sweep(campaign, days, START, grid)["settling_time"][0]
    assert settling_time == pytest.approx(last_outside, abs=2)


@pytest.mark.slow
def test_a_refined_bound_that_falls_back_to_a_search_says_why():
    game = epg.Game(epg.SIRS(1 / 7, 1 / 250), [0.2, 0.36], [1, 0])
    groups = epg.Groups({"a": game, "b": game}, [0.5, 0.5], [[20, 0.2], [0.2, 2]])
    design = epg.optimal_design(groups, epg.Logit(0.1), 0.3)
    law = epg.GradientMechanism(groups, design.shares, design.reward, 1, 0.1)
    loop = epg.closed_loop(epg.EPG(groups, law), {g: epg.PBR(epg.Logit(0.1), 2) for g in "ab"})
    assert epg.invariant_region(loop).basis == "proof"
    bound = epg.peak_bound(loop, {"I": 0.004, "R": 0.3, "x": [0.3, 0.7]}, refine=True)
    assert bound.basis == "search"
    assert "no region that is proved invariant was reached" in bound.reason


def test_a_poll_on_too_many_strategies_is_told_the_limit():
    with pytest.raises(ValueError, match="counts has 301 strategies, and the limit is 300"):
        epg.estimate_mu(epg.Logit(1), np.linspace(0, 1, 301), np.ones(301))
