"""The invariant region, and the bounds that rest on it."""

import math
import pickle

import control as ct
import flint
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import epgcontrol as epg
from tests import cases
from tests.cases import BETA_STAR, I_STAR, R_STAR, START
from tests.references import stored

WRONG = {"recovery_rate": 0.11}


def pi_loop(kp=100, ki=5):
    return cases.loop_with(epg.PIMechanism(cases.game(), BETA_STAR, R_STAR, kp, ki))


def with_fault(fault):
    """The paper's law with no storage, and a term added to dq/dt."""
    return cases.loop_with(
        cases.typed_in(lambda y, x, q: cases.paper_update(y, x, q) + fault(y[0]), storage=None)
    )


def lagged():
    return cases.measured_through(
        ct.nlsys(lambda t, x, u, params: (u - x) / 7, None, inputs=1, outputs=1, states="lag")
    )


def tied():
    """At rest the payoffs are equal, and so are the two least rewards."""
    game = epg.Game(epg.SIRS(0.1, 0.005), [0.12, 0.15, 0.19], [0.5, 0.2, 0])
    return cases.designed(game, epg.PBR(epg.Logit(0.3), 3), 0.01, nonnegative=True, washout=100)[0]


LOOPS = {
    "a wrong model": (cases.example, START, WRONG),
    "a washout and an observer": (cases.robust, START, {**WRONG, "reporting": 2}),
    "a delay": (lambda: cases.measured_through(ct.tf(*ct.pade(14, 4))), START, {}),
    "an nlsys": (lagged, {**START, "lag": 0.0158}, {}),
    "a PI law": (pi_loop, START, {}),
    "no storage": (lambda: with_fault(lambda I: 0), START, {}),
    "equal rewards": (tied, {**START, "x": [0, 0, 1]}, {}),
    "equal payoffs": (lambda: cases.example(beta_bar=0.17, washout=50), START, {}),
    "q at its limit": (lambda: cases.example(q_limits=(-5, 5)), START, WRONG),
    "q at kappa = 0": (cases.example, {**START, "q": 3}, {"kappa": 0}),
    "groups": (
        lambda: cases.ages_loop(leak=0.01),
        {**cases.AGES_START, "q": 1},
        {"recovery_rate_old": 0.16},
    ),
}


@pytest.mark.slow_after(10)
@pytest.mark.parametrize("name", LOOPS)
def test_a_loop_without_v_gets_tight_bounds(name):
    build, start, params = LOOPS[name]
    loop, days = build(), np.union1d(cases.days(4000, 4), cases.days(10, 200))
    run = epg.simulate(loop, days, 0, start, params)
    for signal in ("I", "spend", run.state_labels[1], run.output_labels[-1]):
        highest = (run.outputs if signal in run.output_labels else run.states)[signal].max()
        bound = epg.peak_bound(loop, start, refine=True, params=params, signal=signal)
        assert (bound.basis, bound.reason, bound.trivial) == ("proof", "", False)
        assert highest <= bound.value <= highest + 2e-3 * abs(highest)


@pytest.mark.parametrize(
    "name", ["a wrong model", "a washout and an observer", "a delay", "equal rewards", "groups"]
)
def test_the_rates_point_inward_all_over_the_boundary(name):
    build, _, params = LOOPS[name]
    region = epg.invariant_region(loop := build(), params)
    rates, centre = epg.to_casadi(loop, params).dynamics, np.array(region.equilibrium.states)
    z = np.random.default_rng(0).normal(size=(region.axes.shape[1], 2000))
    z /= np.linalg.norm(z, axis=0)
    moves = rates(0, centre[:, None] + region.axes @ z, np.zeros((loop.ninputs, 1))).full()
    widths = np.c_[region.half_widths]
    of_z = np.linalg.lstsq(region.axes / widths, moves / widths)[0]
    assert (z * of_z).sum(axis=0).max() <= -0.7 * region.decay_rate < 0
    assert [region.contains(centre + k * region.axes @ z[:, 0]) for k in (0, 0.99, 1.01)] == [
        True,
        True,
        False,
    ]


FAULTS = {
    "step": lambda I, at: 50 * (at < I),
    "kink": lambda I, at: 1e7 * np.maximum(I - at, 0),
    "spike": lambda I, at: 50 * np.exp(-(((I - at) / 1e-10) ** 2)),
    "band": lambda I, at: 50 * (np.abs(I - at) < 1e-13),
}


@pytest.mark.parametrize("kind", FAULTS)
def test_a_fault_just_inside_shrinks_the_region_and_one_just_outside_does_not(kind):
    sound = epg.invariant_region(with_fault(lambda I: 0))
    width = sound.half_widths["I"]
    loops = (with_fault(lambda I, k=k: FAULTS[kind](I, I_STAR + k * width)) for k in (0.98, 1.02))
    inside, outside = (
        epg.invariant_region(loop, guess=sound.equilibrium).half_widths["I"] for loop in loops
    )
    assert 0.3 * width < inside < 0.98 * width
    assert outside == pytest.approx(width, rel=1e-3)


def test_a_late_peak_is_not_missed():
    """A slow state wakes a second wave, long after I seemed to be at rest."""
    law = epg.CustomMechanism(
        lambda y, x, q: (1 - q) / 5000,
        lambda y, x, q: [0.2 - 9 * np.exp(-(((q[0] - 0.9) / 0.002) ** 2)), 0],
        1,
    )
    loop, start = cases.loop_with(law), {"I": 0.0196, "R": 0.392, "q": 0, "x": [0.5, 0.5]}
    highest = (
        epg.simulate(loop, cases.days(13_000), 0, start, solve_ivp_kwargs={"max_step": 20})
        .outputs["I"]
        .max()
    )
    assert 0.025 < highest <= epg.peak_bound(loop, start, refine=True).value < 1.01 * highest


def test_a_disease_that_is_driven_out_is_bounded():
    game = epg.Game(epg.SIRS(0.1, 0.005), [0.05, 0.19], [0.2, 0])
    loop, start = cases.loop_with(epg.ConstantReward([2, 0]), setting=game), [0.01, 0, 0, 1]
    bound = epg.peak_bound(loop, start, refine=True)
    assert bound.value == pytest.approx(
        epg.simulate(loop, cases.days(5, 200), 0, start).x[0].max(), rel=1e-4
    )
    assert (bound.basis, bound.ratio) == ("proof", None)


@pytest.mark.slow_after(1)
@pytest.mark.filterwarnings("ignore::epgcontrol.TracingWarning")
@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda: with_fault(lambda I: 1e-9 * math.erf(I)), "not traced"),
        (
            lambda: cases.example(epg.PBR(epg.IIDNoise(stats.norm()), 2), washout=100),
            "computed numerically",
        ),
        (lambda: cases.example(epg.Smith(2), washout=100), "jump or bend"),
    ],
)
def test_without_a_proof_the_region_is_refused_and_the_bound_is_a_search(build, reason):
    with pytest.raises(epg.NotApplicableError, match=f"no proof.*{reason}"):
        epg.invariant_region(loop := build())
    bound = epg.peak_bound(loop, START, refine=True)
    assert bound.basis == "search"
    assert reason in bound.reason
    assert bound.value == pytest.approx(
        epg.simulate(loop, cases.days(300, 4), 0, START).x[0].max(), rel=1e-3
    )


def test_a_loop_that_does_not_converge_is_told_so(monkeypatch):
    monkeypatch.setattr("epgcontrol.analysis.bounds.settling.EVALUATIONS", 30_000)
    ringing = pi_loop(0, 3000)
    with pytest.raises(epg.NotApplicableError, match="is unstable"):
        epg.invariant_region(ringing)
    for loop, start, params, fate in (
        (ringing, START, {}, "I still moves between"),
        (ringing, epg.equilibrium(ringing), {}, ""),
        (cases.example(nonnegative=True), START, {"betas": [0.12, 0.152]}, "its spend runs away"),
    ):
        with pytest.raises(epg.NotApplicableError, match=f"does not converge.*{fate}"):
            epg.peak_bound(loop, start, refine=True, params=params)


def test_other_signals_need_refine_and_are_drawn():
    with pytest.raises(epg.NotApplicableError, match="refine=True"):
        epg.peak_bound(cases.example(), START, signal="R")
    with pytest.raises(ValueError, match="unknown signal 'H'"):
        epg.peak_bound(cases.example(), START, refine=True, signal="H")
    bound = epg.peak_bound(cases.example(), START, refine=True, signal="R")
    plot = epg.simulate(cases.example(), [0, 1], 0, START).plot(bounds=[bound], compartment="R")
    assert_allclose(plot.axes.flat[0].get_lines()[-1].get_ydata(), bound.value)


def test_the_region_pickles():
    region = pickle.loads(pickle.dumps(epg.invariant_region(cases.example())))
    assert region.contains(region.equilibrium)
    assert not region.contains(START)


def watched_by(block, first=None):
    """A loop with a block of the user's that only listens."""
    blocks = [first or cases.example().syslist[0], block, epg.PBR(epg.Logit(1), 2)]
    return ct.interconnect(blocks, inputs=[], outputs=["y"], check_unused=False)


def test_the_sum_of_q_counts_where_a_block_reads_it():
    law = epg.GradientMechanism(cases.game(), cases.X_STAR, R_STAR, 1, 1)
    slow = ct.nlsys(
        lambda t, x, u, params: 1e-3 * (u - x), None, inputs="spend", outputs="y", states="z"
    )
    loop = watched_by(slow, epg.EPG(cases.game(), law))
    raised = np.array(epg.equilibrium(loop).states) + np.isin(range(7), [2, 3])
    assert not epg.invariant_region(loop).contains(raised)
    assert epg.peak_bound(loop, raised, refine=True, signal="y").value == pytest.approx(1.15, 2e-3)


def test_an_alarm_that_has_long_been_quiet_does_not_stop_the_bound():
    alarm = ct.nlsys(
        lambda t, x, u, params: (u > 0.02) - x, None, inputs="I", outputs="y", states="z"
    )
    bound = epg.peak_bound(watched_by(alarm), {**START, "z": 0}, refine=True)
    assert (bound.basis, bound.ratio) == ("proof", pytest.approx(stored.PEAK_RATIO[1], rel=1e-3))


def test_brief_peaks_after_a_switch_are_found():
    """After a step, two equal lags differ by at most 1/e."""
    window = ct.nlsys(
        None, lambda t, x, u, params: (u > 0.35) * (u < 0.3501), inputs="R", outputs="y"
    )
    assert epg.peak_bound(watched_by(window), START, refine=True, signal="y").value >= 1
    lags = ct.nlsys(
        lambda t, x, u, params: [100 * ((u[0] > 0.025) - x[0]), 100 * (x[0] - x[1])],
        lambda t, x, u, params: x[0] - x[1],
        inputs="I",
        outputs="y",
        states=["a", "b"],
    )
    bound = epg.peak_bound(watched_by(lags), {**START, "a": 0, "b": 0}, refine=True, signal="y")
    assert 1 / np.e <= bound.value <= 1.001 / np.e


def test_a_loop_without_v_is_revised_under_a_refined_bound():
    revision = epg.revise(loop := cases.robust(), cases.GENEROUS, bumpless=True)
    run = epg.simulate(loop, cases.days(2000, 2), 0, revision.state, revision.params)
    assert revision.level is None
    assert revision.peak.value == pytest.approx(run.outputs["I"].max(), rel=1e-3)


def test_a_low_precision_of_arb_spoils_no_proof_and_is_left_as_it_was(monkeypatch):
    monkeypatch.setattr(flint.ctx, "prec", 10)
    bound = epg.peak_bound(cases.robust(), cases.START, refine=True)
    assert (bound.basis, flint.ctx.prec) == ("proof", 10)


def test_an_inverse_hyperbolic_sine_has_its_proof_too():
    loop = with_fault(lambda I: 1e-9 * np.arcsinh(I))
    assert epg.peak_bound(loop, START, refine=True).basis == "proof"
