"""The optimal designs for two age groups, and for vaccination. Both epidemics are SIRS."""

import numpy as np
from scipy.special import softmax

from tests.references.designs import best_rewards

RECOVERY = 1 / 7
WANING = 1 / 250


def age_group_design():
    """The endemic I and the rewards for two age groups, on a budget of 0.4."""
    sizes = np.array([0.6, 0.4])
    contacts = np.array([[9, 3], [4.5, 4]])
    mixing = contacts / np.linalg.eigvals(contacts).real.max()
    costs = np.array([[2, 0.6, 0], [1.2, 0.3, 0]])
    noise_scales = np.array([[0.4], [0.25]])

    def shares(rewards):
        return softmax((rewards.reshape(2, 3) - costs) / noise_scales, axis=1)

    def infectious(rewards):
        B = shares(rewards) @ [0.2, 0.26, 0.36]
        # At rest R = γ I / ω and force · S = γ I. From above, this iteration falls to that point.
        I = np.ones(2)
        for _ in range(150):
            force = B * (mixing @ I)
            I = force / (RECOVERY + force * (1 + RECOVERY / WANING))
        return sizes @ I

    def spend(rewards):
        return sizes @ (rewards.reshape(2, 3) * shares(rewards)).sum(axis=1)

    rewards = best_rewards(lambda rewards: np.log(infectious(rewards)), spend, 0.4, count=6)
    return {"infectious": infectious(rewards), "young": rewards[:3], "old": rewards[3:]}


def vaccination_design():
    """The endemic I and the rewards for four mixes of care and vaccination, on a budget of 0.3."""

    def shares(rewards):
        return softmax((rewards - [1.3, 0.8, 0.5, 0]) / 0.3)

    def infectious(rewards):
        susceptible = RECOVERY / (shares(rewards) @ [0.27, 0.27, 0.36, 0.36])
        vaccinations = susceptible * (shares(rewards) @ [0.003, 0, 0.003, 0])
        return (WANING * (1 - susceptible) - vaccinations) / (WANING + RECOVERY)

    def spend(rewards):
        return rewards @ shares(rewards)

    # In per cent, the objective is of the size for which SLSQP's tolerance is meant.
    rewards = best_rewards(lambda rewards: 100 * infectious(rewards), spend, 0.3, count=4)
    return {"infectious": infectious(rewards), "reward": rewards}


RECIPES = (age_group_design, vaccination_design)
