"""What the predictive policy keeps from one decision to the next: its python-control state."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epgcontrol.games.base import GameContract
from epgcontrol.policies.corrections import Corrections
from epgcontrol.support.aliases import Array
from epgcontrol.support.labelled import indexed_labels

# The oldest data that the policy can use, in days, unless that is less than two periods.
_MAX_DATA_AGE = 56
# Each remembered reward is a state, so their number needs a limit. It binds only if the period is
# below 0.01 days.
_MAX_PERIODS = 5600
# A reward that was in force for less than this share of a period is left out, as rounding error.
_ROUNDING = 1e-9


class Payments(NamedTuple):
    """Rows of rewards, oldest first, and the days for which each was in force."""

    rewards: Array
    days: Array


class Memory(NamedTuple):
    """The policy's state. All of it is zero before the first decision.

    `decisions` counts those made so far. `corrections` are the model's packed `Corrections`, and
    `reading` is the last input. `paid` has a row of rewards for each past period, the latest first.
    `plan` has a row of rewards for each period of the last plan.
    """

    decisions: float
    corrections: Array
    reading: Array
    paid: Array
    plan: Array

    def packed(self) -> Array:
        return np.concatenate([np.ravel(field) for field in self])

    def after_decision(self, corrections: Array, reading: Array, plan: Array) -> Memory:
        """Return the memory once the first rewards of a new `plan` have been paid."""
        paid = np.vstack([plan[0], self.paid[:-1]])
        return Memory(self.decisions + 1, corrections, reading, paid, plan)

    def paid_between(self, older: float, newer: float, period: float) -> Payments:
        """Return the rewards in force from `older` days ago to `newer` days ago.

        Any time before the first decision is left out.
        """
        oldest = min(older, period * self.decisions)
        ages_of_decisions = period * np.arange(len(self.paid) + 1)
        days_in_force = np.diff(np.clip(ages_of_decisions, newer, oldest))
        rows = np.flatnonzero(days_in_force > _ROUNDING * period)
        oldest_first = rows[::-1]
        return Payments(self.paid[oldest_first], days_in_force[oldest_first])


@dataclass(frozen=True)
class MemoryLayout:
    """Where the fields of a `Memory` lie in the policy's state.

    `period` is the days between decisions, and `periods` the number of periods in a plan.
    """

    game: GameContract
    period: float
    periods: int

    @property
    def periods_of_delay(self) -> int:
        """How many periods old the data may be.

        The rewards of one more period are remembered, to reach back to the previous reading.
        """
        periods = max(2, math.ceil(_MAX_DATA_AGE / self.period))
        return min(periods, _MAX_PERIODS)

    @property
    def _sizes(self) -> dict[str, int]:
        """The size of each field of a `Memory`, in order, by the name of its states."""
        strategies = self.game.strategies
        return {
            "decisions": 1,
            "correction": Corrections.size(strategies),
            "seen": len(self.game.epidemic.states) + strategies,
            "paid": (self.periods_of_delay + 1) * strategies,
            "plan": self.periods * strategies,
        }

    @property
    def labels(self) -> list[str]:
        labels: list[str] = []
        for name, size in self._sizes.items():
            labels.extend(indexed_labels(name, size))
        return labels

    def unpacked(self, state: Array) -> Memory:
        ends = np.cumsum(list(self._sizes.values()))
        decisions, corrections, reading, paid, plan = np.split(state, ends[:-1])
        return Memory(
            decisions=decisions.item(),
            corrections=corrections,
            reading=reading,
            paid=paid.reshape(-1, self.game.strategies),
            plan=plan.reshape(-1, self.game.strategies),
        )
