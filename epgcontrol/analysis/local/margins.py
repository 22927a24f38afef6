"""Robustness margins of the loop broken at the payoffs.

A margin is the gain, phase lag or delay that, applied to all payoffs alike, takes the loop to the
edge of stability. With several channels it comes from the eigenvalues of L(jω).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import control as ct
import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from epgcontrol.analysis.local.equilibrium import find_equilibrium, loop_at, which_equilibrium
from epgcontrol.analysis.local.frequency import frequencies_for, response_of
from epgcontrol.analysis.local.linearization import simplex_coordinates
from epgcontrol.analysis.local.stability import dynamics_matrix, stability_of
from epgcontrol.loop.parts import LoopParts
from epgcontrol.support.aliases import Array, Params, StateLike, System
from epgcontrol.support.results import Result, Rows
from epgcontrol.support.text import show
from epgcontrol.symbolic.systems.compilation import compile_system
from epgcontrol.symbolic.systems.jacobians import jacobian_at, smooth_jacobian_at
from epgcontrol.symbolic.systems.state_space import linear_system
from epgcontrol.symbolic.tracing.entry_points import interruptible


@dataclass(frozen=True, repr=False, eq=False)
class Margins(Result):
    """The result of `margins`. A loop that is not stable has none: gain 1, phase 0, delay 0.

    Attributes
    ----------
    gain : float
        The factor nearest to 1, above or below, that destabilises the loop; inf if none does.
    phase : float
        The least such phase shift, in degrees: a lag if positive, a lead if negative.
    delay : float
        The least such delay, in days. It need not belong to the same crossover as `phase`.
    crossovers : ndarray
        Every frequency at which the loop gain is 1, in radians per day.
    stable : bool
        Whether the loop is stable as it is.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> len(epg.margins(loop, params={"kappa": 4}).crossovers)
    3
    """

    gain: float
    phase: float
    delay: float
    crossovers: Array
    stable: bool
    _where: str = ""

    @property
    def verdict(self) -> str:
        if not self.stable:
            return "none: the loop is not asymptotically stable"
        return f"gain {self.gain:.4g}, phase {self.phase:.3g} degrees, delay {self.delay:.4g} days"

    def printed_rows(self) -> Rows:
        crossovers = f"{show(self.crossovers)} rad/day"
        return [("margins", self.verdict), ("at", self._where), ("crossovers", crossovers)]


@interruptible
def loop_transfer(
    loop: System, params: Params | None = None, *, guess: StateLike | None = None
) -> ct.StateSpace:
    """Return L(s) for the loop broken at the payoffs, in the convention of negative feedback.

    The result has one input and one output when the payoffs move along one direction, as they do
    with two strategies or a `PassivityMechanism`, and otherwise one for each direction. Its time
    unit is the day. The arguments are those of `margins`.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> epg.loop_transfer(loop).issiso()
    True
    """
    return _loop_transfer(loop_at(loop, params, guess))


@interruptible
def margins(
    loop: System, params: Params | None = None, *, guess: StateLike | None = None
) -> Margins:
    """Return the gain, phase and delay margins at the equilibrium, over all crossovers.

    Parameters
    ----------
    loop : control.InterconnectedSystem
    params : mapping, optional
        Overrides of the blocks' parameters.
    guess : array_like or mapping, optional
        Which equilibrium, as for `equilibrium`.

    Raises
    ------
    NotApplicableError
        If a kink at the equilibrium leaves no linearization.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> round(epg.margins(loop).delay)
    445
    """
    parts = loop_at(loop, params, guess)
    return replace(margins_of(parts), _where=which_equilibrium(parts))


def _loop_transfer(loop: LoopParts) -> ct.StateSpace:
    closed, state = dynamics_matrix(loop), find_equilibrium(loop)
    no_input = np.zeros(loop.compiled.system.ninputs)
    payoff_slopes = jacobian_at(loop.compiled, "wiring", state, no_input)[loop.learner.inputs]
    rule = compile_system(loop.rule, loop.learner.params)
    rule_slopes = smooth_jacobian_at(rule, "rates", state[loop.x], loop.call(loop.payoffs, state))
    through_payoffs = np.zeros_like(closed)
    through_payoffs[loop.x] = (
        rule_slopes[:, loop.game.strategies :] @ payoff_slopes[:, : len(state)]
    )

    to, back, labels = simplex_coordinates(loop)
    sizes = np.maximum(np.abs(state), loop.compiled.state_scales())
    sizes[loop.x] = 1
    path = to @ through_payoffs @ back
    left, values, right = np.linalg.svd(path * (to @ sizes))
    rank = max(1, int(np.sum(values > (1e-7 if loop.model.numeric else 1e-12) * values[0])))
    into, out_of = left[:, :rank], values[:rank, None] * right[:rank] / (to @ sizes)
    return linear_system(
        (to @ (closed - through_payoffs) @ back, into, -out_of, np.zeros((rank, rank))),
        name="L",
        states=labels,
    )


def margins_of(loop: LoopParts) -> Margins:
    transfer, stability = _loop_transfer(loop), stability_of(loop)
    response = response_of(transfer)

    def loci(frequencies: ArrayLike) -> Array:
        return np.linalg.eigvals(response(frequencies))

    def off_axis(values: Array) -> Array:
        """Changes sign when one locus crosses the real axis, however the loci are ordered."""
        present = np.abs(values) > 1e-9 * np.abs(values).max(axis=1, keepdims=True)
        return np.prod(np.sin(np.angle(values)), axis=1, where=present)

    grid = frequencies_for(np.concatenate([transfer.poles(), stability.eigenvalues]))
    on_grid = loci(grid)

    def roots(measure: Callable[[Array], Array]) -> list[float]:
        signs = np.sign(measure(on_grid))
        return [
            brentq(lambda w: measure(loci(w))[0], *grid[i : i + 2], xtol=1e-14 * grid[i])
            for i in np.flatnonzero(signs[:-1] * signs[1:] < 0)
        ]

    crossovers, lags = [], []
    for rank in range(transfer.ninputs):
        for frequency in roots(lambda values, k=rank: np.sort(np.abs(values))[:, k] - 1):  # type: ignore[misc]
            crossovers.append(frequency)
            lags.append(np.angle(-min(loci(frequency)[0], key=lambda value: abs(abs(value) - 1))))
    if not stability.holds:
        return Margins(1.0, 0.0, 0.0, np.sort(crossovers), False)
    # The lowest frequency of the grid stands for zero, where L is real unless it has a pole.
    values = np.concatenate([loci(frequency)[0] for frequency in [grid[0], *roots(off_axis)]])
    negative = values.real[np.abs(values.imag) < -1e-3 * values.real]
    gains = -1 / negative[(negative > -1e7) & (negative < -1e-12)]
    return Margins(
        gain=float(min(gains, key=lambda gain: abs(math.log(gain)), default=math.inf)),
        phase=math.degrees(min(lags, key=abs, default=math.inf)),
        delay=float(min(np.mod(lags, 2 * math.pi) / crossovers, default=math.inf)),
        crossovers=np.sort(crossovers),
        stable=True,
    )
