"""What the predictive policy keeps from one decision to the next: its python-control state."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epgcontrol.games.base import GameContract
from epgcontrol.policies.forecast import FACTORS, Payments
from epgcontrol.support.aliases import Array
from epgcontrol.support.labelled import indexed_labels

# The oldest data that the policy can use, in days, unless that is less than two periods.
OLDEST_DATA = 56
# Each remembered reward is a state, so their number needs a limit. It binds below 0.01 days.
_MOST_PERIODS = 5600
# A share of a period that is only rounding error.
_ROUNDING = 1e-9


class Memory(NamedTuple):
    """`reading` is the last input. `paid` has a row of rewards for each period, the latest first.

    `plan` has a row for each period of the last plan, and `corrections` are those of `Forecast`.
    """

    decisions: float
    corrections: Array
    reading: Array
    paid: Array
    plan: Array

    def packed(self) -> Array:
        return np.concatenate([np.ravel(field) for field in self])

    def paid_between(self, older: float, newer: float, period: float) -> Payments:
        """The rewards in force between two ages, in days. No time precedes the first decision."""
        oldest = min(older, period * self.decisions)
        ages = np.clip(period * np.arange(len(self.paid) + 1), newer, oldest)
        days = np.diff(ages)
        in_force = np.flatnonzero(days > _ROUNDING * period)[::-1]
        return Payments(self.paid[in_force], days[in_force])


@dataclass(frozen=True)
class MemoryLayout:
    """Where the fields of a `Memory` lie in the state of a policy that plans so many `periods`."""

    game: GameContract
    period: float
    periods: int

    @property
    def periods_of_delay(self) -> int:
        """How old the data may be. One more period is kept, for the reading before."""
        return min(max(2, math.ceil(OLDEST_DATA / self.period)), _MOST_PERIODS)

    @property
    def _sizes(self) -> dict[str, int]:
        strategies = self.game.strategies
        return {
            "decisions": 1,
            "correction": FACTORS + strategies,
            "seen": len(self.game.epidemic.states) + strategies,
            "paid": (self.periods_of_delay + 1) * strategies,
            "plan": self.periods * strategies,
        }

    @property
    def labels(self) -> list[str]:
        return [
            label for family, size in self._sizes.items() for label in indexed_labels(family, size)
        ]

    def unpacked(self, state: Array) -> Memory:
        ends = np.cumsum(list(self._sizes.values()))
        decisions, corrections, reading, paid, plan = np.split(state, ends[:-1])
        in_rows = (-1, self.game.strategies)
        return Memory(
            decisions.item(), corrections, reading, paid.reshape(in_rows), plan.reshape(in_rows)
        )
