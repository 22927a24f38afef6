"""No trajectory exceeds a bound, over random costs, mechanisms, rules and sizes."""

import numpy as np
import pytest

import epgcontrol as epg
from tests import cases

SHAPES = {
    "smooth": lambda I, at: 1 - 0.8 * I,
    "step up": lambda I, at: 1 + 2 * (at < I),
    "step down": lambda I, at: np.where(at < I, 0.4, 1),
    "kinked": lambda I, at: np.interp(I, [0.98 * at, at, 1.1 * at], [1, 3, 0.5]),
    "spiked": lambda I, at: 1 + 3 * np.exp(-(((I / at - 1) / 0.003) ** 2)),
    "wavy": lambda I, at: 1 + 0.5 * np.sin(30 * np.minimum(I / at, 2)),
    "steep": lambda I, at: 2 + np.tanh((I / at - 1) / 1e-3),
}
RULES = {
    "logit": lambda n, mu: epg.PBR(epg.Logit(mu), n),
    "Smith": lambda n, mu: epg.Smith(n),
    "BNN": lambda n, mu: epg.BNN(n, 3, 1),
    "logit by hand": lambda n, mu: epg.LearningRule(
        n,
        field=lambda x, p: np.exp(p / mu - np.logaddexp.reduce(p / mu)) - x,
        storage=lambda x, p: mu * (np.logaddexp.reduce(p / mu) + x @ np.log(x)) - x @ p,
    ),
    "probit": lambda n, mu: epg.PBR(epg.Probit(np.eye(n), mu), n),
    "replicator": lambda n, mu: epg.Replicator(n),
}
MECHANISMS = ("built in", "damped", "by hand", "ignores the cost", "wrong beta", "kicks")


def draw(seed):
    """A loop, a start near its rest, and whether it has no fault planted."""
    generator = np.random.default_rng(seed)
    rule, shape = list(RULES)[seed % 6], list(SHAPES)[seed % 7]
    kind = MECHANISMS[generator.choice(6, p=[0.3, 0.1, 0.3, 0.1, 0.1, 0.1])]
    count = int(generator.integers(2, 4 if rule == "probit" else 9))
    epidemics = [epg.SIRS(0.1, 0.005), epg.SIS(0.1), epg.SEIR(0.1, 0.4, 0.005)]
    epidemic = epidemics[generator.integers(3) if kind in MECHANISMS[:2] else 0]
    betas = 0.11 + np.cumsum(generator.uniform(0.03, 0.15, count)) / count
    costs = np.cumsum(generator.uniform(0.1, 0.6, count))[::-1] / count
    costs -= costs[-1]
    target = betas[0] + generator.uniform(0.2, 0.8) * np.ptp(betas)
    away, level = (
        10 ** generator.uniform(-2, -0.5),
        epidemic.endemic(target)[epidemic.states.index("I")],
    )
    at = level * (1 + away * generator.uniform(-1, 1))

    def cost(I):
        return costs * SHAPES[shape](I, at)

    game, reward = epg.Game(epidemic, betas, cost), cost(level) + 0.1 * generator.random(count)
    arguments = (target, reward, 10 ** generator.uniform(0, 1), generator.uniform(1, 5))
    sound = epg.PassivityMechanism(game, *arguments, nonnegative=bool(generator.integers(2)))
    faults = {
        "by hand": lambda y, x, q: 0,
        "ignores the cost": lambda y, x, q: cost(level) - cost(y[0]),
        "wrong beta": lambda y, x, q: 3e-3 * q * np.eye(count)[count // 2],
        "kicks": lambda y, x, q: 0.1 * np.eye(count)[0] * (y[1] > 20 * at),
    }
    law = epg.DampedMechanism(game, *arguments, 20) if kind == "damped" else sound
    if kind in faults:
        law = cases.law_by_hand(
            betas,
            *arguments,
            extra=lambda y, x, q: cost(y[0]) - cost(level) + faults[kind](y, x, q),
        )
    learner = RULES[rule](count, 10 ** generator.uniform(-1.5, 0.5))
    start = np.array(epg.equilibrium(cases.loop_with(sound, learner, game)).states)
    start[: -count - 1] *= 1 - away * generator.uniform(-0.5, 1, len(epidemic.states))
    start[-count:] += away / 3 * (generator.dirichlet(np.ones(count)) - start[-count:])
    is_sound = kind in MECHANISMS[:3] and rule != "replicator"
    return cases.loop_with(law, learner, game), start, is_sound, rule != "probit"


QUICK_SEEDS = [0, 2, 4, 5]
OTHER_SEEDS = [seed for seed in range(42) if seed not in QUICK_SEEDS]


@pytest.mark.slow_after(len(QUICK_SEEDS))
@pytest.mark.parametrize("seed", QUICK_SEEDS + OTHER_SEEDS)
def test_no_trajectory_exceeds_a_bound(seed):
    loop, start, is_sound, is_quick = draw(seed)
    if not is_sound:
        for bound in (epg.peak_bound, epg.spend_bound):
            with pytest.raises(epg.NotApplicableError, match=r"V bounds nothing|replicator"):
                bound(loop, start)
        return
    response = epg.simulate(loop, cases.days(1500, 4), 0, start)
    for bound, signal in ((epg.peak_bound, "I"), (epg.spend_bound, "spend")):
        for refine in (False, True) if is_quick and seed % 5 < 2 else (False,):
            assert response.outputs[signal].max() <= bound(loop, start, refine=refine).value
