import pickle

import control as ct
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special

import epgcontrol as epg
from tests import cases
from tests.references import stored


@pytest.mark.parametrize("kappa", [1, 4, 10])
def test_eigenvalues_of_example_2(kappa):
    expected = np.array(stored.EIGENVALUES[kappa])
    stability = epg.check_stability(cases.example(), {"kappa": kappa})
    assert stability.holds
    assert_allclose(stability.eigenvalues, expected, rtol=1e-8)
    assert stability.decay_rate == pytest.approx(-expected.real.max())


@given(st.integers(0, 10**6))
def test_the_papers_jacobian_and_polynomial_at_random_parameters(seed):
    generator = np.random.default_rng(seed)
    gamma, waning, births, kappa, upsilon, mu = np.exp(generator.uniform(-1, 1, 6)) * (
        [0.1, 0.005, 0.001, 2, 2, 0.5]
    )
    sigma, omega, count = gamma + births, waning + births, generator.integers(2, 6)
    betas = sigma * (1 + np.cumsum(generator.uniform(0.1, 0.5, count)))
    costs, reward = np.cumsum(generator.uniform(0.05, 0.3, count))[::-1], generator.random(count)
    target = betas[0] + generator.uniform(0.1, 0.9) * np.ptp(betas)
    game = epg.Game(epg.SIRS(gamma, waning, births), betas, costs)
    law = epg.PassivityMechanism(game, target, reward, kappa, upsilon)
    loop = cases.loop_with(law, epg.PBR(epg.Logit(mu), count), game)

    def shares(q):
        return special.softmax((q * betas + reward - costs) / mu)

    q_bar = optimize.brentq(lambda q: shares(q) @ betas - target, -1e4, 1e4, xtol=1e-14)
    eta, excess = omega / (omega + gamma), target - sigma
    rest = [eta * excess / target, (1 - eta) * excess / target, q_bar, *shares(q_bar)]
    assert_allclose(epg.equilibrium(loop).states, rest, rtol=1e-9, atol=1e-11)

    gain = betas @ (shares(q_bar) * (betas - target)) / mu
    of_i = kappa * sigma**2 / target**2 * eta / excess
    of_r = kappa * sigma**2 / target**2 * (1 - eta) ** 2 / gamma
    of_b = kappa * upsilon**2
    matrix = [
        [-eta * excess, -eta * excess, 0, eta * excess * sigma / target**2],
        [gamma, -omega, 0, 0],
        [kappa * sigma / excess, kappa * sigma * (1 - eta) / gamma, 0, -of_i - of_r - of_b],
        [0, 0, gain, -1],
    ]
    polynomial = [
        1,
        1 + omega + eta * excess,
        omega + (eta + omega) * excess + gain * (of_i + of_r + of_b),
        omega * excess
        + gain * ((omega + eta * excess) * of_b + omega * of_i + eta * excess * of_r),
        gain * omega * excess * of_b,
    ]
    reduced, stability = epg.linearize(loop, reduced=True), epg.check_stability(loop)
    assert reduced.state_labels == ["I", "R", "q", "B"]
    assert ("x[0]" in reduced.output_labels) == (count == 2)
    assert_allclose(reduced.A, matrix, rtol=1e-10, atol=1e-14)
    assert_allclose(stability.polynomial, polynomial, rtol=1e-10)
    with_the_rest = np.polymul(polynomial, np.poly([-1] * (count - 1)))
    assert_allclose(np.poly(epg.linearize(loop).A), with_the_rest, rtol=1e-9)
    assert len(stability.eigenvalues) == count + 2


def test_the_reduced_model_has_the_same_response():
    loop = cases.designed(cases.four_strategies(), epg.PBR(epg.Logit(0.1), 4), 0.2)[0]
    full, reduced = (epg.linearize(loop, reduced=flag) for flag in (False, True))
    assert_allclose(reduced["I", "w[1]"](0.02j), full["I", "w[1]"](0.02j), rtol=1e-9)


def test_where_b_is_not_enough_only_the_last_share_goes():
    law = epg.CustomMechanism(None, lambda y, x, q: [0.5 - x[1], 0.2, 0], 0)
    reduced = epg.linearize(cases.loop_with(law, setting=cases.three_strategies()), reduced=True)
    assert reduced.state_labels == ["I", "R", "x[0]", "x[1]"]


def test_a_wrong_sign_is_unstable_and_kappa_0_is_not_called_stable():
    backward = cases.loop_with(cases.typed_in(lambda y, x, q: -cases.paper_update(y, x, q)))
    stability = epg.check_stability(backward)
    assert not stability
    assert stability.decay_rate < 0
    assert "UNSTABLE" in str(stability)
    assert epg.margins(backward).delay == 0
    assert epg.check_stability(cases.example(kappa=0)).decay_rate == 0


def test_a_kink_in_the_rewards_alone_leaves_the_stability_decidable():
    loop, _ = cases.designed(cases.game(), epg.PBR(epg.Logit(1), 2), 0, nonnegative=True)
    with pytest.raises(epg.NotApplicableError, match=r"outputs of .*'spend'"):
        epg.linearize(loop)
    signed = cases.designed(cases.game(), epg.PBR(epg.Logit(1), 2), 0)[0]
    assert epg.check_stability(loop).decay_rate == pytest.approx(
        epg.check_stability(signed).decay_rate
    )
    assert epg.margins(loop).delay == pytest.approx(epg.margins(signed).delay)


@pytest.mark.slow
@pytest.mark.parametrize("mu", [1, 1e-3])
def test_a_wrong_model_settles_where_the_simulation_does(mu):
    true = epg.Game(epg.SIRS(0.105, 0.006), [0.145, 0.2], [0.25, 0])
    loop = cases.loop_with(cases.mechanism(), epg.PBR(epg.Logit(mu), 2), true)
    rest = pickle.loads(pickle.dumps(epg.equilibrium(loop)))
    assert isinstance(rest, ct.OperatingPoint)
    assert_allclose(epg.simulate(loop, [0, 30000], 0, cases.START).x[:, -1], rest.states, rtol=1e-5)
    assert abs(rest.outputs["B"] - cases.BETA_STAR) > 1e-4
    report = epg.analyze(loop, cases.START)
    assert "recovery_rate is 0.105, not 0.1" in report.mismatch
    assert "the costs differ" in report.mismatch
    assert "Lost: convergence" in str(report)
    assert report.stability
    assert report.peak_bound is None


def test_no_endemic_equilibrium_is_an_error():
    with pytest.raises(epg.NotApplicableError, match="dies out under every strategy"):
        epg.equilibrium(cases.example(), {"recovery_rate": 0.3})
    chasing = epg.CustomMechanism(lambda y, x, q: 0.5 - y[0], lambda y, x, q: q * cases.BETAS, 1)
    with pytest.raises(epg.SolverError, match="found no endemic equilibrium"):
        epg.equilibrium(cases.loop_with(chasing))
    with pytest.raises(epg.NotApplicableError, match="pass a point"):
        epg.linearize(epg.Smith(2))
