import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import epgcontrol as epg
from tests import cases


@pytest.mark.parametrize(
    ("kappa", "from_start", "from_day_30", "peak", "spend"),
    [
        (1, 51.37959973, 1.712329183, 1.49285206, 0.2881623541),
        (4, 51.37959973, 1.655473747, 1.425224516, 0.7371300324),
        (10, 25.91248914, 1.621337785, 1.396028928, 1.047315612),
    ],
)
def test_example_2(kappa, from_start, from_day_30, peak, spend):
    loop = cases.example(kappa=kappa)
    plain = epg.peak_bound(loop, cases.START)
    assert from_start * (1 - 1e-9) <= plain.ratio < from_start * (1 + 1e-6)
    assert plain.trivial == ("refine=True" in plain.reason) == (kappa < 10)
    day_30 = epg.simulate(loop, [0, 30], 0, cases.START).x[:, -1]
    assert epg.peak_bound(loop, day_30).ratio == pytest.approx(from_day_30, rel=1e-6)
    assert peak <= epg.peak_bound(loop, cases.START, refine=True).ratio < 1.001 * peak
    assert spend <= epg.spend_bound(loop, cases.START, refine=True).value < 1.001 * spend


def test_bounds_at_a_level_are_rounded_outward():
    loop = cases.example(**cases.GENEROUS)
    assert 0 < epg.peak_bound(loop, level=4e-4).ratio / 1.634620947 - 1 < 1e-6
    assert 0 < epg.spend_bound(loop, level=4e-4).value / 5.128801325 - 1 < 2e-6


def test_at_level_zero_the_bounds_are_the_equilibrium():
    assert 1 <= epg.peak_bound(cases.example(), level=0).ratio < 1.00001
    assert 0.15 <= epg.spend_bound(cases.example(), level=0).value < 0.1503


@pytest.mark.parametrize("nonnegative", [False, True])
def test_the_spend_is_unbounded_once_the_level_set_holds_a_vertex(nonnegative):
    loop = cases.example(nonnegative=nonnegative)
    vertex = 4.5 * ((0.15 if nonnegative else 0.19) - cases.BETA_STAR) ** 2
    assert epg.spend_bound(loop, level=0.999 * vertex).value < math.inf
    beyond = epg.spend_bound(loop, level=1.001 * vertex)
    assert (beyond.value, beyond.trivial) == (math.inf, True)
    assert "q_limits" in beyond.reason
    # With limits, the most is paid at the upper one, when all are careful and nobody is ill.
    capped = epg.spend_bound(loop, level=100, params={"q_limits": (-500, 2)})
    assert capped.value < (20.3 if nonnegative else 0.6)


@pytest.mark.parametrize("level", [3e-4, 1.5e-3])
def test_the_spend_bound_is_global_when_the_cost_has_a_far_spike(level):
    def cost(I):
        return 0.2 + 40 * np.exp(-(((I - 0.013) / 0.0007) ** 2))

    game = epg.Game(epg.SIRS(0.1, 0.005), cases.BETAS, lambda I: [cost(I), 0])
    loop = cases.loop_with(epg.PassivityMechanism(game, 0.17, [0.2, 0], 1, 3), setting=game)
    # By brute force: for each x and I, bisect for the largest q within the level.
    x, I = np.meshgrid(np.linspace(0.001, 0.999, 700), np.linspace(0.005, 0.03, 501))
    B = 0.19 - 0.04 * x
    I_hat = (1 - 0.1 / B) / 21
    room = level - B * (I - I_hat - I_hat * np.log(I / I_hat)) - 4.5 * (B - 0.17) ** 2
    low = -special.logit(x) / 0.04
    high = low + 100
    for _ in range(40):
        q = (low + high) / 2
        best = special.expit(-0.04 * q)
        inside = special.rel_entr(x, best) + special.rel_entr(1 - x, 1 - best) <= room
        low, high = np.where(inside, q, low), np.where(inside, high, q)
    brute = np.where(room >= 0, low * B + x * cost(I), -np.inf).max()
    assert brute <= epg.spend_bound(loop, level=level).value < 1.005 * brute


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_no_trajectory_exceeds_a_bound(seed):
    generator = np.random.default_rng(seed)
    count, mu = int(generator.integers(2, 5)), 10 ** generator.uniform(-1.5, 0.5)
    epidemic = [epg.SIRS(0.1, 0.01), epg.SIS(0.1), epg.SEIR(0.1, 0.4, 0.005)][seed % 3]
    betas = 0.11 + np.cumsum(generator.uniform(0.01, 0.05, count))
    costs = np.cumsum(generator.uniform(0.05, 0.3, count))[::-1]
    game = epg.Game(epidemic, betas, lambda I: costs * (1 - 0.8 * I))
    choice = epg.Logit(mu) if seed % 5 else epg.Probit(np.eye(count), mu)
    rule = [epg.PBR(choice, count), epg.Smith(count), epg.BNN(count, 3, 1)][generator.integers(3)]
    target = betas[0] + generator.uniform(0.2, 0.8) * np.ptp(betas)
    gains = 10 ** generator.uniform(0, 1), generator.uniform(1, 5)
    law = epg.PassivityMechanism(game, target, generator.random(count), *gains, seed % 2 == 1)
    loop = cases.loop_with(law, rule, game)
    start, away = np.array(epg.equilibrium(loop).states), 10 ** generator.uniform(-2, -0.3)
    start[: -count - 1] *= 1 - away * generator.random(len(epidemic.states))
    start[-count:] += away / 3 * (generator.dirichlet(np.ones(count)) - start[-count:])
    response = epg.simulate(loop, cases.days(1500, 4), 0, start)
    for bound, signal in ((epg.peak_bound, "I"), (epg.spend_bound, "spend")):
        for refine in (False, True) if isinstance(choice, epg.Logit) else (False,):
            assert response.outputs[signal].max() <= bound(loop, start, refine=refine).value


def test_heavy_tailed_noise_has_finite_bounds_off_the_vertex():
    loop, _ = cases.designed(cases.game(), epg.PBR(epg.IIDNoise(stats.cauchy(scale=0.5)), 2), 0.15)
    assert epg.peak_bound(loop, cases.START).trivial
    response = epg.simulate(loop, cases.days(800), 0, cases.START)
    assert 1 <= epg.peak_bound(loop, cases.START, refine=True).value / response.x[0].max() < 1.002
    later = epg.spend_bound(loop, response.x[:, 300]).value
    assert response.outputs["spend"][300:].max() < later < 2


def test_a_start_outside_the_guarded_range_needs_refinement():
    loop = cases.example(q_limits=(-25, 25))
    with pytest.raises(epg.NotApplicableError, match="refine=True"):
        epg.peak_bound(loop, cases.START)
    assert epg.peak_bound(loop, cases.START, refine=True).ratio == pytest.approx(
        1.49285206, rel=1e-5
    )


@pytest.mark.parametrize("bound", [epg.peak_bound, epg.spend_bound])
def test_loops_outside_the_theory_are_told_why(bound):
    for loop, params, reason in (
        (cases.example(), {"kappa": 0}, "kappa = 0"),
        (cases.example(), {"waning_rate": 0.01}, "waning_rate is 0.01, not 0.005"),
        (cases.loop_with(cases.typed_in(storage=None)), None, "no storage"),
        (cases.loop_with(cases.typed_in(lambda y, x, q: y[0] - 0.02)), None, "dV/dt ≤ 0 fails"),
    ):
        with pytest.raises(epg.NotApplicableError, match=reason):
            bound(loop, cases.START, params=params)
    for arguments in (
        {},
        {"state": cases.START, "level": 1},
        {"level": 1, "refine": True},
        {"level": -1},
    ):
        with pytest.raises(ValueError, match="level"):
            bound(cases.example(), **arguments)


@pytest.mark.parametrize(
    ("costs", "target", "reward", "rule", "rest"),
    [
        ([0.4, 0.3, 0], 0.155, [0.4, 0.3, 0], epg.Smith(3), [0, 0, 0.875, 0.125]),
        ([0.4, 0.1, 0], 0.15, [0, 0.3, 0], epg.Smith(3), [5, 0, 1, 0]),
        ([0.4, 0.1, 0], 0.15, [0, 0.3, 0], epg.PBR(epg.Logit(0.01), 3), [0, 0, 1, 0]),
    ],
)
def test_the_spend_bound_covers_a_continuum_of_rest_states(costs, target, reward, rule, rest):
    game = epg.Game(epg.SIRS(0.1, 0.005), [0.12, 0.15, 0.19], costs)
    loop = cases.loop_with(epg.PassivityMechanism(game, target, reward, 1, 3), rule, game)
    start = [*game.epidemic.endemic(target) * [1.0001, 1], *rest]
    highest = epg.simulate(loop, cases.days(3000), 0, start).outputs["spend"].max()
    assert highest <= epg.spend_bound(loop, start).value
    assert highest <= epg.spend_bound(loop, start, refine=True).value


@pytest.mark.parametrize("side", [0, 1])
def test_a_level_set_in_two_pieces_is_searched_where_the_loop_starts(side):
    law = epg.CustomMechanism(
        lambda y, x, q: [cases.paper_update(y, x, q), -q[1] * (q[1] - 0.5) * (q[1] - 1)],
        lambda y, x, q: cases.paper_reward(y, x, q[0]) + q[1],
        2,
        lambda y, x, q: cases.paper_storage(y, x, q) + (q[1] * (q[1] - 1)) ** 2,
    )
    loop, share = cases.loop_with(law), (0.19 - cases.BETA_STAR) / 0.04
    start = [1.01 * cases.I_STAR, 20 * cases.I_STAR, 0, side, share, 1 - share]
    highest = epg.simulate(loop, cases.days(1000), 0, start).outputs["spend"].max()
    assert side + 0.15 < highest <= epg.spend_bound(loop, start).value
    assert "detached" in epg.spend_bound(loop, level=1e-7).reason
