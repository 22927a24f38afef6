"""A proportional-integral law on prevalence."""

from __future__ import annotations

import casadi as ca

from epgcontrol.games.game import Game
from epgcontrol.mechanisms.targeted import TiltingMechanism
from epgcontrol.support.aliases import Params, PerStrategy
from epgcontrol.support.validation import as_nonnegative


class PIMechanism(TiltingMechanism):
    """dq/dt = ki (Ī − I),  r = r̄ + (q + kp (Ī − I)) β. It has no storage.

    Its `params` are ``beta_bar``, ``r_bar``, ``kp`` and ``ki``.

    Parameters
    ----------
    game, beta_bar, r_bar, nonnegative
        As for `PassivityMechanism`. Ī is the endemic level of `beta_bar`.
    kp, ki : float
        The proportional and integral gains, 0 or more.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PIMechanism(game, 0.17, [0.2, 0], kp=100, ki=1)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> epg.check_stability(loop).holds
    True
    """

    def __init__(
        self,
        game: Game,
        beta_bar: float,
        r_bar: PerStrategy,
        kp: float,
        ki: float,
        nonnegative: bool = False,
    ) -> None:
        params = {"beta_bar": beta_bar, "r_bar": r_bar, "kp": kp, "ki": ki}
        super().__init__(game, nonnegative, params)

    def checked_params(self, params: Params) -> Params:
        gains = {name: as_nonnegative(name, params[name]) for name in ("kp", "ki")}
        return {**super().checked_params(params), **gains}

    def rates_of(self, y: ca.SX, x: ca.SX, q: ca.SX, params: Params) -> ca.SX:
        return params["ki"] * self._error_of(y, params)

    def reward_of(self, y: ca.SX, x: ca.SX, q: ca.SX, params: Params) -> ca.SX:
        tilt = q + params["kp"] * self._error_of(y, params)
        return self.tilted_reward_of(tilt, params["r_bar"])

    def _error_of(self, y: ca.SX, params: Params) -> ca.SX:
        """Build the tracking error Ī − I."""
        setpoint = self.game.group_levels_of(params["beta_bar"], near=self.defaults["beta_bar"])
        return setpoint - y[self.game.epidemic.infectious]
