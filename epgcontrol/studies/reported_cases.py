"""Count the agents who fall ill in a leap, and draw which of them are reported to the observer."""

import numpy as np

from epgcontrol.loop.parts import LoopParts
from epgcontrol.studies.agent_chains import group_of_each_compartment, transition_probabilities
from epgcontrol.support.aliases import Array


class CaseReporter:
    """Counts the infections in every replicate, and reports each of them by chance.

    An infection is a move from a compartment that does not carry the disease to one that does.
    `group_sizes` is the number of agents in each group.
    """

    def __init__(
        self, loop: LoopParts, group_sizes: Array, replicates: int, rng: np.random.Generator
    ) -> None:
        epidemic = loop.game.epidemic
        groups = group_of_each_compartment(epidemic)
        is_carrier = np.isin(range(len(groups)), epidemic.carriers)
        self._is_infection = np.outer(~is_carrier, is_carrier)
        # A row for each compartment, with a 1 in its group's column.
        self._membership = np.eye(len(group_sizes), dtype=np.int64)[groups]
        self._group_sizes = group_sizes
        self._reporting = loop.population.params["reporting"]
        self._rng = rng
        # In the current leap, by the compartment that the agents were counted in before.
        self._infections = np.zeros((replicates, len(groups)), dtype=np.int64)
        # Since the last call of `take_mean_rate`: the reports per person, and the time passed.
        self._total_reported = np.zeros((replicates, len(group_sizes)))
        self._total_days = 0.0

    def count_leap(self, transitions: Array, scaled_generator: Array) -> None:
        """Count the infections in a leap. In replicate r, `transitions[r, i, j]` went from i to j.

        An agent may fall ill and recover in one leap, and never be seen among the carriers. So each
        counts as infected with the probability that its way from i to j led through an infection.
        The transitions were drawn from `scaled_generator`: the leap's length times the generator Q.
        """
        by_any_way = transition_probabilities(scaled_generator)
        with np.errstate(all="ignore"):
            without_infection = transition_probabilities(scaled_generator * ~self._is_infection)
            chance_spared = np.nan_to_num(without_infection / by_any_way, nan=1).clip(0, 1)
        self._infections += self._rng.binomial(transitions, 1 - chance_spared).sum(axis=2)

    def count_single_moves(self, replicates: Array, sources: Array, targets: Array) -> None:
        """Count the infections among single moves, one in each of these replicates."""
        self._infections[replicates, sources] += self._is_infection[sources, targets]

    def end_leap(self, length: float) -> Array:
        """Return each group's reported cases in the leap, per person per day, and start anew."""
        infections = self._infections @ self._membership
        # Each infection gives the whole part of `reporting` for certain, and the rest by chance.
        certain, chance = np.divmod(self._reporting, 1)
        reports = certain * infections + self._rng.binomial(infections, chance)
        per_person = reports / self._group_sizes
        self._infections[:] = 0
        self._total_reported += per_person
        self._total_days += length
        return per_person / length

    def take_mean_rate(self) -> Array:
        """Return the reports per person per day since the last call; zero if no time has passed."""
        # Without any days there are no reports either, and dividing by 1 avoids 0 / 0.
        mean_rate = self._total_reported / (self._total_days or 1)
        self._total_reported = np.zeros_like(mean_rate)
        self._total_days = 0.0
        return mean_rate
