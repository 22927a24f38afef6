"""Storages whose weights vary with the inputs, held to flows and a V that are typed in."""

import pickle
from functools import cache

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special
from scipy.integrate import solve_ivp

import epgcontrol as epg
from epgcontrol.storages.group_weights import balanced_weights
from tests import cases

RECOVERY, WANING, MU = 1 / 7, 1 / 250, 0.4


class Saturating:
    """SIRS in which treatment adds less to the recovery rate as I grows."""

    sizes = np.ones(1)

    def __init__(self, betas, treatment=0.04, crowding=20, waning=0.01):
        self.betas, self.waning = np.array(betas), waning
        self.recovery = lambda I: 0.1 + treatment / (1 + crowding * I)
        flows = {
            (None, "I"): cases.infection(0),
            ("I", "R"): lambda y, B, params: self.recovery(y[0]) * y[0],
            ("R", None): cases.leaving(1, waning),
        }
        self.game = epg.Game(epg.Epidemic(flows, states=["I", "R"]), betas, [1, 0])

    def rates(self, t, y, B):
        I, R = y
        recoveries = self.recovery(I) * I
        return np.array([B[0] * (1 - I - R) * I - recoveries, recoveries - self.waning * R])


class Lopsided:
    """SIRS in 3 or 4 groups, whose sizes and reciprocal contacts span three decades."""

    def __init__(self, seed, betas=(0.2, 0.36)):
        generator, count = np.random.default_rng(seed), 3 + seed % 2
        sizes = 10 ** generator.uniform(-3, 0, count)
        meetings = sizes[:, None] * 10 ** generator.uniform(-1.5, 1.5, (count, count))
        contacts = (meetings + meetings.T) / 2 / sizes[:, None]
        self.betas, self.sizes = np.array(betas), sizes / sizes.sum()
        self.mixing = contacts / np.abs(np.linalg.eigvals(contacts)).max()
        member = epg.Game(epg.SIRS(RECOVERY, WANING), betas, [1, 0])
        self.game = epg.Groups({f"g{k}": member for k in range(count)}, self.sizes, contacts)

    def rates(self, t, y, B):
        I, R = y.reshape(-1, 2).T
        infections = B * (1 - I - R) * (self.mixing @ I)
        return np.column_stack([infections - RECOVERY * I, RECOVERY * I - WANING * R]).ravel()


MODELS = {
    "saturating": (lambda: Saturating([0.16, 0.4]), "varying"),
    "sharply saturating": (lambda: Saturating([0.2, 0.5], crowding=100), "extended"),
    "lopsided": (lambda: Lopsided(2), "varying"),
}
built = cache(lambda name: MODELS[name][0]())


def largest_relative_rise(model, count=20_000):
    """The largest dU/dt, over the sum of its parts' sizes, at random states and inputs."""
    generator, groups = np.random.default_rng(5), len(model.sizes)
    y, rest = ca.SX.sym("y", 2 * groups), ca.SX.sym("rest", 2 * groups)
    value = epg.find_storage(model.game).expression(y, rest)
    with_gradient = ca.Function("U", [y, rest], [value, ca.gradient(value, y)])
    inputs = generator.uniform(*model.betas + np.array([-0.05, 0.05]), (count, groups))
    inputs = inputs.clip(*model.betas)
    rests = model.game.epidemic.endemic_points(inputs).reshape(count, groups, 2)
    whole = np.concatenate([rests, 1 - rests.sum(axis=2, keepdims=True)], axis=2)
    widths = 10 ** generator.uniform(-2, 0.5, (count, 1, 1))
    whole *= np.exp(widths * generator.standard_normal(whole.shape))
    whole[::2, :, 0] *= np.exp(generator.normal(-1, 3, (count // 2, 1)))
    states = (whole / whole.sum(axis=2, keepdims=True))[:, :, :2].reshape(count, -1)
    values, gradients = with_gradient(states.T, rests.reshape(count, -1).T)
    assert values.full().min() > 0
    rates = [model.rates(0, state, B) for state, B in zip(states, inputs, strict=True)]
    parts = gradients.full().T * rates
    return (parts.sum(axis=1) / np.abs(parts).sum(axis=1)).max()


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("name", MODELS)
def test_a_storage_is_found_for_all_inputs_and_falls_at_fresh_points(name):
    storage = epg.find_storage(built(name).game)
    assert (storage.form, storage.lowest_level) == (MODELS[name][1], None)
    assert "vary with the inputs" in str(storage)
    assert sum(c for label, c in storage.weights.items() if label[0] == "I") == pytest.approx(1)
    assert largest_relative_rise(built(name)) < 0


def test_fresh_points_catch_a_storage_that_is_for_other_flows():
    model = Saturating([0.16, 0.4], treatment=0.045)
    model.game = built("saturating").game
    assert largest_relative_rise(model, 2000) > 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", [3, 11, 14])
def test_lopsided_groups_have_a_storage(seed):
    model = Lopsided(seed)
    assert epg.find_storage(model.game).lowest_level is None
    assert largest_relative_rise(model) < 0


@pytest.mark.slow
def test_constant_weights_that_fail_in_a_small_pocket_are_not_returned():
    """Constant weights pass the search that finds them, yet their U rises at this point."""
    model = Lopsided(10)
    storage = epg.find_storage(model.game)
    assert (storage.form, storage.lowest_level) == ("varying", None)
    state = np.array([0.00748265, 0.02304034, 0.11061918, 0.19755539, 0.0441941, 0.16320482])
    inputs = np.array([0.20066459, 0.36, 0.2])
    step = 1e-4 * model.rates(0, state, inputs)
    assert storage(state + step, inputs) < storage(state - step, inputs)


def test_the_printed_weights_give_the_storage_at_the_riskiest_inputs():
    game = built("saturating").game
    storage, state, rest = epg.find_storage(game), np.array([0.2, 0.1]), game.epidemic.endemic(0.4)
    a, b = (np.array([I, R + 1e-3, 1 - I - R + 1e-3]) for I, R in (state, rest))
    typed_in = special.kl_div(b, a) @ list(storage.weights.values())
    typed_in += (state - rest) @ storage.quadratic @ (state - rest)
    assert storage(state, 0.4) == pytest.approx(typed_in)


def test_the_weights_of_groups_are_a_left_null_vector_of_their_transmission():
    model, inputs = built("lopsided"), np.array([0.36, 0.2, 0.3])
    epidemic = model.game.epidemic
    rest = epidemic.endemic_points(inputs)[0]
    weights = ca.evalf(balanced_weights(epidemic, ca.SX(rest), np.full(3, 0.36))).full().ravel()
    susceptible = 1 - rest[::2] - rest[1::2]
    assert_allclose(
        weights @ ((inputs * susceptible)[:, None] * model.mixing), RECOVERY * weights, 2e-3
    )


def loop_of(model, kappa, upsilon):
    """The loop, and its mechanism's storage as a function of the state and rows of shares."""
    game, choice = model.game, epg.Logit(MU)
    storage, target = epg.find_storage(game), np.array([0.6, 0.4])
    beta_bar, reward = model.betas @ target, [1 + MU * np.log(1.5), 0]
    if len(model.sizes) == 1:
        law, rule = (
            epg.PassivityMechanism(game, beta_bar, reward, kappa, upsilon),
            epg.PBR(choice, 2),
        )
        direction = model.betas[:, None]
    else:
        names = game.populations.groups
        shares, rewards = dict.fromkeys(names, target), dict.fromkeys(names, reward)
        law = epg.GradientMechanism(game, shares, rewards, kappa=kappa, upsilon=upsilon)
        rule, direction = {name: epg.PBR(choice, 2) for name in names}, np.eye(2)

    def energy(y, x):
        distance = model.sizes @ (((x - target) @ direction) ** 2).sum(axis=1)
        return beta_bar * storage(y, x @ model.betas) + upsilon**2 * distance / 2

    return epg.closed_loop(epg.EPG(game, law), rule), energy


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("name", MODELS)
def test_v_falls_along_the_loop_and_the_law_descends_the_storage(name):
    model, kappa = built(name), 2
    loop, energy = loop_of(model, kappa, upsilon=0.3)
    groups, days = len(model.sizes), np.append(0, np.geomspace(0.1, 3000, 50))
    run = epg.simulate(loop, days, 0, {"I": 1e-3, "R": 0.1, "q": 0, "x": [0.2, 0.8]})
    states = run.x[: 2 * groups].T
    shares = run.x[-2 * groups :].T.reshape(-1, groups, 2)
    payoffs = run.y[: 2 * groups].T.reshape(-1, groups, 2)
    log_choices = special.log_softmax(payoffs / MU, axis=2)
    regrets = MU * (special.xlogy(shares, shares) - shares * log_choices).sum(axis=2) @ model.sizes
    values = regrets / kappa + list(map(energy, states, shares))
    assert np.diff(values).max() < 1e-9
    assert values[-1] < 1e-2 * values[0]

    # The gap between the first group's payoffs moves against the slope of the storage.
    step = np.zeros((groups, 2))
    step[0] = 1e-5, -1e-5
    y, x = states[20], shares[20]
    slope = (energy(y, x + step) - energy(y, x - step)) / 2e-5
    moved = run.x[:, 20] + loop.dynamics(0, run.x[:, 20], run.u[:, 20])
    change = loop.output(0, moved, run.u[:, 20])[:2] - payoffs[20, 0]
    assert change[0] - change[1] == pytest.approx(-kappa * slope / model.sizes[0], rel=1e-5)


def test_the_storage_pickles_and_is_continuous_where_the_disease_dies_out():
    storage = pickle.loads(pickle.dumps(epg.find_storage(built("lopsided").game)))
    state = np.tile([0.01, 0.2], 3)
    below, above = (storage(state, np.full(3, RECOVERY + step)) for step in (-1e-9, 1e-9))
    assert below == pytest.approx(above, rel=1e-4)


def test_a_stable_point_inside_a_lasting_cycle_has_no_storage_and_the_advice_works():
    model = Saturating([0.35, 0.4], treatment=0.2, crowding=40, waning=0.02)
    late = np.linspace(4000, 5000, 500)
    run = solve_ivp(
        model.rates, (0, 5000), [1e-3, 0], "LSODA", late, args=([0.35],), rtol=1e-8, atol=1e-14
    )
    assert run.y[0].max() > 5 * run.y[0].min()

    with pytest.raises(epg.NotApplicableError, match=r"no storage was found.*stable.*PIMechanism"):
        epg.find_storage(model.game)
    design = epg.optimal_design(model.game, epg.Logit(1), 0.1)
    law = epg.PIMechanism(model.game, design.beta, design.reward, 1, 0.01)
    loop = epg.closed_loop(epg.EPG(model.game, law), epg.PBR(epg.Logit(1), 2))
    assert epg.check_stability(loop)
