import math

import numpy as np
import pytest
from scipy import special, stats

import epgcontrol as epg
from tests import cases
from tests.references import pinned, stored


@pytest.mark.parametrize("kappa", [1, 4, 10])
def test_example_2(kappa):
    from_start = stored.PEAK_BOUND_FROM_START[kappa]
    from_day_30 = stored.PEAK_BOUND_FROM_DAY_30[kappa]
    peak = stored.PEAK_RATIO[kappa]
    spend = stored.HIGHEST_SPEND[kappa]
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
    assert (
        0 < epg.peak_bound(loop, level=4e-4).ratio / stored.GENEROUS_BOUNDS["peak_ratio"] - 1 < 1e-6
    )
    assert 0 < epg.spend_bound(loop, level=4e-4).value / stored.GENEROUS_BOUNDS["spend"] - 1 < 2e-6


def test_at_level_zero_the_bounds_are_the_equilibrium():
    assert 1 <= epg.peak_bound(cases.example(), level=0).ratio < 1.00001
    assert 0.15 <= epg.spend_bound(cases.example(), level=0).value < 0.15 + 3e-4


@pytest.mark.slow_after(1)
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


@pytest.mark.slow
@pytest.mark.parametrize("level", [3e-4, 1.5e-3])
@pytest.mark.parametrize(
    "cost",
    [
        lambda I: 0.2 + 40 * np.exp(-(((I - 0.013) / 0.0007) ** 2)),
        lambda I: 0.2 + 40 * np.exp(-(((I - 0.013) / 1e-8) ** 2)),
        lambda I: 0.2 + 40 * (I >= 0.029),
        lambda I: 0.2 + np.interp(I, [0.012, 0.013, 0.0135, 0.025, 0.026], [0, 30, 0, 0, 5]),
    ],
)
def test_the_spend_bound_is_global_when_the_cost_has_a_far_spike_or_step(cost, level):
    game = epg.Game(epg.SIRS(0.1, 0.005), cases.BETAS, lambda I: [cost(I), 0])
    loop = cases.loop_with(epg.PassivityMechanism(game, 0.17, [0.2, 0], 1, 3), setting=game)
    # By brute force: for each x and I, bisect for the largest q within the level.
    x, I = np.meshgrid(
        np.linspace(0.001, 0.999, 700), np.r_[0.013, 0.029, np.linspace(0.005, 0.05, 451)]
    )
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


@pytest.mark.slow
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
        stored.PEAK_RATIO[1], rel=1e-5
    )


@pytest.mark.slow_after(1)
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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_the_spend_bound_covers_a_start_just_past_a_step_in_the_costs():
    game = epg.Game(
        epg.SIRS(0.1, 0.005),
        [0.13, 0.16, 0.2],
        lambda I: np.array([0.4, 0.15, 0]) + np.array([1, 0.5, 0]) * (I > 0.025),
    )
    loop, design = cases.designed(game, epg.PBR(epg.Logit(0.02), 3), 0.1, kappa=0.3)
    start = [0.02525, 20 * design.infectious, 0, *design.shares]
    # The mechanism pays the step in the costs on top of the design's reward.
    at_start = design.spend + design.shares @ [1, 0.5, 0]
    assert epg.simulate(loop, [0, 1], 0, start).outputs["spend"][0] == pytest.approx(at_start, 1e-3)
    for refine in (False, True):
        assert at_start < epg.spend_bound(loop, start, refine=refine).value < 0.5


@pytest.mark.slow
def test_the_spend_bound_gets_past_a_kink():
    game = epg.Game(
        epg.SIRS(0.1, 0.005),
        cases.BETAS,
        lambda I: [0.2 + 0.3 * np.interp(I, [0.022, 0.023], [0, 1]), 0],
    )
    loop, design = cases.designed(game, epg.PBR(epg.Logit(0.02), 2), 0.1)
    start = [design.infectious, 0.34, 0, *design.shares]
    refined = epg.spend_bound(loop, start, refine=True).value
    plain = epg.spend_bound(loop, start).value
    assert stored.HIGHEST_SPEND_PAST_A_KINK < refined < pinned(0.2632) < plain < 1


def test_a_refined_bound_sees_a_window_that_i_crosses_in_a_moment():
    game = epg.Game(
        epg.SIRS(0.1, 0.005), cases.BETAS, lambda I: [0.2 + 9 * (0.025 < I < 0.0250001), 0]
    )
    loop = cases.loop_with(epg.PassivityMechanism(game, 0.17, [0.2, 0], 1, 3), setting=game)
    run = epg.simulate(loop, cases.days(300, 10), 0, cases.START)
    beside = np.flatnonzero(np.diff(run.x[0] > 0.025))
    inside = (run.outputs["spend"] + 9 * run.states["x[0]"])[beside].max()
    assert epg.spend_bound(loop, cases.START, refine=True).value == pytest.approx(inside, rel=2e-3)


def test_a_search_that_falls_short_is_caught_by_the_simulation(monkeypatch):
    monkeypatch.setattr("epgcontrol.analysis.bounds.lyapunov_bounds.supremum", lambda *_: 0.2)
    assert epg.spend_bound(cases.example(), cases.START).value >= stored.HIGHEST_SPEND[1]


@pytest.mark.slow
def test_a_leak_is_bounded_through_the_rules_own_motions_and_gets_advice_that_fits():
    target = np.array([0.5, 0.5])
    law = epg.CustomMechanism(
        lambda y, x, q: -(x - target) - q,
        lambda y, x, q: q + np.array([0.2, 0]),
        2,
        lambda y, x, q: (x - target) @ (x - target) / 2,
    )
    loop = cases.loop_with(law, epg.Smith(2), cases.constant_game())
    assert not epg.check_passivity(loop.syslist[0])
    for bound in (epg.peak_bound, epg.spend_bound):
        reason = bound(loop, [0.02, 0.4, 0, 0, 0.6, 0.4]).reason
        assert "V puts no limit on" in reason
        assert not any(word in reason for word in ("kappa", "q_limits", "without limit", "refine"))


def test_a_larger_kappa_is_advised_only_where_it_helps():
    loop = cases.example()
    rest = cases.X_STAR
    for bound, start, helps in (
        (epg.peak_bound, cases.START, True),
        (epg.peak_bound, [1e-200, 0.3, 0, *rest], False),
        (epg.spend_bound, [cases.I_STAR, 20 * cases.I_STAR, 10, *rest], True),
        (epg.spend_bound, [1e-3, 0, 0, *rest], False),
    ):
        assert bound(loop, start).trivial
        assert ("kappa" in bound(loop, start).reason) == helps
        assert bound(loop, start, params={"kappa": 1e4}).trivial != helps
    assert "q_limits" not in epg.spend_bound(cases.example(epg.Smith(2)), level=1).reason


def test_a_loop_that_rings_for_long_keeps_the_bound_in_hand(monkeypatch):
    monkeypatch.setattr("epgcontrol.numerics.ode.integration.MAX_EVALUATIONS", 1200)
    monkeypatch.setattr("epgcontrol.analysis.bounds.settling.EVALUATIONS", 1200)
    monkeypatch.setattr("epgcontrol.numerics.ode.integration._EVALUATIONS_PER_PIECE", 0)
    game = epg.Game(
        epg.SIRS(0.1, 0.005), np.linspace(0.13, 0.19, 5), 0.4 * np.linspace(1, 0, 5) ** 2
    )
    loop, design = cases.designed(game, epg.BNN(5), 0.1, kappa=26)
    start = [design.infectious, 20 * design.infectious, 0, *np.full(5, 0.2)]
    bound = epg.spend_bound(loop, start, refine=True)
    assert "rings for so long" in bound.reason
    assert epg.simulate(loop, cases.days(300, 4), 0, start).outputs["spend"].max() <= bound.value


@pytest.mark.slow
def test_a_wavy_cost_is_searched_in_every_wave():
    """A random search over the level set found this state, near the highest of its crests."""
    game = epg.Game(
        epg.SIRS(0.1, 0.005), cases.BETAS, lambda I: [0.2 + 0.1 * np.sin(3959 * I) + 3 * I, 0]
    )
    loop, _ = cases.designed(game, epg.PBR(epg.Logit(0.02), 2), 0.1, kappa=10)
    state = {"I": 0.021031, "R": 0.402897, "q": 0.634106, "x": [0.416932, 0.583068]}
    spend = epg.simulate(loop, [0, 1], 0, state).outputs["spend"][0]
    assert spend <= epg.spend_bound(loop, level=epg.lyapunov(loop, state)).value < 1.01 * spend


@pytest.mark.slow
@pytest.mark.parametrize("power", [0.5, 1.5])
def test_a_cost_may_bend_as_a_power(power):
    def bound(cost):
        game = epg.Game(epg.SIRS(0.1, 0.005), cases.BETAS, lambda I: [0.2 + cost(I - 0.021), 0])
        loop, _ = cases.designed(game, epg.PBR(epg.Logit(0.05), 2), 0.1)
        return epg.spend_bound(loop, level=1e-4)

    by_branches = bound(lambda excess: excess**power if excess > 0 else 0)
    by_maximum = bound(lambda excess: np.maximum(excess, 0) ** power)
    assert by_maximum.value == pytest.approx(by_branches.value, rel=1e-5)
    assert math.isfinite(by_maximum.value)
