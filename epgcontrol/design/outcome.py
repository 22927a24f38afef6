"""What a design ends in: a target and a reward, or the news that the disease can be ended."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from epgcontrol.games.base import GameContract
from epgcontrol.support.aliases import Array, Numbers
from epgcontrol.support.errors import EradicationError
from epgcontrol.support.results import Result, Rows
from epgcontrol.support.text import show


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
        What is known of a second state of rest, as under a backward bifurcation; otherwise empty.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> epg.optimal_design(game, epg.Smith(strategies=2), budget=0.05).shares
    array([0.25, 0.75])
    """

    beta: float
    reward: Numbers
    shares: Numbers
    infectious: float
    spend: float
    is_global: bool
    _caveat: str = "local, the best of several starts"
    inputs: Mapping[str, float] = field(default_factory=dict)
    _warning: str = ""
    note: str = ""

    def printed_rows(self) -> Rows:
        yield ("inputs", self.inputs) if len(self.inputs) > 1 else ("beta", self.beta)
        for name in ("reward", "shares", "infectious", "spend"):
            yield name, getattr(self, name)
        yield "optimum", "global" if self.is_global else self._caveat
        yield "warning", self._warning
        yield "note", self.note


def design_for(
    game: GameContract,
    reward: Array,
    shares: Array,
    is_global: bool,
    *,
    rate: float | None = None,
    **more: str,
) -> Design:
    """`rate` is B, if it is known better than from the shares."""
    people, epidemic = game.populations, game.epidemic
    inputs = game.inputs_at(shares) if rate is None else np.array([rate])
    if not epidemic.is_proven and epidemic.spectral_abscissa_at(inputs[None])[0] > 0:
        more["_warning"] = (
            "this endemic point is UNSTABLE: at constant shares, the disease goes in waves"
        )
    if is_global and epidemic.is_bistable_at(inputs[None])[0]:
        is_global = False
        more["_caveat"] = "the lowest on the upper branch of endemic points; see the note"
    return Design(
        float(game.transmission_of(inputs)),
        people.named(reward),
        people.named(shares),
        game.endemic_level(inputs),
        float(people.weights @ (reward * shares)),
        is_global,
        inputs=dict(zip(epidemic.inputs, inputs.tolist(), strict=True)),
        note=game.second_rest(shares),
        **more,
    )


def eradication(game: GameContract, budget: float, spend: float) -> EradicationError:
    """The error for a budget that is at least the `spend` at which eradication begins."""
    advice = f"pass a budget below {show(spend)}" if spend else "it dies out with no reward at all"
    threshold = f" {show(game.risk.threshold)}" if game.is_scalar else ""
    return EradicationError(
        f"budget = {show(budget)} can eradicate the disease, so there is no endemic optimum: "
        f"transmission reaches the threshold{threshold} at a spend of {show(spend)}; {advice}."
        f"{fold_remark(game)}",
        spend,
    )


def fold_remark(game: GameContract) -> str:
    """What the news of eradication must add if the threshold is a fold."""
    if not game.risk.threshold < game.risk.high:
        return ""
    note = game.second_rest(game.riskiest_shares)
    return f" {note}" if note else ""
