import math

import control as ct
import numpy as np
import pytest

import epgcontrol as epg
from tests import cases


def test_the_readmes_rule():
    rule, point = epg.PBR(epg.Logit(1), 2), epg.equilibrium(cases.example())
    x, p = point.states["x"], point.outputs["p"]
    # For two strategies, the logit rule has the local index μ / (2 x[0] x[1]).
    index = 1 / (2 * np.prod(cases.X_STAR))
    assert epg.passivity_index(rule, x, p) == pytest.approx(index, abs=5e-4)
    assert ct.ispassive(epg.linearize(rule, x, reduced=True, inputs=p))
    assert ct.ispassive(epg.linearize(epg.PBR(epg.Logit(1), 4), reduced=True))
    backward = epg.LearningRule(2, field=lambda x, p: np.exp(-p) / np.exp(-p).sum() - x)
    assert not ct.ispassive(epg.linearize(backward, [0.5, 0.5], reduced=True))


@pytest.mark.parametrize(("mu", "rate"), [(1, 1), (0.05, 30), (1e3, 1e-3)])
def test_logit_has_one_over_the_largest_slope_of_its_choice_function(mu, rate):
    x = epg.Logit(mu)(p := mu * np.array([1, 0, -0.5, 2]))
    largest = np.linalg.eigvalsh(np.diag(x) - np.outer(x, x))[-1] / mu
    assert epg.passivity_index(epg.PBR(epg.Logit(mu), 4, rate), x, p) == pytest.approx(1 / largest)


def index_of(update, reward, states):
    """With SIS and constant costs the epidemic is hidden, and G is the law's own, on B."""
    game = epg.Game(epg.SIS(0.1), [0.2, 0.3, 0.5], [0.4, 0.1, 0])
    along = game.betas - game.betas.mean()
    law = epg.CustomMechanism(
        lambda y, x, q: update(q, along @ x),
        lambda y, x, q: -reward(q, along @ x) * along / (along @ along),
        states,
    )
    return epg.passivity_index(epg.EPG(game, law), [0.5, *[0] * states], [0.3, 0.3, 0.4])


@pytest.mark.parametrize(
    ("update", "reward", "states", "index"),
    [
        (lambda q, u: u - 3 * q, lambda q, u: 2 * q[0], 1, 1.5),  # 2 / (s + 3)
        (lambda q, u: u + 3 * q, lambda q, u: 2 * q[0], 1, -1.5),  # 2 / (s − 3)
        (lambda q, u: u, lambda q, u: q[0], 1, 0),  # 1 / s
        (None, lambda q, u: 4 * u, 0, 0.25),
        (None, lambda q, u: 0, 0, math.inf),
        (lambda q, u: [u - q[0], q[0] - q[1]], lambda q, u: q[1], 2, -math.inf),  # 1 / (s + 1)²
        (lambda q, u: u - q, lambda q, u: u - 3 * q[0], 1, -math.inf),  # (s − 2) / (s + 1)
        # (s² + 0.1 s + 1) / (s + 1)², whose inverse is 1 + 1.9 s / (s² + 0.1 s + 1).
        (lambda q, u: [q[1], u - q[0] - 2 * q[1]], lambda q, u: u - 1.9 * q[1], 2, 1),
        # (s² + 0.1 s + 1) / (s² + 0.05 s + 1), whose inverse dips to 1/2 at ω = 1.
        (lambda q, u: [q[1], u - q[0] - 0.05 * q[1]], lambda q, u: u + 0.05 * q[1], 2, 0.5),
    ],
)
def test_an_epg_with_a_known_transfer_function(update, reward, states, index):
    assert index_of(update, reward, states) == pytest.approx(index)


def test_the_papers_epg_is_lossless_at_low_frequencies_and_a_wrong_gain_is_not_passive():
    point = epg.equilibrium(loop := cases.example())
    state, x = point.states[:3], point.states["x"]
    assert epg.passivity_index(loop.syslist[0], state, x) == 0
    assert (
        epg.passivity_index(
            epg.EPG(
                cases.game(), epg.PIMechanism(cases.game(), cases.BETA_STAR, cases.R_STAR, 0, 1)
            ),
            state,
            x,
        )
        < 0
    )
    with pytest.raises(TypeError, match="neither an EPG nor"):
        epg.passivity_index(loop, point, x)


def test_a_lossless_rule_is_passive():
    assert epg.passivity_index(epg.Replicator(4), [0.1, 0.2, 0.3, 0.4], [0, 0, 0, 0]) == 0
