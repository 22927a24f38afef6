import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import epgcontrol as epg
from tests import cases
from tests.references import stored


def three_equilibria(width=0.02):
    def care(I):
        return 0.4 + 0.3 * np.tanh((I - 0.44) / width)

    def drift(I):
        return 1 - 0.1 / (0.19 - 0.04 * special.expit((0.4 - care(I)) / 0.1)) - I

    game = epg.Game(epg.SIS(0.1), cases.BETAS, lambda I: [care(I), 0])
    loop = cases.loop_with(epg.ConstantReward([0.4, 0]), epg.PBR(epg.Logit(0.1), 2), game)
    return loop, [
        optimize.brentq(drift, *ends) for ends in ((0.3, 0.4), (0.4, 0.455), (0.455, 0.5))
    ]


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("width", [0.02, 1e-6])
def test_the_report_lists_every_equilibrium_and_follows_the_start(width):
    loop, levels = three_equilibria(width)
    if width == 0.02:
        assert_allclose(levels, stored.THREE_EQUILIBRIA, rtol=0, atol=1e-5)
    for start, level in (([0.47, 0.1, 0.9], levels[2]), ([0.2, 0.1, 0.9], levels[0])):
        report = epg.analyze(loop, start)
        assert report.equilibrium.states["I"] == pytest.approx(level)
        assert_allclose([point.states["I"] for point in report.equilibria], levels)
        assert report.stability
        assert "one of 3 equilibria" in str(report)
    for result in (
        epg.analyze(loop),
        epg.equilibrium(loop),
        epg.check_stability(loop),
        epg.margins(loop),
    ):
        assert "one of 3 equilibria" in str(result)
    assert "equilibria" not in str(epg.analyze(cases.example(), cases.START))


@pytest.mark.slow
def test_a_guess_picks_an_equilibrium_and_a_start_beside_the_unstable_one_leaves_it():
    loop, levels = three_equilibria()
    found = [epg.equilibrium(loop, guess={"I": level + 0.002}) for level in levels]
    assert_allclose([point.states["I"] for point in found], levels)
    assert [epg.check_stability(loop, guess=point).holds for point in found] == [True, False, True]
    beside = found[1].states + np.array([1e-7, 0, 0])
    assert epg.analyze(loop, beside).equilibrium.states["I"] == pytest.approx(levels[2])
    with pytest.raises(ValueError, match="guess"):
        epg.equilibrium(loop, guess={"J": 0.4})


def test_a_sweep_settles_each_run_at_its_own_equilibrium():
    table = epg.sweep(three_equilibria()[0], cases.days(2000), [0.47, 0.1, 0.9], {"I": [0.2, 0.47]})
    assert np.isfinite(table["settling_time"]).all()


@pytest.mark.slow
def test_a_start_that_never_settles_is_told_so():
    law = epg.PIMechanism(cases.game(), cases.BETA_STAR, cases.R_STAR, kp=0, ki=1000)
    report = epg.analyze(cases.loop_with(law), cases.START)
    assert not report.stability
    assert "NOT seen to settle" in " ".join(str(report).split())


def lag(update=lambda t, x, u, params: (u - x) / 7, output=None):
    return ct.nlsys(update, output, inputs=1, states=1, outputs=1)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    "block",
    [
        lag,
        lambda: lag(lambda t, x, u, p: (np.log(u) - x) / 7, lambda t, x, u, p: np.exp(x)),
        lambda: lag(lambda t, x, u, p: x * np.log(u / x) / 7),
    ],
)
def test_a_lag_written_as_an_nlsys_is_analysed_like_a_linear_one(block):
    loop, linear = cases.measured_through(block()), cases.measured_through(ct.ss(ct.tf(1, [7, 1])))
    assert epg.equilibrium(loop).outputs["I"] == pytest.approx(cases.I_STAR)
    assert_allclose(epg.check_stability(loop).eigenvalues, epg.check_stability(linear).eigenvalues)
    assert epg.analyze(loop).margins.delay == pytest.approx(epg.margins(linear).delay)


def test_a_mechanism_that_takes_the_logarithm_of_its_own_filter():
    law = epg.CustomMechanism(
        lambda y, x, q: [(y[0] - q[0]) / 7, 0.1 * np.log(0.019 / q[0])],
        lambda y, x, q: q[1] * cases.BETAS + [0.3, 0],
        2,
    )
    assert_allclose(epg.equilibrium(cases.loop_with(law)).states[[0, 2]], 0.019)


def test_a_misnamed_signal_is_named():
    with pytest.raises(epg.SolverError, match=r"nothing feeds the input \['I_measured'\]"):
        epg.equilibrium(cases.measured_through(lag(), seen="I_meas"))


def test_an_equilibrium_on_a_steep_piece_between_two_others_is_found():
    levels = [0.35038, 0.35266, 0.37596, 0.40526, 0.4109, 0.41688, 0.44869]
    costs = [0.18333, 0.75228, 0.53293, 0.61171, 0.52744, 0.16959, 0.18443]

    def drift(I):
        careful = special.expit((0.4 - np.interp(I, levels, costs)) / 0.02)
        return 1 - 0.1 / (0.19 - 0.04 * careful) - I

    game = epg.Game(epg.SIS(0.1), cases.BETAS, lambda I: [np.interp(I, levels, costs), 0])
    loop = cases.loop_with(epg.ConstantReward([0.4, 0]), epg.PBR(epg.Logit(0.02), 2), game)
    found = [point.states[0] for point in epg.analyze(loop).equilibria]
    brackets = ((0.3, 0.35), (0.35, 0.36), (0.41, 0.42))
    assert_allclose(found, [optimize.brentq(drift, *bracket) for bracket in brackets], 1e-6)
