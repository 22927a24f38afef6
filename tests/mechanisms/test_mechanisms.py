import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import epgcontrol as epg
from tests import cases
from tests.references import stored

STATE = [0.03, 0.2, 1.5, 0.3, 0.7]


def test_the_derived_law_is_the_papers():
    y, q, x = STATE[:2], STATE[2], np.array(STATE[3:])
    block = epg.EPG(cases.game(), cases.mechanism(kappa=4))
    assert block.dynamics(0, STATE[:3], x)[2] == pytest.approx(
        4 * cases.paper_update(y, x, q), rel=1e-12
    )
    assert_allclose(block.output(0, STATE[:3], x)[2:4], cases.paper_reward(y, x, q), rtol=1e-12)


def test_the_papers_law_typed_in_gives_the_reference_figures():
    loop = pickle.loads(pickle.dumps(cases.loop_with(cases.typed_in())))
    day_30 = epg.simulate(loop, [0, 30], 0, cases.START).x[:, -1]
    report = epg.analyze(loop, day_30)
    assert not report.unassessed
    assert report.game_passivity
    assert report.lyapunov
    assert report.level == pytest.approx(stored.V_ON_DAY_30[1], rel=1e-6)
    assert report.stability.decay_rate == pytest.approx(-stored.EIGENVALUES[1][-1].real, rel=1e-7)
    assert report.margins.delay == pytest.approx(stored.DELAY_MARGIN, abs=0.5)
    assert report.peak_bound.ratio == pytest.approx(stored.PEAK_BOUND_FROM_DAY_30[1], rel=3e-6)
    assert report.refined_peak_bound.ratio == pytest.approx(stored.PEAK_RATIO[1], rel=1e-5)
    built_in = epg.spend_bound(cases.example(), day_30).value
    assert report.spend_bound.value == pytest.approx(built_in, rel=1e-5)
    assert epg.spend_bound(loop, cases.START).value == math.inf


@pytest.mark.slow
def test_an_untraceable_mechanism_runs_with_one_warning():
    def update(y, x, q):
        return float(cases.paper_update(y, x, q))

    with pytest.warns(epg.TracingWarning, match="CustomMechanism.*update") as caught:
        loop = cases.loop_with(cases.typed_in(update))
    assert len(caught) == 1
    loop = pickle.loads(pickle.dumps(loop))
    assert epg.simulate(loop, [0, 100], 0, cases.START).x[0, -1] == pytest.approx(
        stored.STATES[1][100][0], rel=1e-7
    )
    assert epg.check_stability(loop).decay_rate == pytest.approx(
        -stored.EIGENVALUES[1][-1].real, rel=1e-6
    )
    assert epg.check_lyapunov(loop)


def test_named_states_and_own_parameters():
    def update(y, x, q, params):
        return [(y[0] - q[0]) / params["lag"], params["ki"] * (0.019 - q[0])]

    law = epg.CustomMechanism(
        update, lambda y, x, q: q[1] * cases.BETAS, ["seen", "total"], params={"lag": 7, "ki": 2}
    )
    loop = cases.loop_with(law)
    assert loop.dynamics(0, [0.03, 0.2, 0.01, 0, 1, 0], [0, 0], {"lag": 2})[2] == pytest.approx(
        0.01
    )
    rest = epg.equilibrium(loop)
    assert_allclose([rest.states["I"], rest.states["seen"]], 0.019)
    report = epg.analyze(loop, rest)
    assert report.stability
    assert "pass storage= to CustomMechanism" in report.unassessed["lyapunov"]
    assert "not assessed" in str(report)


@pytest.mark.parametrize(
    "law",
    [epg.ConstantReward(cases.R_STAR), epg.CustomMechanism(None, lambda y, x, q: cases.R_STAR, 0)],
)
def test_a_constant_optimal_reward_settles_at_the_design(law):
    loop = cases.loop_with(law)
    assert loop.state_labels == ["I", "R", "x[0]", "x[1]"]
    assert epg.equilibrium(loop).outputs["B"] == pytest.approx(cases.BETA_STAR, rel=1e-9)
    assert epg.check_stability(loop)
    assert epg.margins(loop).delay == math.inf


def test_the_pi_law():
    loop = cases.loop_with(epg.PIMechanism(cases.game(), cases.BETA_STAR, [0.1, 0], kp=300, ki=5))
    error = cases.I_STAR - STATE[0]
    assert loop.dynamics(0, STATE, [0, 0])[2] == pytest.approx(5 * error)
    assert_allclose(
        loop.output(0, STATE, [0, 0])[2:4], [0.1, 0] + (1.5 + 300 * error) * cases.BETAS
    )
    assert epg.equilibrium(loop).states["I"] == pytest.approx(cases.I_STAR)


def test_the_damped_law_keeps_the_storage_and_a_negative_gain_would_not():
    loop = cases.loop_with(
        epg.DampedMechanism(cases.game(), cases.BETA_STAR, cases.R_STAR, 1, 3, 500)
    )
    term = 500 * (cases.BETA_STAR - 0.178) * cases.BETAS
    added = loop.output(0, STATE, [0, 0])[2:4] - cases.paper_reward(STATE[:2], None, 1.5)
    assert_allclose(added, term)
    report, response = (
        epg.analyze(loop, cases.START),
        epg.simulate(loop, cases.days(900), 0, cases.START),
    )
    assert report.game_passivity
    assert report.lyapunov
    assert 1 <= report.refined_peak_bound.value / response.x[0].max() < 1.002

    def reward(y, x, q):
        return cases.paper_reward(y, x, q - 5 * (cases.BETA_STAR - cases.BETAS @ x))

    assert not epg.check_passivity(epg.EPG(cases.game(), cases.typed_in(reward=reward)))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"beta_bar": 0.15}, "beta_bar = 0.15 cannot be held.*between 0.15"),
        ({"beta_bar": 0.19}, "beta_bar = 0.19"),
        ({"r_bar": [1, 0, 0]}, "r_bar = .* has 3 entries"),
        ({"kappa": -1}, "kappa = -1"),
        ({"kappa": math.nan}, "kappa = nan"),
        ({"upsilon": 0}, "upsilon = 0"),
        ({"q_limits": (1, -1)}, "low first"),
    ],
)
def test_bad_settings_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        cases.mechanism(**changes)


def test_a_target_at_the_threshold_and_a_wrong_size_are_refused():
    with pytest.raises(ValueError, match=r"strictly between 0\.1 "):
        epg.PassivityMechanism(epg.Game(epg.SIS(0.1), [0.05, 0.2], [1, 0]), 0.1, [1, 0], 1, 1)
    with pytest.raises(ValueError, match="reward returns 1 values; it must return 2"):
        epg.EPG(cases.game(), epg.CustomMechanism(None, lambda y, x, q: y[0], 0))
