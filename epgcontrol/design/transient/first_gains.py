"""First values for kappa and upsilon, from the linearization at the equilibrium.

The mechanism's state q moves the shares x, and x feeds back into the law of q. That block of the
Jacobian is kappa (E + upsilon² T), where E is the epidemic's term and T the pull toward the target.
The gains come from the loop gain of each term, from q back to q, at one frequency.
"""

from __future__ import annotations

import numpy as np

from epgcontrol.analysis.local.equilibrium_choice import chosen_equilibrium
from epgcontrol.loop.parts import LoopParts
from epgcontrol.support.aliases import Array, Params, System
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.symbolic.systems.jacobians import jacobian_at
from epgcontrol.symbolic.tracing.entry_points import interruptible


@interruptible
def first_gains(loop: System, params: Params | None = None) -> dict[str, float]:
    """Return a sensible ``kappa`` and ``upsilon`` to begin with, as overrides of the parameters.

    With this upsilon, the pull of the shares toward their target is as strong as the epidemic's own
    term in the law. With this kappa, the mechanism moves the shares twice as fast as the epidemic's
    slowest motion. They suit a loop near its equilibrium; `tune` refines them for a start and for
    limits.

    Parameters
    ----------
    loop : control.InterconnectedSystem
        With a passivity, damped or gradient mechanism, whose own gains do not matter.
    params : mapping, optional
        Overrides of the blocks' parameters.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=1)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> epg.first_gains(loop)
    {'kappa': 14.0, 'upsilon': 1.8}
    """
    parts = LoopParts.of(loop, params)
    has_both_gains = {"kappa", "upsilon"} <= parts.mechanism.params.keys()
    if not has_both_gains or parts.mechanism.game is None:
        raise NotApplicableError(
            "first_gains needs a passivity, damped or gradient mechanism, and this loop has a "
            f"{type(parts.mechanism).__name__}; use tune."
        )
    equilibrium = chosen_equilibrium(parts)
    jacobian = _jacobian_with_upsilon(loop, params, equilibrium, upsilon=1)
    with_doubled_pull = _jacobian_with_upsilon(loop, params, equilibrium, upsilon=2**0.5)
    # The two blocks are E + 2T and E + T.
    target_term = with_doubled_pull[parts.q, parts.x] - jacobian[parts.q, parts.x]
    epidemic_term = jacobian[parts.q, parts.x] - target_term

    # The crossover is to be at twice the speed of the epidemic's slowest mode.
    frequency = 2 * np.abs(np.linalg.eigvals(jacobian[parts.y, parts.y])).min()
    response = _response_of_shares(parts, jacobian, frequency)
    target_gain = _spectral_radius(response @ target_term)
    epidemic_gain = _spectral_radius(response @ epidemic_term)
    if not min(target_gain, epidemic_gain) > 0:
        raise NotApplicableError(
            "the shares do not respond to the rewards at the equilibrium, as when q is at a "
            "limit; use tune."
        )
    # This upsilon makes the two terms equal, and this kappa puts the crossover at the frequency.
    upsilon = np.sqrt(epidemic_gain / target_gain)
    kappa = frequency / (2 * epidemic_gain)
    return {"kappa": float(f"{kappa:.2g}"), "upsilon": float(f"{upsilon:.2g}")}


def _jacobian_with_upsilon(
    loop: System, params: Params | None, state: Array, upsilon: float
) -> Array:
    """Return the Jacobian of the loop's rates at the state, with kappa = 1 and this upsilon."""
    compiled = LoopParts.of(loop, {**(params or {}), "kappa": 1, "upsilon": upsilon}).compiled
    return jacobian_at(compiled, "rates", state, np.zeros(compiled.system.ninputs))


def _response_of_shares(parts: LoopParts, jacobian: Array, frequency: float) -> Array:
    """Return the frequency response from q to the shares x."""
    among_shares = jacobian[parts.x, parts.x]
    identity = np.eye(len(among_shares))
    return np.linalg.solve(1j * frequency * identity - among_shares, jacobian[parts.x, parts.q])


def _spectral_radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())
