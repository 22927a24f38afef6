import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import epgcontrol as epg
from tests import cases
from tests.references import stored

X, P = np.array([0.5, 0.3, 0.2]), np.array([0.0, 1.0, 3.0])


def smith_rates(x, p, params):
    return params["speed"] * np.maximum(p[None, :] - p[:, None], 0)


def smith_storage(x, p, params):
    return x @ (smith_rates(x, p, params) ** 2).sum(axis=1) / (2 * params["speed"])


def test_fields_and_storages_by_hand():
    # With gain 1 and max_rate 2: φ(1) = 1, φ(2) = φ(3) = 2; Φ(1) = 0.5, Φ(2) = 2, Φ(3) = 4.
    smith = epg.Smith(3, max_rate=2)
    assert_allclose(smith.dynamics(0, X, P), [-1.5, 0.5 - 0.6, 1 + 0.6])
    assert smith.storage(X, P) == pytest.approx(0.5 * 4.5 + 0.3 * 2)
    # The mean payoff is 0.9, so the excesses are 0.1 and 2.1.
    bnn = epg.BNN(3, max_rate=2)
    assert_allclose(bnn.dynamics(0, X, P), [0, 0.1, 2] - 2.1 * X)
    assert bnn.storage(X, P) == pytest.approx(0.005 + 2.2)
    assert_allclose(epg.Replicator(3, gain=2).dynamics(0, X, P), 2 * X * (P - 0.9))


@pytest.mark.parametrize("kind", [epg.Smith, epg.BNN])
@pytest.mark.parametrize("max_rate", [None, 0.3])
def test_smith_and_bnn_are_passive(kind, max_rate):
    assert epg.check_passivity(kind(4, gain=2, max_rate=max_rate))


@pytest.mark.parametrize("upsilon", stored.SMITH)
def test_smith_against_reference_figures(upsilon):
    peak = stored.SMITH[upsilon]["peak_ratio"]
    bound = stored.SMITH[upsilon]["peak_bound_ratio"]
    game = epg.Game(epg.SIRS(0.1, 0.005), cases.BETAS, [0.2, 0])
    loop, design = cases.designed(game, epg.Smith(2, 0.1, 0.1), 0.1, upsilon=upsilon)
    assert_allclose([design.beta, *design.reward], [0.17, 0.2, 0])
    response = epg.simulate(loop, cases.days(2500, 10), 0, cases.OLD_ENDEMIC)
    assert response.states["I"].max() / design.infectious == pytest.approx(peak, rel=1e-5)
    assert epg.peak_bound(loop, cases.OLD_ENDEMIC).ratio == pytest.approx(bound, rel=1e-6)
    # At equal shares the two sides of the kink have the same slope.
    assert_allclose(epg.linearize(loop).B[3], [0.05, -0.05])


@pytest.mark.parametrize("kind", [epg.Smith, epg.BNN])
@pytest.mark.parametrize("analysis", [epg.linearize, epg.check_stability, epg.margins])
def test_a_kink_is_reported_instead_of_one_of_its_sides(kind, analysis):
    with pytest.raises(epg.NotApplicableError, match="kink"):
        analysis(cases.example(kind(2)))


def test_replicator_brings_back_a_tiny_share_and_has_no_guarantee():
    days = cases.days(100)
    response = epg.simulate(epg.Replicator(2), days, [1, 0], [1e-30, 1])
    assert_allclose(response.x[0], expit(days + math.log(1e-30)), rtol=1e-6)
    with pytest.raises(epg.NotApplicableError, match="not δ-passive"):
        epg.peak_bound(cases.example(epg.Replicator(2)), cases.START)


def test_a_users_rule_from_rates_or_a_field():
    by_rates = epg.LearningRule(3, rates=smith_rates, storage=smith_storage, params={"speed": 1})
    assert_allclose(by_rates.dynamics(0, X, P, {"speed": 2}), [-4, 1 - 1.2, 3 + 1.2])
    assert epg.check_passivity(by_rates)
    by_field = epg.LearningRule(2, field=lambda x, p: np.exp(p) / np.exp(p).sum() - x)
    response = epg.simulate(cases.example(by_field), [0, 100], 0, cases.START)
    assert response.x[0, -1] == pytest.approx(stored.STATES[1][100][0], rel=1e-7)
    with pytest.raises(epg.NotApplicableError, match="pass storage="):
        epg.check_passivity(by_field)


def test_a_nan_payoff_is_not_taken_for_no_switching():
    law = epg.CustomMechanism(None, lambda y, x, q: [np.sqrt(0.3 - y[1]), 0], 0)
    with pytest.raises(epg.SimulationError, match="payoff stops being finite"):
        epg.simulate(cases.loop_with(law, epg.Smith(2)), [0, 500], 0, [0.02, 0.2, 0.5, 0.5])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: epg.PBR(epg.Logit(1), 1), "strategies = 1"),
        (lambda: epg.PBR(epg.Logit(1), 10**6), "from 2 to 300"),
        (lambda: epg.PBR(epg.Logit(1), 2, rate=-1), "rate = -1"),
        (lambda: epg.Smith(2, max_rate=0), "max_rate = 0"),
        (lambda: epg.LearningRule(2, field=lambda x, p: p), "leaves the simplex"),
        (lambda: epg.LearningRule(2, field=lambda x, p: p - p.mean()), "leaves the simplex"),
        (lambda: epg.LearningRule(2, rates=lambda x, p: p - p[:, None]), "must not be negative"),
    ],
)
def test_bad_rules_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_verdicts_at_a_vertex():
    game = epg.Game(epg.SIRS(0.1, 0.005), cases.BETAS, [0.2, 0])
    # Under BNN the worse strategy dies out like 1/t, which is no exponential decay.
    assert (
        epg.check_stability(
            cases.loop_with(epg.ConstantReward([0.1, 0]), epg.BNN(2), game)
        ).decay_rate
        == 0
    )
    imitation = cases.loop_with(epg.ConstantReward([0.3, 0]), epg.Replicator(2), game)
    assert_allclose(epg.equilibrium(imitation).states["x"], [1, 0], atol=1e-12)
    assert epg.check_stability(imitation)
