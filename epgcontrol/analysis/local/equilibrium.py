"""A loop's endemic equilibrium as users get it: an operating point, with a note on any others."""

from __future__ import annotations

from collections.abc import Mapping

import control as ct
import numpy as np

from epgcontrol.analysis.local.equilibrium_choice import (
    all_equilibria,
    chosen_equilibrium,
    parts_for_guess,
)
from epgcontrol.loop.parts import LoopParts
from epgcontrol.support.aliases import Array, Params, StateLike, System
from epgcontrol.support.labelled import Labelled
from epgcontrol.support.text import printable, show
from epgcontrol.symbolic.tracing.entry_points import interruptible


class _Equilibrium(ct.OperatingPoint):
    """An operating point that prints its states as they are `named`, and then its `note`."""

    note = ""
    named: Mapping[str, object]

    def __repr__(self) -> str:
        states = show(self.named)
        note = f"; {self.note}" if self.note else ""
        return printable(f"OperatingPoint({states}){note}")


@interruptible
def equilibrium(
    loop: System, params: Params | None = None, *, guess: StateLike | None = None
) -> ct.OperatingPoint:
    """Find an endemic equilibrium of the loop, stable or not, with no input.

    Under a `PassivityMechanism` whose model is right there is one endemic level. Other loops may
    have several equilibria; the printed result then lists the levels of those that were found. It
    also says if the epidemic has a backward bifurcation, and so can rest without the disease too. A
    state that cannot move, as q at kappa = 0, is 0 unless `guess` gives it.

    Parameters
    ----------
    loop : control.InterconnectedSystem
        From `closed_loop`, or wired by hand.
    params : mapping, optional
        Overrides of the blocks' parameters.
    guess : array_like or mapping, optional
        Return the equilibrium nearest to this state. A mapping may leave states out, as
        ``{"I": 0.02}`` does. By default it is the first found.

    Returns
    -------
    control.OperatingPoint
        Its `states` and `outputs` can be indexed by name.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> print(epg.equilibrium(loop).outputs["B"].round(6))
    0.17
    """
    parts = parts_for_guess(loop, params, guess)
    point = operating_point(parts, chosen_equilibrium(parts))
    point.note = which_equilibrium(parts)
    return point


def operating_point(loop: LoopParts, state: Array) -> ct.OperatingPoint:
    """Return a state, with no input, as an operating point that can be indexed by name."""
    system = loop.compiled.system
    point = _Equilibrium(
        Labelled(state, system.state_labels),
        np.zeros(system.ninputs),
        Labelled(loop.call(loop.model.outputs, state), system.output_labels),
    )
    if loop.game.names or loop.game.populations.groups:
        point.named = loop.by_name(state)
    else:
        point.named = dict(zip(system.state_labels, state, strict=True))
    return point


def which_equilibrium(loop: LoopParts) -> str:
    """Return a note for a result whose equilibrium is not the only state of rest, or else ""."""
    notes = [note_on_other_equilibria(loop), note_on_second_rest(loop)]
    return ". ".join(note for note in notes if note)


def note_on_other_equilibria(loop: LoopParts) -> str:
    """Return a phrase with the I of each endemic equilibrium, or "" if only one was found."""
    prevalences = [loop.prevalence(state) for state in all_equilibria(loop)]
    if len(prevalences) == 1:
        return ""
    chosen_prevalence = loop.prevalence(chosen_equilibrium(loop))
    return (
        f"I = {show(chosen_prevalence)}, one of {len(prevalences)} equilibria found, "
        f"with I = {show(prevalences)}"
    )


def note_on_second_rest(loop: LoopParts) -> str:
    """Return a note if the true epidemic can also rest elsewhere at the equilibrium's shares."""
    shares = chosen_equilibrium(loop)[loop.x]
    return loop.game.second_rest(shares, loop.population.params)
