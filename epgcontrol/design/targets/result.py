"""The result of a design, and the error that takes its place if the disease can be eradicated."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from epgcontrol.games.base import GameContract
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import EradicationError
from epgcontrol.support.results import Result, Rows
from epgcontrol.support.text import show

# An entry for each strategy: an array, or a mapping of arrays if the game has groups.
ArrayOrByGroup: TypeAlias = Any

_LOCAL_CAVEAT = "local, the best of several starts"


@dataclass(frozen=True, repr=False, eq=False)
class Design(Result):
    """A target and a reward, to build a mechanism from.

    `PassivityMechanism` takes its `beta` and `reward`, and `GradientMechanism` its `shares` and
    `reward`.

    Attributes
    ----------
    beta : float
        The transmission rate B, per day; with groups, their mean.
    reward, shares : ndarray or mapping
        The reward for each strategy, and the long-run shares; with groups, by group.
    infectious : float
        The endemic level, for everybody.
    spend : float
        The long-run spend, per person per day.
    is_global : bool
        Whether the level is known to be the lowest that the budget can hold.
    inputs : mapping
        The value of each of the epidemic's inputs.
    note : str
        What is known of a second equilibrium, as under a backward bifurcation; otherwise empty.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> epg.optimal_design(game, epg.Smith(strategies=2), budget=0.05).shares
    array([0.25, 0.75])
    """

    beta: float
    reward: ArrayOrByGroup
    shares: ArrayOrByGroup
    infectious: float
    spend: float
    is_global: bool
    # What is printed of an optimum that is not known to be global.
    _caveat: str = _LOCAL_CAVEAT
    inputs: Mapping[str, float] = field(default_factory=dict)
    _warning: str = ""
    note: str = ""

    def printed_rows(self) -> Rows:
        if len(self.inputs) > 1:
            yield "inputs", self.inputs
        else:
            yield "beta", self.beta
        yield "reward", self.reward
        yield "shares", self.shares
        yield "infectious", self.infectious
        yield "spend", self.spend
        yield "optimum", "global" if self.is_global else self._caveat
        yield "warning", self._warning
        yield "note", self.note


def build_design(
    game: GameContract,
    reward: Array,
    shares: Array,
    *,
    is_global: bool,
    rate: float | None = None,
    caveat: str = _LOCAL_CAVEAT,
) -> Design:
    """Return the design with this reward and these shares, and with any warning that it needs.

    `rate` is the transmission rate B, if that is known more exactly than from the shares. `caveat`
    is printed in place of "global" if the optimum is not known to be so.
    """
    populations = game.populations
    epidemic = game.epidemic
    inputs = game.inputs_at(shares) if rate is None else np.array([rate])
    warning = ""
    if not epidemic.is_proven and epidemic.spectral_abscissa_at(inputs[None])[0] > 0:
        warning = "this endemic point is UNSTABLE: at constant shares, the disease goes in waves"
    if is_global and epidemic.is_bistable_at(inputs[None])[0]:
        is_global = False
        caveat = "the lowest on the upper branch of endemic points; see the note"
    return Design(
        beta=float(game.transmission_of(inputs)),
        reward=populations.named(reward),
        shares=populations.named(shares),
        infectious=game.endemic_level(inputs),
        spend=float(populations.weights @ (reward * shares)),
        is_global=is_global,
        _caveat=caveat,
        inputs=dict(zip(epidemic.inputs, inputs.tolist(), strict=True)),
        _warning=warning,
        note=game.second_rest(shares),
    )


def eradication_error(game: GameContract, budget: float, spend: float) -> EradicationError:
    """Return the error for a budget that is at least the `spend` at which eradication begins."""
    advice = f"pass a budget below {show(spend)}" if spend else "it dies out with no reward at all"
    threshold = f" {show(game.risk.threshold)}" if game.is_scalar else ""
    return EradicationError(
        f"budget = {show(budget)} can eradicate the disease, so there is no endemic optimum: "
        f"transmission reaches the threshold{threshold} at a spend of {show(spend)}; {advice}."
        f"{fold_remark(game)}",
        spend,
    )


def fold_remark(game: GameContract) -> str:
    """Return a sentence on the second equilibrium, to end a message about eradication; or "".

    There is one if the endemic level ends in a fold, as under a backward bifurcation.
    """
    if not game.risk.threshold < game.risk.high:  # No shares keep the disease endemic.
        return ""
    note = game.second_rest(game.riskiest_shares)
    return f" {note}" if note else ""
