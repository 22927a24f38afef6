"""Local stability, from the eigenvalues at the equilibrium."""

from __future__ import annotations

from dataclasses import dataclass, replace

import control as ct
import numpy as np

from epgcontrol.analysis.local.equilibrium import find_equilibrium, loop_at, which_equilibrium
from epgcontrol.analysis.local.linearization import reduced_coordinates, simplex_coordinates
from epgcontrol.loop.parts import LoopParts, once_per_loop
from epgcontrol.plots.eigenvalues import plot_eigenvalues
from epgcontrol.support.aliases import Array, AxesLike, Params, StateLike, System
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.immutable import read_only
from epgcontrol.support.results import Result, Rows
from epgcontrol.support.text import show
from epgcontrol.symbolic.systems.jacobians import smooth_jacobian_at
from epgcontrol.symbolic.tracing.entry_points import interruptible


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
    _where: str = ""

    def __bool__(self) -> bool:
        return self.holds

    @property
    def verdict(self) -> str:
        if self.decay_rate == 0:
            return "not established: one mode neither grows nor decays, as q does at kappa = 0"
        pace = f"by a factor e in {1 / abs(self.decay_rate):.4g} days"
        return f"stable; decays {pace}" if self.holds else f"UNSTABLE; grows {pace}"

    def printed_rows(self) -> Rows:
        eigenvalues = f"{show(self.eigenvalues)} per day"
        return [("verdict", self.verdict), ("at", self._where), ("eigenvalues", eigenvalues)]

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
    parts = loop_at(loop, params, guess)
    return replace(stability_of(parts), _where=which_equilibrium(parts))


@once_per_loop
def dynamics_matrix(loop: LoopParts) -> Array:
    """The Jacobian of the rates at the equilibrium."""
    state, inputs = find_equilibrium(loop), np.zeros(loop.compiled.system.ninputs)
    return read_only(smooth_jacobian_at(loop.compiled, "rates", state, inputs)[:, : len(state)])


def stability_of(loop: LoopParts) -> Stability:
    eigenvalues, decay_rate = _modes(loop, dynamics := dynamics_matrix(loop))
    to, back, _ = reduced_coordinates(loop, dynamics)
    return Stability(decay_rate > 0, eigenvalues, decay_rate, np.poly(to @ dynamics @ back).real)


def growth_at(loop: LoopParts, rest: Array) -> float:
    """How fast a deviation from a state of rest can grow; 0 if a kink leaves that open."""
    try:
        dynamics = smooth_jacobian_at(
            loop.compiled, "rates", rest, np.zeros(loop.compiled.system.ninputs)
        )
    except NotApplicableError:
        return 0.0
    return -_modes(loop, dynamics[:, : len(rest)])[1]


def _modes(loop: LoopParts, dynamics: Array) -> tuple[Array, float]:
    """The eigenvalues, and the rate of the slowest decay."""
    to, back, _ = simplex_coordinates(loop)
    eigenvalues = np.sort_complex(np.linalg.eigvals(to @ dynamics @ back))
    rounding = (1e-9 if loop.model.numeric else 1e-14) * np.abs(eigenvalues).max()
    slowest = float(eigenvalues[-1].real)
    return eigenvalues, -slowest if abs(slowest) > rounding else 0.0
