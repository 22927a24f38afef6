"""The mechanism of Park, Certorio, Martins and La, and a damped variant.

Let U(y; B) be the epidemic's storage, B = β'x the transmission rate and β̄ its target. The block's
storage is

    𝒮 = U(y; B) + υ² (B − β̄)² / 2.

Taking dq/dt = −κ ∂𝒮/∂B makes κ d𝒮/dt ≤ −ṗ'ẋ. So V = S/κ + 𝒮 cannot increase under a δ-passive rule
whose storage is S.
"""

from __future__ import annotations

import math
from functools import cached_property

import casadi as ca
from numpy.typing import ArrayLike

from epgcontrol.games.game import Game
from epgcontrol.mechanisms.descent import DescentMechanism, washout_params
from epgcontrol.mechanisms.peak_scan import LevelSet, newton_iteration, scan_for_peak
from epgcontrol.mechanisms.targeted import TiltingMechanism
from epgcontrol.support.aliases import Array, Params, PerStrategy
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_nonnegative, as_vector
from epgcontrol.symbolic.expressions.building import column

# A level of V is rounded up to this many binary digits before a scan for the peak. The steps of a
# gradual revision, which are all at one level but for rounding errors, then share one cached scan.
_LEVEL_BITS = 24


class PassivityMechanism(DescentMechanism, TiltingMechanism):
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

    pays_q_times_betas = True
    limits_confine_input = True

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
        params = {
            "beta_bar": beta_bar,
            "r_bar": r_bar,
            "kappa": kappa,
            "upsilon": upsilon,
            "q_limits": q_limits,
            **washout_params(washout),
        }
        self._set_up(game, nonnegative, params)

    def _set_up(self, game: Game, nonnegative: bool, params: Params) -> None:
        """Do the constructor's work, which `DampedMechanism` does with other parameters."""
        super().__init__(game, nonnegative, params)
        self.user_code = game.epidemic.user_code
        self.set_up_storage()

    def checked_params(self, params: Params) -> Params:
        limits = _checked_limits(params["q_limits"])
        return {**super().checked_params(params), **self.checked_gains(params), "q_limits": limits}

    # The law.

    def rates_of(self, y: ca.SX, x: ca.SX, q: ca.SX, params: Params) -> ca.SX:
        transmission = self._transmission_of(x)
        target = params["beta_bar"]
        pull_to_target = params["upsilon"] ** 2 * (target - transmission)
        drive = self.drive_of(y, transmission, target, q, params)
        rate = params["kappa"] * (pull_to_target + drive.value)

        is_held = _is_pushed_past_a_limit(q[0], rate, params["q_limits"])
        # With κ = 0 the drive may have no value, and 0 times NaN would be NaN.
        is_moving = ca.logic_and(params["kappa"] > 0, ca.logic_not(is_held))
        return ca.vertcat(ca.if_else(is_moving, rate, 0), drive.offset_rates)

    def reward_of(self, y: ca.SX, x: ca.SX, q: ca.SX, params: Params) -> ca.SX:
        base_reward = params["r_bar"] + self.cost_change_of(y, params["beta_bar"])
        return self.tilted_reward_of(self._tilt_of(x, q[0], params), base_reward)

    def _tilt_of(self, x: ca.SX, q: ca.SX, params: Params) -> ca.SX:
        """Build the multiple of β that is added to the reward."""
        # A solver may overstep a limit slightly; the reward never does.
        return _clipped(q, params["q_limits"])

    def _transmission_of(self, x: ca.SX) -> ca.SX:
        """Build B = β'x in the planner's model."""
        return self.game.input_of(x, self.game.params)

    def limits(self, params: Params) -> tuple[float, float]:
        low, high = params["q_limits"]
        return float(low), float(high)

    # The storage.

    def storage_of(self, y: ca.SX, x: ca.SX, q: ca.SX, params: Params) -> ca.SX:
        return self._storage_by_transmission(y, self._transmission_of(x), params)

    def _storage_by_transmission(self, y: ca.SX, transmission: ca.SX, params: Params) -> ca.SX:
        """Build 𝒮 from B, through which alone it depends on the shares."""
        weighted_error = params["upsilon"] * (transmission - params["beta_bar"])
        return self.epidemic_storage_of(y, transmission, params["beta_bar"]) + weighted_error**2 / 2

    def least_storage(self, shares: Array, params: Params) -> Array:
        transmission = self.game.risk(shares)
        return (params["upsilon"] * (transmission - params["beta_bar"])) ** 2 / 2

    def peak_within(
        self, level: float, inputs: tuple[float, float], params: Params
    ) -> float | None:
        if not self.game.epidemic.is_proven:  # The scan needs the convexity that this promises.
            return None
        level_set = LevelSet(_rounded_up(level), params["beta_bar"], params["upsilon"])
        # As U ≥ 0, B lies within this distance of β̄ wherever 𝒮 ≤ level.
        reach = math.sqrt(2 * level_set.level) / level_set.upsilon
        low = max(level_set.beta_bar - reach, inputs[0])
        high = min(level_set.beta_bar + reach, inputs[1])
        return scan_for_peak(self._peak_iteration, level_set, low, high)

    @cached_property
    def _peak_iteration(self) -> ca.Function:
        return newton_iteration(self.game, self._storage_by_transmission)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_peak_iteration"}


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
        params = {
            "beta_bar": beta_bar,
            "r_bar": r_bar,
            "kappa": kappa,
            "upsilon": upsilon,
            "damping": damping,
            "q_limits": None,
            **washout_params(washout),
        }
        self._set_up(game, nonnegative, params)

    def checked_params(self, params: Params) -> Params:
        damping = as_nonnegative("damping", params["damping"])
        return {**super().checked_params(params), "damping": damping}

    def _tilt_of(self, x: ca.SX, q: ca.SX, params: Params) -> ca.SX:
        error = params["beta_bar"] - self._transmission_of(x)
        return super()._tilt_of(x, q, params) + params["damping"] * error


def _checked_limits(q_limits: ArrayLike | None) -> Array:
    if q_limits is None:
        q_limits = (-math.inf, math.inf)
    limits = as_vector("q_limits", q_limits, 2, finite=False)
    if not limits[0] < limits[1]:
        raise ValueError(f"q_limits = {show(limits)} is empty; pass (low, high), low first.")
    return limits


def _is_pushed_past_a_limit(q: ca.SX, rate: ca.SX, q_limits: ca.SX) -> ca.SX:
    """Build a value that is nonzero if q is at a limit and its rate points outward."""
    low, high = ca.vertsplit(column(q_limits))
    is_pushed_below = _all_of(_is_finite(low), q <= low, rate < 0)
    is_pushed_above = _all_of(_is_finite(high), q >= high, rate > 0)
    return is_pushed_below + is_pushed_above


def _clipped(q: ca.SX, q_limits: ca.SX) -> ca.SX:
    """Build q, clipped to its limits."""
    low, high = ca.vertsplit(column(q_limits))
    is_below = _all_of(_is_finite(low), q < low)
    is_above = _all_of(_is_finite(high), q > high)
    return ca.if_else(is_below, low, ca.if_else(is_above, high, q))


def _is_finite(limit: ca.SX) -> ca.SX:
    return ca.fabs(limit) < math.inf


def _all_of(*conditions: ca.SX) -> ca.SX:
    """Return the logical AND of the conditions, as their product.

    CasADi drops a product once a factor is known to be 0, so an infinite limit costs nothing.
    """
    return math.prod(conditions)


def _rounded_up(level: float) -> float:
    mantissa, exponent = math.frexp(level)
    return math.ldexp(math.ceil(mantissa * 2**_LEVEL_BITS) / 2**_LEVEL_BITS, exponent)
