import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import epgcontrol as epg
from tests import cases


def saturating_sis(**changes):
    """SIS with a share `shielded` out of reach, so that Î = 1 − shielded − γ/B."""

    def endemic(B, params):
        return 1 - params["shielded"] - 0.1 / B

    def storage(y, B, params):
        return B * (y[0] - endemic(B, params) * (1 + np.log(y[0] / endemic(B, params))))

    arguments = {
        "dynamics": lambda y, B, params: (B * (1 - params["shielded"] - y) - 0.1) * y,
        "endemic": endemic,
        "storage": storage,
        "states": ["I"],
        "params": {"shielded": 0.1},
    }
    return epg.Epidemic(**{**arguments, **changes})


EPIDEMICS = {
    "SIRS": lambda: epg.SIRS(0.1, 0.005, birth_rate=0.001),
    "deaths": lambda: epg.SIRS(0.1, 0.01, 0.001, death_rate=0.004),
    "SIS": lambda: epg.SIS(0.1),
    "SEIR": lambda: epg.SEIR(0.1, 0.3, 0.005),
    "own": saturating_sis,
}
RULES = {"PBR": epg.PBR(epg.Logit(0.3), 2), "Smith": epg.Smith(2), "BNN": epg.BNN(2, 2)}


def rates(epidemic, state, transmission):
    block = epg.EPG(epg.Game(epidemic, [0, transmission], [1, 0]), epg.ConstantReward([0, 0]))
    return block.dynamics(0, state, [0, 1])


def test_equations_by_hand():
    I, R, B = 0.1, 0.3, 0.5
    expected = [(B * 0.6 + 0.004 * I - 0.105) * I, 0.1 * I - 0.011 * R + 0.004 * R * I]
    assert_allclose(rates(EPIDEMICS["deaths"](), [I, R], B), expected)
    assert_allclose(rates(epg.SIS(0.1, 0.02), [I], B), [(B * 0.9 - 0.12) * I])
    S, E = 0.6, 0.05
    expected = [0.005 - B * S * I - 0.005 * S, B * S * I - 0.305 * E, 0.3 * E - 0.105 * I]
    assert_allclose(rates(EPIDEMICS["SEIR"](), [S, E, I], B), expected)


def test_thresholds_and_endemic_points():
    thresholds = [EPIDEMICS[name]().threshold for name in EPIDEMICS]
    assert_allclose(thresholds, [0.101, 0.105, 0.1, 0.305 * 0.105 / 0.3, 1 / 9], rtol=1e-13)
    assert_allclose(epg.SIRS(0.1, 0.005).endemic(0.15), [1 / 63, 20 / 63])


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("name", EPIDEMICS)
def test_every_epidemic_with_every_passive_rule(name, rule):
    epidemic = pickle.loads(pickle.dumps(EPIDEMICS[name]()))
    game = epg.Game(epidemic, [0.15, 0.19], lambda I: [0.21 - 0.2 * I, 0])
    loop, design = cases.designed(game, RULES[rule], 0.08)
    start = np.r_[epidemic.endemic(design.beta - 0.004), 0, design.shares + np.array([0.02, -0.02])]
    report = epg.analyze(loop, start)
    assert report.rule_passivity
    assert report.game_passivity
    assert report.lyapunov
    response = epg.simulate(loop, cases.days(6000), 0, start)
    final = [response.outputs[signal][-1] for signal in ("B", "I", "spend")]
    assert_allclose(final, [design.beta, design.infectious, 0.08], rtol=2e-3)
    peak, spend = (response.outputs[signal].max() for signal in ("I", "spend"))
    assert peak <= report.refined_peak_bound.value <= report.peak_bound.value < 1
    assert spend <= report.refined_spend_bound.value <= report.spend_bound.value < math.inf


def test_a_wrong_storage_is_refuted_and_gets_no_bound():
    epidemic = saturating_sis(storage=lambda y, B: (y[0] - 0.9 + 0.1 / B) ** 2 * (1.01 - y[0]) ** 8)
    loop, _ = cases.designed(epg.Game(epidemic, cases.BETAS, [0.2, 0]), RULES["PBR"], 0.1)
    assert not epg.check_passivity(loop.syslist[0])
    with pytest.raises(epg.NotApplicableError, match="bounds nothing"):
        epg.peak_bound(loop, level=1e-4)


def test_an_untraceable_epidemic_still_runs():
    def dynamics(y, B):
        return (B * (0.9 - y[0]) - 0.1) * math.fabs(y[0])

    with pytest.warns(epg.TracingWarning, match="Epidemic.*dynamics"):
        slow = saturating_sis(dynamics=dynamics)
    loops = [
        cases.designed(epg.Game(epidemic, cases.BETAS, [0.2, 0]), RULES["PBR"], 0.1)[0]
        for epidemic in (slow, saturating_sis())
    ]
    assert_allclose(
        *(epg.simulate(loop, [0, 50], 0, [0.1, 0, 1, 0]).x for loop in loops), atol=1e-6
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: epg.SIRS(-0.1, 0.005), "recovery_rate = -0.1"),
        (lambda: epg.SIRS(0.1, math.inf), "waning_rate = inf is not finite"),
        (lambda: epg.SIRS(0.1, 0), "no endemic level"),
        (lambda: epg.SIRS(0.1, 0.005, death_rate=0.005), "death_rate = 0.005 is too high"),
        (lambda: epg.SIS(0), "recovery_rate = 0"),
        (lambda: epg.SEIR(0.1, 0.3, 0), "birth_rate = 0"),
        (lambda: epg.SIS(0.1).endemic(0.1), "above the threshold"),
        (lambda: saturating_sis(states=["Y"]), "lacks 'I'"),
        (lambda: saturating_sis(endemic=lambda B: 1 - 0.1 / B, storage=None), "is not at rest"),
        (lambda: saturating_sis(dynamics={("S", "I"): lambda y, B: B}), "unknown compartment 'S'"),
    ],
)
def test_bad_epidemics_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
