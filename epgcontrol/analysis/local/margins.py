"""Robustness margins of the loop broken at the payoffs.

A margin is the gain, phase lag or delay that, applied to all payoffs alike, takes the loop to the
edge of stability. By the generalised Nyquist criterion, the margins are read off the characteristic
loci: the eigenvalues of the loop transfer matrix L(jω). Their crossings of the unit circle and of
the real axis are bracketed on a grid, and refined by Brent's method.

python-control's margins take one input and one output only, and `control.margin` reports one
crossover where this loop can have three.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import control as ct
import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from epgcontrol.analysis.local.equilibrium import which_equilibrium
from epgcontrol.analysis.local.equilibrium_choice import chosen_equilibrium, parts_for_guess
from epgcontrol.analysis.local.frequency import frequency_grid, frequency_response_of
from epgcontrol.analysis.local.reduction import simplex_coordinates
from epgcontrol.analysis.local.stability import equilibrium_jacobian, stability_of
from epgcontrol.loop.parts import LoopParts
from epgcontrol.support.aliases import Array, Params, StateLike, System
from epgcontrol.support.results import Result, Rows
from epgcontrol.support.text import show
from epgcontrol.symbolic.systems.compilation import compile_system
from epgcontrol.symbolic.systems.jacobians import jacobian_at, smooth_jacobian_at
from epgcontrol.symbolic.systems.state_space import linear_system
from epgcontrol.symbolic.tracing.entry_points import interruptible

# A singular value this small beside the largest gives L no channel. It is a rounding error,
_RANK_TOLERANCE = 1e-12
# or, where derivatives are finite differences, an error of theirs.
_FINITE_DIFFERENCE_RANK_TOLERANCE = 1e-7
# The relative accuracy of the frequency of a crossing.
_FREQUENCY_TOLERANCE = 1e-14
# A locus this small beside the largest is a rounded zero, whose angle means nothing.
_NEGLIGIBLE_LOCUS = 1e-9
# A locus is on the real axis if its imaginary part is under this fraction of its real part.
_REAL_AXIS_TOLERANCE = 1e-3
# On the real axis, a locus larger than this is taken for a pole of L, and gives no gain margin.
_LARGEST_LOCUS = 1e7
# Nor does one smaller than this, which is taken for a zero.
_SMALLEST_LOCUS = 1e-12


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
    _equilibrium_note: str = ""

    @property
    def verdict(self) -> str:
        if not self.stable:
            return "none: the loop is not asymptotically stable"
        return f"gain {self.gain:.4g}, phase {self.phase:.3g} degrees, delay {self.delay:.4g} days"

    def printed_rows(self) -> Rows:
        return [
            ("margins", self.verdict),
            ("at", self._equilibrium_note),
            ("crossovers", f"{show(self.crossovers)} rad/day"),
        ]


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
    return _loop_transfer(parts_for_guess(loop, params, guess))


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
    parts = parts_for_guess(loop, params, guess)
    return replace(margins_of(parts), _equilibrium_note=which_equilibrium(parts))


def margins_of(loop: LoopParts) -> Margins:
    """Return the margins at the equilibrium that the loop's analyses use."""
    transfer = _loop_transfer(loop)
    stability = stability_of(loop)
    loci = _CharacteristicLoci(transfer, closed_loop_poles=stability.eigenvalues)
    crossovers = loci.gain_crossovers()
    if not stability.holds:
        return Margins(gain=1.0, phase=0.0, delay=0.0, crossovers=np.sort(crossovers), stable=False)
    lags = [loci.critical_lag(frequency) for frequency in crossovers]
    # A delay can only lag, so it reaches a critical lead by going the long way round.
    delays = np.mod(lags, 2 * math.pi) / crossovers
    gain = min(loci.critical_gains(), key=lambda gain: abs(math.log(gain)), default=math.inf)
    return Margins(
        gain=float(gain),
        phase=math.degrees(min(lags, key=abs, default=math.inf)),
        delay=float(min(delays, default=math.inf)),
        crossovers=np.sort(crossovers),
        stable=True,
    )


def _loop_transfer(loop: LoopParts) -> ct.StateSpace:
    """Return L(s), with one channel for each direction in which the payoffs move the shares.

    The closed loop's Jacobian is A − BC, where −BC is the part that acts through the payoffs. A
    singular value decomposition of that part gives a B and a C of the least rank.
    """
    closed_loop_jacobian = equilibrium_jacobian(loop)
    equilibrium = chosen_equilibrium(loop)
    feedback = _jacobian_through_payoffs(loop, equilibrium)
    coordinates = simplex_coordinates(loop)

    # The columns are scaled by the sizes of the states, so that the rank does not depend on units.
    state_sizes = np.maximum(np.abs(equilibrium), loop.compiled.state_scales())
    state_sizes[loop.x] = 1  # A share is measured against the whole group, however small it is.
    column_scales = coordinates.project @ state_sizes
    left, singular_values, right = np.linalg.svd(coordinates.transform(feedback) * column_scales)
    tolerance = _FINITE_DIFFERENCE_RANK_TOLERANCE if loop.model.numeric else _RANK_TOLERANCE
    # L keeps one channel even if the payoffs move nothing.
    rank = max(1, int(np.count_nonzero(singular_values > tolerance * singular_values[0])))

    A = coordinates.transform(closed_loop_jacobian - feedback)
    B = left[:, :rank]
    C = -(singular_values[:rank, None] * right[:rank] / column_scales)
    D = np.zeros((rank, rank))
    return linear_system((A, B, C, D), name="L", states=coordinates.labels)


def _jacobian_through_payoffs(loop: LoopParts, state: Array) -> Array:
    """Return the part of the loop's Jacobian that acts through the payoffs: ∂ẋ/∂p · ∂p/∂state."""
    size = len(state)
    no_input = np.zeros(loop.compiled.system.ninputs)
    wiring_jacobian = jacobian_at(loop.compiled, "wiring", state, no_input)
    payoffs_by_state = wiring_jacobian[loop.learner.inputs][:, :size]
    rule = compile_system(loop.rule, loop.learner.params)
    rule_jacobian = smooth_jacobian_at(rule, "rates", state[loop.x], loop.call(loop.payoffs, state))
    share_rates_by_payoffs = rule_jacobian[:, loop.game.strategies :]
    jacobian = np.zeros((size, size))
    jacobian[loop.x] = share_rates_by_payoffs @ payoffs_by_state
    return jacobian


class _CharacteristicLoci:
    """The eigenvalues of L(jω), and where they cross the unit circle and the real axis.

    The eigenvalues come in no fixed order. So a crossing is found as a root of an indicator: a
    function of all the loci at one frequency that does not depend on their order.
    """

    def __init__(self, transfer: ct.StateSpace, closed_loop_poles: Array) -> None:
        self._channels = transfer.ninputs
        self._response = frequency_response_of(transfer)
        self._grid = frequency_grid(np.concatenate([transfer.poles(), closed_loop_poles]))
        self._on_grid = self._at(self._grid)

    def gain_crossovers(self) -> list[float]:
        """Return every frequency at which a locus has magnitude 1."""
        crossovers = []
        for order in range(self._channels):
            crossovers += self._roots(partial(_unit_circle_indicator, order=order))
        return crossovers

    def critical_lag(self, crossover: float) -> float:
        """Return the phase lag, from −π to π, that takes the locus on the unit circle to −1."""
        on_circle = min(self._at(crossover)[0], key=lambda locus: abs(abs(locus) - 1))
        return np.angle(-on_circle)

    def critical_gains(self) -> Array:
        """Return the gains that take a locus on the negative real axis to −1."""
        # The lowest frequency of the grid stands for zero, where L is real unless it has a pole.
        frequencies = [self._grid[0], *self._roots(_real_axis_indicator)]
        loci = np.concatenate([self._at(frequency)[0] for frequency in frequencies])
        is_on_negative_axis = np.abs(loci.imag) < -_REAL_AXIS_TOLERANCE * loci.real
        magnitudes = -loci.real[is_on_negative_axis]
        return 1 / magnitudes[(magnitudes > _SMALLEST_LOCUS) & (magnitudes < _LARGEST_LOCUS)]

    def _at(self, frequencies: ArrayLike) -> Array:
        """Return a row of loci for each frequency."""
        return np.linalg.eigvals(self._response(frequencies))

    def _roots(self, indicator: Callable[[Array], Array]) -> list[float]:
        """Return the frequencies at which an indicator changes sign."""

        def indicator_at(frequency: float) -> float:
            return indicator(self._at(frequency))[0]

        signs = np.sign(indicator(self._on_grid))
        roots = []
        for index in np.flatnonzero(signs[:-1] * signs[1:] < 0):
            low, high = self._grid[index : index + 2]
            roots.append(brentq(indicator_at, low, high, xtol=_FREQUENCY_TOLERANCE * low))
        return roots


def _unit_circle_indicator(loci: Array, order: int) -> Array:
    """Return for each row of loci the magnitude of the `order`-th smallest, less 1."""
    return np.sort(np.abs(loci))[:, order] - 1


def _real_axis_indicator(loci: Array) -> Array:
    """Return for each row of loci a number that changes sign when one crosses the real axis."""
    has_angle = np.abs(loci) > _NEGLIGIBLE_LOCUS * np.abs(loci).max(axis=1, keepdims=True)
    return np.prod(np.sin(np.angle(loci)), axis=1, where=has_angle)
