"""The mechanism of Park, Certorio, Martins and La, and a damped variant.

With the epidemic's storage U, the block's storage is 𝒮 = U(y; B) + υ² (B − β̄)²/2. Taking
G = −κ ∂𝒮/∂B makes κ d𝒮/dt ≤ −ṗ'ẋ, so V = S/κ + 𝒮 cannot increase under a δ-passive rule.
"""

from __future__ import annotations

import math
from functools import cached_property

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.games.game import Game
from epgcontrol.mechanisms.energy import EnergyMechanism, washout_of
from epgcontrol.mechanisms.peak_scan import descent_for, scan_for_peak
from epgcontrol.mechanisms.targeted import TiltingMechanism
from epgcontrol.support.aliases import Array, Params, PerStrategy
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_nonnegative, as_vector
from epgcontrol.symbolic.expressions.building import column


class PassivityMechanism(EnergyMechanism, TiltingMechanism):
    """dq/dt = −κ ∂𝒮/∂B,  r = q β + r̄ + c̃(I) − c̃(Ī).

    Its `params` are ``beta_bar``, ``r_bar``, ``kappa``, ``upsilon``, ``q_limits`` and any
    ``washout``.

    Parameters
    ----------
    game : Game
        The planner's model, which may differ from the game that the EPG plays. If its epidemic
        has no storage, `find_storage` finds one.
    beta_bar : float
        β̄, the transmission rate to settle at. Ī is its endemic level.
    r_bar : array_like
        r̄, the reward at q = 0 and I = Ī.
    kappa : float
        κ, how fast q moves. At 0, q stays where it starts, and there is no Lyapunov function.
    upsilon : float
        υ, the weight on keeping B near β̄.
    nonnegative : bool, optional
        Subtract the least reward from all. This changes the spend, and nothing else.
    q_limits : (float, float), optional
        Hold q in this range, which bounds the rewards and, under PBR, keeps B in a range.
        `q_limits_for` finds one. An end may be infinite.
    washout : float, optional
        A time in days, such as 100. The law then ignores the part of ∂U/∂B that lasts longer, and
        so settles at β̄ even if its model is wrong. That part is one more state, ``offset``, which
        starts at 0 if it is left out. The loop has no V then, and bounds need ``refine=True``.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> law.params["upsilon"]
    3.0
    """

    tilts_by_betas = limits_confine_input = True

    def __init__(
        self,
        game: Game,
        beta_bar: float,
        r_bar: PerStrategy,
        kappa: float,
        upsilon: float,
        nonnegative: bool = False,
        q_limits: ArrayLike | None = None,
        *,
        washout: float | None = None,
    ) -> None:
        gains = {"kappa": kappa, "upsilon": upsilon, "q_limits": q_limits, **washout_of(washout)}
        self._declare(game, nonnegative, beta_bar=beta_bar, r_bar=r_bar, **gains)

    def _declare(self, game: Game, nonnegative: bool, **params: object) -> None:
        super().__init__(game, nonnegative, **params)
        self.user_code = game.epidemic.user_code
        self.adopt_energy()

    def checked_params(self, params: Params) -> Params:
        given = (-math.inf, math.inf) if params["q_limits"] is None else params["q_limits"]
        limits = as_vector("q_limits", given, 2, finite=False)
        if not limits[0] < limits[1]:
            raise ValueError(f"q_limits = {show(limits)} is empty; pass (low, high), low first.")
        return {**super().checked_params(params), **self.checked_gains(params), "q_limits": limits}

    def _transmission(self, x: ca.SX) -> ca.SX:
        return self.game.input_of(x, self.game.params)

    def _storage_at(self, y: ca.SX, transmission: ca.SX, params: Params) -> ca.SX:
        """𝒮, which depends on the shares through B alone."""
        distance = params["upsilon"] * (transmission - params["beta_bar"])
        return self.energy_of(y, transmission, params["beta_bar"]) + distance**2 / 2

    def storage_of(self, y: ca.SX, x: ca.SX, q: ca.SX, params: Params) -> ca.SX:
        return self._storage_at(y, self._transmission(x), params)

    def rates_of(self, y: ca.SX, x: ca.SX, q: ca.SX, params: Params) -> ca.SX:
        transmission, target = self._transmission(x), params["beta_bar"]
        pull = params["upsilon"] ** 2 * (target - transmission)
        drive, of_offset = self.drive_of(y, transmission, target, q, params)
        rate, q = params["kappa"] * (pull + drive), q[0]
        low, high = ca.vertsplit(column(params["q_limits"]))
        outward = _is_set(low) * (q <= low) * (rate < 0) + _is_set(high) * (q >= high) * (rate > 0)
        moves = ca.logic_and(params["kappa"] > 0, ca.logic_not(outward))
        return ca.vertcat(ca.if_else(moves, rate, 0), of_offset)

    def _tilt(self, x: ca.SX, q: ca.SX, params: Params) -> ca.SX:
        """The multiple of betas that is added to the reward."""
        # A solver may overstep a limit slightly; the reward never does.
        low, high = ca.vertsplit(column(params["q_limits"]))
        return ca.if_else(
            _is_set(low) * (q < low), low, ca.if_else(_is_set(high) * (q > high), high, q)
        )

    def reward_of(self, y: ca.SX, x: ca.SX, q: ca.SX, params: Params) -> ca.SX:
        offset = params["r_bar"] + self.cost_change_of(y, params["beta_bar"])
        return self.tilted_reward(self._tilt(x, q[0], params), offset)

    def limits(self, params: Params) -> tuple[float, float]:
        low, high = params["q_limits"]
        return float(low), float(high)

    def least_storage(self, shares: Array, params: Params) -> Array:
        return (params["upsilon"] * (self.game.risk(shares) - params["beta_bar"])) ** 2 / 2

    def peak_within(
        self, level: float, inputs: tuple[float, float], params: Params
    ) -> float | None:
        if not self.game.epidemic.is_proven:
            return None
        # Rounded up, so that the steps of a gradual revision, all at one level, share one scan.
        mantissa, exponent = math.frexp(level)
        level = math.ldexp(math.ceil(mantissa * 2**24) / 2**24, exponent)
        low, high = (
            params["beta_bar"] + np.array([-1, 1]) * math.sqrt(2 * level) / params["upsilon"]
        )
        constants = (level, params["beta_bar"], params["upsilon"])
        return scan_for_peak(self._descent, constants, max(low, inputs[0]), min(high, inputs[1]))

    @cached_property
    def _descent(self) -> ca.Function:
        return descent_for(self.game, self._storage_at)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_descent"}


class DampedMechanism(PassivityMechanism):
    """`PassivityMechanism` with the added reward damping · (β̄ − B) · β.

    The term adds −damping · (dB/dt)² to ṗ'ẋ, so the same storage serves.

    Parameters
    ----------
    game, beta_bar, r_bar, kappa, upsilon, nonnegative, washout
        As for `PassivityMechanism`.
    damping : float
        The proportional gain, 0 or more. It is one of the `params`.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.DampedMechanism(game, 0.17, [0.2, 0], kappa=1, upsilon=3, damping=50)
    >>> epg.check_passivity(epg.EPG(game, law)).holds
    True
    """

    limits_confine_input = False

    def __init__(
        self,
        game: Game,
        beta_bar: float,
        r_bar: PerStrategy,
        kappa: float,
        upsilon: float,
        damping: float,
        nonnegative: bool = False,
        *,
        washout: float | None = None,
    ) -> None:
        gains = {"kappa": kappa, "upsilon": upsilon, "damping": damping, "q_limits": None}
        gains |= washout_of(washout)
        self._declare(game, nonnegative, beta_bar=beta_bar, r_bar=r_bar, **gains)

    def checked_params(self, params: Params) -> Params:
        damping = as_nonnegative("damping", params["damping"])
        return {**super().checked_params(params), "damping": damping}

    def _tilt(self, x: ca.SX, q: ca.SX, params: Params) -> ca.SX:
        shortfall = params["beta_bar"] - self._transmission(x)
        return super()._tilt(x, q, params) + params["damping"] * shortfall


def _is_set(limit: ca.SX) -> ca.SX:
    """A factor that lets CasADi drop the terms of an infinite limit."""
    return ca.fabs(limit) < math.inf
