import math
import pickle
import random

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats

import epgcontrol as epg
from tests import cases


def event_by_event(generator, size=12, last_day=15):
    """SIRS(0.1, 0.05) under logit and dq/dt = 0.25 − I, exactly, by thinning a faster clock."""
    ill, immune, careful, q, day, extinct = 3, 2, 6, 0.0, 0.0, math.inf
    while day < last_day:
        wait = min(generator.expovariate(2 * size), last_day - day)
        day, q = day + wait, q + wait * (0.25 - ill / size) * (ill > 0)
        if day >= last_day:
            break
        chance = 1 / (1 + math.exp(2 * q - 0.3))
        transmission = 0.5 - 0.4 * careful / size
        events = [
            (transmission * ill * (size - ill - immune) / size, (1, 0, 0)),
            (0.1 * ill, (-1, 1, 0)),
            (0.05 * immune, (0, -1, 0)),
            ((size - careful) * chance, (0, 0, 1)),
            (careful * (1 - chance), (0, 0, -1)),
        ]
        draw = generator.random() * 2 * size
        for rate, (to_ill, to_immune, to_careful) in events:
            if (draw := draw - rate) < 0:
                ill, immune, careful = ill + to_ill, immune + to_immune, careful + to_careful
                break
        extinct = min(extinct, day) if ill == 0 else extinct
    return ill / size, immune / size, careful / size, q, extinct


@pytest.mark.slow
def test_a_tiny_population_agrees_in_distribution_with_exact_events():
    game = epg.Game(epg.SIRS(0.1, 0.05), [0.1, 0.5], [0.2, 0])
    law = epg.CustomMechanism(lambda y, x, q: 0.25 - y[0], lambda y, x, q: [0.5, 2 * q[0]], 1)
    loop, start = cases.loop_with(law, setting=game), [3 / 12, 2 / 12, 0, 0.5, 0.5]
    ensemble = epg.simulate_agents(loop, [0, 15], start, 12, 5000)
    generator = random.Random(0)
    *exact, extinct = np.transpose([event_by_event(generator) for _ in range(5000)])
    for name, values in zip(("I", "R", "x[0]", "q"), exact, strict=True):
        assert (
            stats.ks_2samp(ensemble.outputs[name][:, -1], values, method="asymp").pvalue > 0.001
        ), name
    assert ensemble.extinction_probability == pytest.approx(np.isfinite(extinct).mean(), abs=0.025)
    assert ensemble.extinction_probability > 0.1


@pytest.mark.slow
def test_the_distance_from_the_deterministic_loop_shrinks_as_the_root_of_n():
    sizes, distances = [10**4, 10**6, 10**8], []
    for size in sizes:
        ensemble = epg.simulate_agents(cases.example(), cases.days(200, 0.1), cases.START, size, 60)
        distances.append(
            np.sqrt(np.mean((ensemble.outputs["I"] - ensemble.deterministic.x[0]) ** 2))
        )
    assert_allclose(np.diff(np.log(distances)) / np.diff(np.log(sizes)), -0.5, atol=0.05)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("rule", [epg.Smith(2), epg.BNN(2), epg.Replicator(2)])
@pytest.mark.parametrize(
    "epidemic", [epg.SIS(0.1), epg.SEIR(0.1, 0.3, 0.005), epg.SIRS(0.1, 0.01, 0.001, 0.004)]
)
def test_a_huge_population_follows_the_equations_of_every_part(epidemic, rule):
    loop = cases.loop_with(
        epg.PassivityMechanism(
            game := epg.Game(epidemic, cases.BETAS, [0.2, 0]), 0.17, [0.2, 0], 1, 3
        ),
        rule,
        game,
    )
    start = [*epidemic.endemic(0.16), 0, 0.7, 0.3]
    ensemble = epg.simulate_agents(loop, [0, 30, 60], start, 10**12, 1, step=0.1)
    found = [values[0] for values in ensemble.outputs.values()]
    assert_allclose(found, ensemble.deterministic.y, atol=2e-4)


def test_extinction_is_an_outcome_and_seeds_repeat():
    first, again, other = (
        epg.simulate_agents(cases.example(), cases.days(150, 0.2), cases.START, 200, 40, seed=seed)
        for seed in (1, 1, 2)
    )
    assert 0.5 < first.extinction_probability < 1
    assert all(np.isfinite(values).all() for values in first.outputs.values())
    assert_array_equal(
        first.outputs["I"] == 0, first.timepts >= first.extinction_day[:, None] - 1e-9
    )
    assert_array_equal(pickle.loads(pickle.dumps(again)).outputs["q"], first.outputs["q"])
    assert (other.outputs["q"] != first.outputs["q"]).any()
    assert "extinction" in str(first)


def test_days_on_which_chance_takes_a_law_out_of_its_domain_are_counted():
    game = epg.Game(epg.SIS(0.1), [0.05, 0.3], [0.5, 0])
    built_in = cases.loop_with(epg.PassivityMechanism(game, 0.11, [1.7, 0], 0.1, 3), setting=game)
    assert not epg.simulate_agents(
        built_in, [0, 20], epg.equilibrium(built_in), 100, 20
    ).held_days.any()
    law = epg.CustomMechanism(
        lambda y, x, q: -0.01 * np.log((game.betas @ x - 0.1) / 0.01),
        lambda y, x, q: q * game.betas + [1.7, 0],
        states=1,
    )
    loop = cases.loop_with(law, setting=game)
    ensemble = epg.simulate_agents(loop, [0, 20], epg.equilibrium(loop), 100, 20)
    assert 1 < ensemble.held_days.mean() < 8
    assert "had no value" in str(ensemble)


def test_what_cannot_be_simulated_is_refused():
    with pytest.raises(ValueError, match="nobody in population = 10"):
        epg.simulate_agents(cases.example(), [0, 1], cases.START, 10)
    with pytest.raises(ValueError, match=r"population = 10\.5"):
        epg.simulate_agents(cases.example(), [0, 1], cases.START, 10.5)
    with pytest.raises(ValueError, match="leaps"):
        epg.simulate_agents(cases.example(), [0, 100], cases.START, 1000, step=1e-6)
    by_field = epg.LearningRule(2, field=lambda x, p: 0.5 - x)
    with pytest.raises(epg.NotApplicableError, match="rates="):
        epg.simulate_agents(cases.example(by_field), [0, 1], cases.START, 1000)


@pytest.mark.slow
def test_the_default_leap_follows_a_loop_that_rings():
    game = epg.Game(epg.SIRS(0.1, 0.005), cases.BETAS, [0.2, 0])
    loop = cases.loop_with(
        epg.PassivityMechanism(game, 0.17, [0.2, 0], 30, 3), epg.Replicator(2), game
    )
    ensemble = epg.simulate_agents(
        loop, cases.days(200, 0.2), {**cases.START, "x": [0.9, 0.1]}, 10**12, 1
    )
    assert_allclose(ensemble.outputs["x[0]"][0], ensemble.deterministic.x[3], atol=2e-3)


@pytest.mark.slow
def test_the_chance_of_extinction_is_unbiased_even_with_long_leaps():
    """SIS at a constant B is a chain of births and deaths, which a matrix exponential solves."""
    ill = np.arange(21)
    chain = np.diag((0.2 * ill * (20 - ill) / 20)[:-1], 1) + np.diag(0.1 * ill[1:], -1)
    exact = linalg.expm(30 * (chain - np.diag(chain.sum(axis=1))))[2]
    game = epg.Game(epg.SIS(0.1), [0.2, 0.2 + 1e-9], [1, 0])
    loop = cases.loop_with(epg.ConstantReward([1, 0]), epg.PBR(epg.Logit(1), 2, rate=1e-3), game)
    ensemble = epg.simulate_agents(loop, [0, 30], [0.1, 0.5, 0.5], 20, 40_000, step=1)
    assert ensemble.extinction_probability == pytest.approx(exact[0], abs=0.007)
    assert ensemble.outputs["I"][:, -1].mean() == pytest.approx(exact @ ill / 20, rel=0.015)
