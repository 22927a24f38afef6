"""A planner who is wrong, with and without the washout."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import odeint
from scipy.special import expit

import epgcontrol as epg
from tests import cases
from tests.cases import BETA_STAR, BETAS, START
from tests.references import pinned, stored

TEN_YEARS = cases.days(3650)


def ten_years_under(truth, wrap=lambda loop: loop):
    """Return the outputs of Example 2 without a washout, and with one of 100 days."""
    loops = (wrap(cases.example(nonnegative=True, washout=days)) for days in (None, 100))
    return [epg.simulate(loop, TEN_YEARS, 0, START, truth).outputs for loop in loops]


def keeps_growing(spend):
    return spend[-1] > spend[-365] + 0.5


@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("as modelled", {}),
        ("faster recovery", {"recovery_rate": 0.11}),
        ("slower waning", {"waning_rate": 0.0025}),
        ("less transmission", {"betas": 0.8 * BETAS}),
    ],
)
def test_the_spend_after_ten_years(name, truth):
    expected = stored.WRONG_MODELS[name]
    plain, washed = ten_years_under(truth)
    assert washed["spend"][-1] == pytest.approx(expected["final_spend_with_washout"], abs=5e-4)
    assert plain["spend"][-1] == pytest.approx(expected["final_spend"], rel=5e-3)
    assert keeps_growing(plain["spend"]) == (name == "less transmission")
    assert_allclose(plain["I"].max(), expected["peak"], atol=5e-5)
    assert_allclose(washed["I"].max(), expected["peak_with_washout"], atol=5e-5)


def test_the_spend_after_ten_years_in_which_half_of_the_cases_are_missed():
    plain, washed = ten_years_under({"reporting": 0.5}, wrap=cases.observed)
    assert washed["spend"][-1] == pytest.approx(0.15, abs=5e-4)
    assert keeps_growing(plain["spend"])


def test_the_spend_after_ten_years_of_weekly_totals_a_week_late():
    truth = {"recovery_rate": 0.11, "betas": 0.9 * BETAS, "reporting": 0.75}
    without, with_one = (
        epg.simulate_sampled(loop, TEN_YEARS, START, 7, 7, truth).outputs["spend"]
        for loop in (cases.observed(cases.example(nonnegative=True)), cases.robust())
    )
    assert pinned(13.9) < without[-1] < pinned(14.1)
    assert without[-1] > without[-365] + 1
    # The washout holds the design's shares, so only the cost of care differs from the design's.
    true_infectious = (1 - 0.11 / (0.9 * BETA_STAR)) * 0.005 / 0.115
    spend_at_rest = 0.15 + cases.X_STAR[0] * 0.2 * (cases.I_STAR - true_infectious)
    assert with_one[-1] == pytest.approx(spend_at_rest, abs=5e-4)


def test_a_run_follows_the_law_typed_in():
    def rates(state, t):
        I, R, q, w, x = state
        B = BETAS @ [x, 1 - x]
        pull = 9 * (BETA_STAR - B)
        g = cases.paper_update([I, R], np.array([x, 1 - x]), q) - pull
        gap = -0.04 * (q + 50 * (BETA_STAR - B)) + cases.R_STAR[0] + 0.2 * cases.I_STAR - 0.2038
        of_epidemic = [(B * (1 - I - R) - 0.11) * I, 0.11 * I - 0.005 * R]
        return [*of_epidemic, 2 * (g - w + pull), (g - w) / 60, expit(gap) - x]

    law = epg.DampedMechanism(cases.game(), BETA_STAR, cases.R_STAR, 2, 3, 50, washout=100)
    days, truth = cases.days(600), {"recovery_rate": 0.11, "washout": 60}
    run = epg.simulate(cases.loop_with(law), days, 0, START, truth)
    assert run.state_labels == ["I", "R", "q", "offset", "x[0]", "x[1]"]
    expected = odeint(rates, [0.0158, 0.317, 0, 0, 1], days, rtol=1e-11, atol=1e-13)
    assert_allclose(run.x[:5], expected.T, rtol=1e-5, atol=2e-5)


def test_limits_hold_q_alone_and_nothing_winds_up():
    loop = cases.example(washout=100, q_limits=(-1, 0.001))
    run = epg.simulate(loop, cases.days(5000), 0, {**START, "I": 1e-5}, {"recovery_rate": 0.09})
    q, offset, B = (run.outputs[name] for name in ("q", "offset", "B"))
    assert (q.min(), q.max()) == (-1, 0.001)
    assert offset.max() > 0.01
    drive = [cases.paper_update(y, x, 0) for y, x in zip(run.x[:2].T, run.x[4:].T, strict=True)]
    inward = (drive - offset)[:-1] * np.sign(-0.5 - q[:-1]) > 1e-4
    assert (np.diff(q)[inward] != 0).all()
    assert B[-1] == pytest.approx(BETA_STAR, rel=1e-4)


def test_there_is_no_v_and_a_bad_washout_is_refused():
    loop = cases.example(washout=100)
    for analysis in (epg.check_lyapunov, lambda loop: epg.peak_bound(loop, START)):
        with pytest.raises(epg.NotApplicableError, match="a washout gives up"):
            analysis(loop)
    with pytest.raises(ValueError, match="washout = 0 must be positive"):
        cases.example(washout=0)


@cache
def setting(name):
    """A loop with constant costs and a budget of 0.4, its target shares, and a start."""
    if name == "two groups":
        loop = cases.ages_loop(upsilon=1, washout=100, nonnegative=True)
        return cases.observed(loop, reporting=0.4), loop.params["shares"], cases.AGES_START
    epidemic = epg.SIRS(1 / 7, 1 / 250) if name == "SIRS" else epg.SEIRS(1 / 7, 1 / 3, 1 / 250)
    game, rule = epg.Game(epidemic, [0.2, 0.26, 0.36], [2, 0.6, 0]), epg.PBR(epg.Logit(0.4), 3)
    loop, design = cases.designed(game, rule, 0.4, upsilon=4, washout=100, nonnegative=True)
    start = dict.fromkeys(epidemic.states, 0.004) | {"R": 0.3, "q": 0, "x": [0.1, 0.2, 0.7]}
    return cases.observed(loop, reporting=0.4), design.shares, start


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("name", ["SIRS", "SEIRS", "two groups"])
def test_errors_in_every_rate_leave_the_shares_the_budget_and_the_bounds(name):
    (loop, shares, start), generator = setting(name), np.random.default_rng(0)
    rates = [key for key in loop.params if key.startswith(("recov", "waning", "incub", "betas"))]
    for _ in range(8):
        truth = {key: loop.params[key] * generator.uniform(0.7, 1.3) for key in rates}
        truth["reporting"] = 0.4 * 2 ** generator.uniform(-1, 1)
        run = epg.simulate(loop, cases.days(10_000), 0, start, truth)
        assert run.outputs["I"][-1] > 1e-4
        assert_allclose(run.x[-len(shares) :, -1], shares, atol=1e-4)
        assert run.outputs["spend"][-1] == pytest.approx(0.4, rel=0.05)
        for signal in ("I", "spend"):
            bound = epg.peak_bound(loop, start, refine=True, params=truth, signal=signal)
            assert bound.basis == "proof"
            assert run.outputs[signal].max() <= bound.value <= 1.01 * run.outputs[signal].max()
