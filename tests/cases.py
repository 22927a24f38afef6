"""The settings that tests share."""

from functools import cache

import control as ct
import numpy as np

import epgcontrol as epg
from tests.references import stored

BETAS = np.array([0.15, 0.19])
# The optimal design for a budget of 0.15, with its shares and its endemic level.
BETA_STAR = stored.OPTIMAL_DESIGNS[1, 0.15]["beta"]
R_STAR = stored.OPTIMAL_DESIGNS[1, 0.15]["reward"]
X_STAR = [(0.19 - BETA_STAR) / 0.04, (BETA_STAR - 0.15) / 0.04]
I_STAR = (1 - 0.1 / BETA_STAR) / 21
# The optimal design for a budget of 1.
GENEROUS = {
    "beta_bar": stored.OPTIMAL_DESIGNS[1, 1]["beta"],
    "r_bar": stored.OPTIMAL_DESIGNS[1, 1]["reward"],
}
START = {"I": 0.0158, "R": 0.317, "q": 0.0, "x": [1.0, 0.0]}
# The endemic point of B = 0.15.
OLD_ENDEMIC = {"I": 1 / 63, "R": 20 / 63, "q": 0.0, "x": [1.0, 0.0]}


@cache
def game():
    """The paper's Example 2."""
    return epg.Game(epg.SIRS(0.1, 0.005), BETAS, lambda I: [0.2038 - 0.2 * I, 0.0])


@cache
def constant_game():
    return epg.Game(epg.SIRS(0.1, 0.005), BETAS, [0.2, 0])


@cache
def four_strategies():
    return epg.Game(
        epg.SIRS(0.1, 0.005),
        [0.11, 0.125, 0.15, 0.19],
        lambda I: [0.9 - 0.5 * I, 0.35 - 0.3 * I, 0.12 - 0.1 * I, 0],
    )


@cache
def three_strategies():
    return epg.Game(epg.SIRS(0.1, 0.005), [0.12, 0.15, 0.19], [0.5, 0.2, 0])


def mechanism(**changes):
    arguments = {"beta_bar": BETA_STAR, "r_bar": R_STAR, "kappa": 1, "upsilon": 3}
    return epg.PassivityMechanism(game(), **{**arguments, **changes})


def loop_with(law, rule=None, setting=None):
    setting = setting or game()
    rule = rule or epg.PBR(epg.Logit(1), setting.strategies)
    return epg.closed_loop(epg.EPG(setting, law), rule)


def example(rule=None, **changes):
    return loop_with(mechanism(**changes), rule)


def measured_through(block, seen="I_measured"):
    """Example 2, with a block between I and the mechanism."""
    epidemic, planner = epg.EPG(game(), mechanism()).split(measured=["I"])
    block.update_names(inputs="I", outputs=seen)
    blocks = [epidemic, block, planner, epg.PBR(epg.Logit(1), 2)]
    return ct.interconnect(blocks, inputs=[], outputs=["I", "spend"], check_unused=False)


def designed(setting, rule, budget, kappa=1, upsilon=3, **options):
    """Return the loop that runs the optimal design, and that design."""
    design = epg.optimal_design(setting, rule, budget)
    law = epg.PassivityMechanism(setting, design.beta, design.reward, kappa, upsilon, **options)
    return loop_with(law, rule, setting), design


def days(last, per_day=1):
    return np.linspace(0, last, int(last * per_day) + 1)


def paper_update(y, x, q):
    """The paper's G for Example 2 with kappa = 1, typed in."""
    I, R = y
    B = BETAS @ x
    eta = 1 / 21
    I_hat = eta * (1 - 0.1 / B)
    R_hat = (1 - eta) * (1 - 0.1 / B)
    drive = I_hat - I + eta * np.log(I / I_hat) + 9 * (BETA_STAR - B)
    return drive + B / 0.1 * (R - R_hat) * (1 - eta - R)


def paper_reward(y, x, q):
    return q * BETAS + R_STAR + np.array([0.2 * (I_STAR - y[0]), 0])


def paper_storage(y, x, q):
    I, R = y
    B = BETAS @ x
    I_hat = (1 - 0.1 / B) / 21
    R_hat = 20 * (1 - 0.1 / B) / 21
    of_epidemic = B * (I - I_hat - I_hat * np.log(I / I_hat)) + B**2 * (R - R_hat) ** 2 / 0.2
    return of_epidemic + 4.5 * (B - BETA_STAR) ** 2


def typed_in(update=paper_update, reward=paper_reward, storage=paper_storage):
    return epg.CustomMechanism(update, reward, 1, storage)


def stepped_cost(I):
    return [0.2 + 0.5 * np.where(I > 0.02, 1, 0), 0]


def law_by_hand(betas, target, reward, kappa=1, upsilon=3, tilt=None, extra=lambda y, x, q: 0):
    """The paper's law for SIRS(0.1, 0.005), with the reward q · tilt + reward + extra(y, x, q)."""
    betas = np.asarray(betas)
    reward = np.asarray(reward)

    def endemic(x):
        return (betas @ x, *np.array([1, 20]) * (1 - 0.1 / (betas @ x)) / 21)

    def update(y, x, q):
        I, R = y
        B, I_hat, R_hat = endemic(x)
        drive = I_hat - I + np.log(I / I_hat) / 21 + upsilon**2 * (target - B)
        return kappa * (drive + B / 0.1 * (R - R_hat) * (20 / 21 - R))

    def storage(y, x, q):
        I, R = y
        B, I_hat, R_hat = endemic(x)
        of_epidemic = B * (I - I_hat - I_hat * np.log(I / I_hat)) + B**2 * (R - R_hat) ** 2 / 0.2
        return kappa * (of_epidemic + upsilon**2 * (B - target) ** 2 / 2)

    def pay(y, x, q):
        return q * (betas if tilt is None else tilt) + reward + extra(y, x, q)

    return epg.CustomMechanism(update, pay, 1, storage)


def infection(place):
    """B S I, where I is the state at this place."""
    return lambda y, B: B * (1 - y.sum()) * y[place]


def leaving(place, rate):
    return lambda y, B: rate * y[place]


def sirs_flows(recovery=1 / 7, waning=1 / 250):
    return {
        (None, "I"): infection(0),
        ("I", "R"): leaving(0, recovery),
        ("R", None): leaving(1, waning),
    }


@cache
def vaccination():
    flows = {
        **sirs_flows(),
        (None, "I"): lambda y, u: u[0] * (1 - y.sum()) * y[0],
        (None, "R"): lambda y, u: u[1] * (1 - y.sum()),
    }
    return epg.Epidemic(flows, states=["I", "R"], inputs=["B", "v"])


@cache
def vaccination_game():
    effects = {"B": [0.27, 0.27, 0.36, 0.36], "v": [0.003, 0, 0.003, 0]}
    return epg.Game(vaccination(), effects=effects, cost=[1.3, 0.8, 0.5, 0])


CONTACTS = [[9, 3], [4.5, 4]]
# The contacts over their spectral radius.
MIXING = CONTACTS / np.linalg.eigvals(CONTACTS).real.max()
CHOICES = {"young": epg.Logit(0.4), "old": epg.Logit(0.25)}
AGES_START = {
    "young": {"I": 0.004, "R": 0.3, "x": [0.1, 0.2, 0.7]},
    "old": {"I": 0.002, "R": 0.2, "x": [0.1, 0.2, 0.7]},
}


@cache
def age_games():
    costs = {"young": [2, 0.6, 0], "old": [1.2, 0.3, 0]}
    sirs = epg.SIRS(1 / 7, 1 / 250)
    return {name: epg.Game(sirs, [0.2, 0.26, 0.36], cost) for name, cost in costs.items()}


@cache
def ages():
    return epg.Groups(age_games(), [0.6, 0.4], CONTACTS)


@cache
def ages_design():
    return epg.optimal_design(ages(), CHOICES, 0.4)


def ages_loop(**options):
    design = ages_design()
    gains = {"kappa": 1, "upsilon": 0.1, **options}
    law = epg.GradientMechanism(ages(), design.shares, design.reward, **gains)
    rules = {name: epg.PBR(choice, 3) for name, choice in CHOICES.items()}
    return epg.closed_loop(epg.EPG(ages(), law), rules)


def many_groups(count, epidemic=None):
    """Made-up contacts: most with one's own age, some with one's parents', fewer when old."""
    generator = np.random.default_rng(count)
    ages = np.arange(count)
    gaps = np.abs(ages[:, None] - ages)
    contacts = 0.3 + 4 * np.exp(-gaps) + np.exp(-np.abs(gaps - count / 3))
    contacts *= generator.uniform(0.6, 1.4, gaps.shape) * np.linspace(1.3, 0.5, count)[:, None]
    game = epg.Game(epidemic or epg.SIRS(1 / 7, 1 / 250), [0.2, 0.26, 0.36], [2, 0.6, 0])
    games = {f"g{k}": game for k in ages}
    return epg.Groups(games, generator.uniform(0.5, 1.5, count), contacts)


def observed(loop, **options):
    """The same loop, behind an observer on the true game."""
    block, rule = loop.syslist
    observer = epg.Observer(block.game, **options)
    return epg.closed_loop(epg.EPG(block.game, block.mechanism, observer=observer), rule)


@cache
def robust():
    """Example 2 with non-negative rewards, a washout and an observer."""
    return observed(example(nonnegative=True, washout=100))


WAVE_START = {"I": 1e-4, "R": 0, "q": 0, "x": [0, 0, 1]}


def wave_loop(epidemic=None, rule=None, **options):
    """A first wave, whose design spends 0.5 a day."""
    game = epg.Game(epidemic or epg.SIRS(1 / 7, 1 / 250), [0.16, 0.25, 0.4], [3, 0.8, 0])
    design = epg.optimal_design(game, epg.Logit(0.4), 0.5)
    law = epg.PassivityMechanism(game, design.beta, design.reward, 2, 1, True, **options)
    return loop_with(law, rule or epg.PBR(epg.Logit(0.4), 3), game)


@cache
def with_a_hospital():
    flows = {
        (None, "E"): infection(1),
        ("E", "I"): leaving(0, 1 / 3),
        ("I", "H"): lambda y, B, params: 0.05 * params["recovery_rate"] * y[1],
        ("I", "R"): lambda y, B, params: 0.95 * params["recovery_rate"] * y[1],
        ("H", "R"): leaving(2, 1 / 10),
        ("R", None): leaving(3, 1 / 250),
    }
    return epg.Epidemic(flows, states=["E", "I", "H", "R"], params={"recovery_rate": 1 / 7})
