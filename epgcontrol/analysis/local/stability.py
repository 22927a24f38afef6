"""Local stability, from the eigenvalues of the Jacobian at the equilibrium."""

from __future__ import annotations

from dataclasses import dataclass, replace

import control as ct
import numpy as np

from epgcontrol.analysis.local.equilibrium import which_equilibrium
from epgcontrol.analysis.local.equilibrium_choice import chosen_equilibrium, parts_for_guess
from epgcontrol.analysis.local.reduction import simplex_coordinates, smallest_coordinates
from epgcontrol.loop.memo import once_per_loop
from epgcontrol.loop.parts import LoopParts
from epgcontrol.plots.eigenvalues import plot_eigenvalues
from epgcontrol.support.aliases import Array, AxesLike, Params, StateLike, System
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.immutable import read_only
from epgcontrol.support.results import Result, Rows
from epgcontrol.support.text import show
from epgcontrol.symbolic.systems.jacobians import smooth_jacobian_at
from epgcontrol.symbolic.tracing.entry_points import interruptible

# A real part this small beside the largest eigenvalue is a rounded zero,
_ROUNDING_TOLERANCE = 1e-14
# or, where derivatives are finite differences, a zero with their error.
_FINITE_DIFFERENCE_TOLERANCE = 1e-9


@dataclass(frozen=True, repr=False, eq=False)
class Stability(Result):
    """The result of `check_stability`. It is true if the check holds.

    Attributes
    ----------
    holds : bool
        Whether the equilibrium is locally exponentially stable.
    eigenvalues : ndarray
        Per day, of every motion that keeps the shares on the simplex, by increasing real part.
    decay_rate : float
        Minus the largest real part: negative if unstable, 0 if that is within rounding of zero.
    polynomial : ndarray
        The characteristic polynomial of the reduced linearization, highest power first.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> round(1 / epg.check_stability(loop).decay_rate)
    277
    """

    holds: bool
    eigenvalues: Array
    decay_rate: float
    polynomial: Array
    _equilibrium_note: str = ""

    def __bool__(self) -> bool:
        return self.holds

    @property
    def verdict(self) -> str:
        if self.decay_rate == 0:
            return "not established: one mode neither grows nor decays, as q does at kappa = 0"
        how_fast = f"by a factor e in {1 / abs(self.decay_rate):.4g} days"
        return f"stable; decays {how_fast}" if self.holds else f"UNSTABLE; grows {how_fast}"

    def printed_rows(self) -> Rows:
        return [
            ("verdict", self.verdict),
            ("at", self._equilibrium_note),
            ("eigenvalues", f"{show(self.eigenvalues)} per day"),
        ]

    def plot(self, ax: AxesLike = None, label: str | None = None) -> ct.ControlPlot:
        """Draw the eigenvalues in the complex plane."""
        return plot_eigenvalues(self.eigenvalues, ax, label)


@interruptible
def check_stability(
    loop: System, params: Params | None = None, *, guess: StateLike | None = None
) -> Stability:
    """Decide from the exact linearization whether the loop's equilibrium is locally stable.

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
    >>> epg.check_stability(loop).holds
    True
    """
    parts = parts_for_guess(loop, params, guess)
    return replace(stability_of(parts), _equilibrium_note=which_equilibrium(parts))


def stability_of(loop: LoopParts) -> Stability:
    """Return the stability of the equilibrium that the loop's analyses use."""
    jacobian = equilibrium_jacobian(loop)
    eigenvalues = _eigenvalues_on_simplex(loop, jacobian)
    decay_rate = _decay_rate(loop, eigenvalues)
    reduced_jacobian = smallest_coordinates(loop, jacobian).transform(jacobian)
    return Stability(
        holds=decay_rate > 0,
        eigenvalues=eigenvalues,
        decay_rate=decay_rate,
        polynomial=np.poly(reduced_jacobian).real,
    )


@once_per_loop
def equilibrium_jacobian(loop: LoopParts) -> Array:
    """Return the Jacobian of the rates at the equilibrium, or raise if there is a kink there."""
    return read_only(_state_jacobian(loop, chosen_equilibrium(loop)))


def growth_rate_at(loop: LoopParts, equilibrium: Array) -> float:
    """Return the largest real part of the eigenvalues at an equilibrium.

    A kink leaves no eigenvalues. The result is then 0, which shows neither growth nor decay.
    """
    try:
        jacobian = _state_jacobian(loop, equilibrium)
    except NotApplicableError:
        return 0.0
    return -_decay_rate(loop, _eigenvalues_on_simplex(loop, jacobian))


def _state_jacobian(loop: LoopParts, state: Array) -> Array:
    no_input = np.zeros(loop.compiled.system.ninputs)
    by_states_and_inputs = smooth_jacobian_at(loop.compiled, "rates", state, no_input)
    return by_states_and_inputs[:, : len(state)]


def _eigenvalues_on_simplex(loop: LoopParts, jacobian: Array) -> Array:
    """Return the eigenvalues of the motions that can occur, by increasing real part."""
    return np.sort_complex(np.linalg.eigvals(simplex_coordinates(loop).transform(jacobian)))


def _decay_rate(loop: LoopParts, sorted_eigenvalues: Array) -> float:
    """Return minus the largest real part, or 0 if that cannot be told from zero."""
    tolerance = _FINITE_DIFFERENCE_TOLERANCE if loop.model.numeric else _ROUNDING_TOLERANCE
    largest_real_part = float(sorted_eigenvalues[-1].real)
    if abs(largest_real_part) > tolerance * np.abs(sorted_eigenvalues).max():
        return -largest_real_part
    return 0.0
