"""The optimal transmission rate as a function of the budget."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.choice.base import ChoiceFunction
from epgcontrol.design.targets.optimal import optimal_design
from epgcontrol.design.targets.result import Design
from epgcontrol.games.base import GameContract
from epgcontrol.learning.custom import LearningRule
from epgcontrol.plots.curves import plot_curve
from epgcontrol.support.aliases import Array, AxesLike
from epgcontrol.support.results import TabularResult
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_vector
from epgcontrol.symbolic.tracing.entry_points import interruptible


@dataclass(frozen=True, repr=False, eq=False)
class BudgetCurve(TabularResult):
    """The result of `budget_curve`.

    Attributes
    ----------
    budgets : ndarray
        In increasing order.
    designs : tuple of Design

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> round(epg.budget_curve(game, epg.Logit(1), [0.1, 1]).designs[0].beta, 6)
    0.17
    """

    budgets: Array
    designs: tuple[Design, ...]

    def printed_columns(self) -> Mapping[str, Sequence[str]]:
        return {
            "budget": [show(budget) for budget in self.budgets],
            "beta": [show(design.beta) for design in self.designs],
            "infectious": [show(design.infectious) for design in self.designs],
            "reward": [show(design.reward) for design in self.designs],
        }

    def plot(self, ax: AxesLike = None, label: str | None = None) -> ct.ControlPlot:
        """Draw the optimal transmission rate against the budget.

        If the epidemic has several inputs, the endemic level is drawn instead.
        """
        if any(len(design.inputs) > 1 for design in self.designs):
            values = [design.infectious for design in self.designs]
            y_label = "Lowest endemic level I*"
        else:
            values = [design.beta for design in self.designs]
            y_label = "Lowest transmission rate β* (per day)"
        axis_labels = ("Budget (per person per day)", y_label)
        return plot_curve(self.budgets, np.array(values), axis_labels, ax, label)


@interruptible
def budget_curve(
    game: GameContract,
    choice_or_rule: ChoiceFunction | LearningRule | Mapping[str, ChoiceFunction | LearningRule],
    budgets: ArrayLike,
    *,
    weights: ArrayLike | Mapping[str, float] | None = None,
) -> BudgetCurve:
    """Run `optimal_design` for each of several budgets.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> plot = epg.budget_curve(game, epg.Logit(1), budgets=[0, 0.1, 1]).plot()
    """
    sorted_budgets = np.sort(as_vector("budgets", budgets))
    designs = [
        optimal_design(game, choice_or_rule, budget, weights=weights) for budget in sorted_budgets
    ]
    return BudgetCurve(sorted_budgets, tuple(designs))
