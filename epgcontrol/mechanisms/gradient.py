"""A mechanism for any game, with one state for each strategy.

With the groups' sizes m_k, the block's storage is 𝒮 = U(y; b(x)) + υ² Σ m_k |x_k − x̄_k|² / 2.
Moving the rewards down its gradient makes κ d𝒮/dt ≤ −Σ m_k ṗ_k'ẋ_k. A leak breaks that inequality,
and V makes up for it with the regret of the shares at the target's payoffs. For one population this
is the mechanism of Certorio, Martins, La and Arcak, arXiv:2403.18164.
"""

from __future__ import annotations

from collections.abc import Mapping

import casadi as ca
import numpy as np

from epgcontrol.games.base import GameContract
from epgcontrol.mechanisms.energy import EnergyMechanism, washout_of
from epgcontrol.support.aliases import Array, Params, PerStrategy, Scalar
from epgcontrol.support.immutable import read_only
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_nonnegative
from epgcontrol.symbolic.expressions.building import jacobian, stack
from epgcontrol.symbolic.tracing.entry_points import interruptible


class GradientMechanism(EnergyMechanism):
    """dq_k/dt = −(κ/m_k) ∇_k 𝒮 − ℓ q_k,  r_k = q_k + r̄_k + c̃_k(y) − c̃_k(ȳ), for each group k.

    The gradient is taken in the group's shares, less its mean, and m_k is the group's size. The
    states q start at 0 if a start leaves them out. Its `params` are ``shares``, ``reward``,
    ``kappa``, ``upsilon``, ``leak`` and any ``washout``.

    Parameters
    ----------
    game : Game or Groups
        The planner's model. If its epidemic has no storage, `find_storage` finds one.
    shares, reward : array_like or mapping
        x̄, the shares to settle at, and r̄, the reward at q = 0; such as a design's. With groups,
        give a mapping by group, or one for all. ȳ is the endemic point of x̄.
    kappa : float
        κ, how fast q moves.
    upsilon : float
        υ, the weight on keeping the shares near x̄.
    leak : float, optional
        ℓ, the rate per day at which q returns to 0. It keeps the rewards bounded. The loop then
        settles at x̄ only if r̄ holds the shares there, as a design's reward does.
    nonnegative : bool, optional
        Subtract each group's least reward from all of its own. This changes the spend alone.
    washout : float, optional
        As for `PassivityMechanism`. An epidemic with several inputs gets an offset for each, such
        as ``offset_B_young``.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> sirs = epg.SIRS(0.1, 0.005)
    >>> game = epg.Game(sirs, effects=lambda x: 0.19 - 0.05 * x[0] ** 2, cost=[1, 0])
    >>> law = epg.GradientMechanism(game, [0.5, 0.5], reward=[1, 0], kappa=1, upsilon=0.1)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> print(epg.equilibrium(loop).outputs["B"].round(6))
    0.1775
    """

    @interruptible
    def __init__(
        self,
        game: GameContract,
        shares: PerStrategy | Mapping[str, PerStrategy],
        reward: PerStrategy | Mapping[str, PerStrategy],
        kappa: float,
        upsilon: float,
        leak: float = 0,
        nonnegative: bool = False,
        washout: float | None = None,
    ) -> None:
        params = {
            "shares": shares,
            "reward": reward,
            "kappa": kappa,
            "upsilon": upsilon,
            "leak": leak,
            **washout_of(washout),
        }
        super().__init__(game, nonnegative, reward, params)
        self.states, self.neutral = game.populations.signals("q"), game.populations.slices
        self.user_code = game.epidemic.user_code + game.user_code
        self.adopt_energy()

    def checked_params(self, params: Params) -> Params:
        game = self.game
        given = game.per_strategy("shares", params["shares"])
        shares = game.per_strategy("shares", read_only(game.populations.as_shares("shares", given)))
        if not game.endemic_level(inputs := game.inputs_at(shares)) > 0:
            raise ValueError(
                f"shares = {show(game.populations.named(shares))} give "
                f"{game.epidemic.show_inputs(inputs)}, at which the disease dies out; pass shares "
                "with an endemic point, or hold these with a ConstantReward."
            )
        return {
            "shares": shares,
            "reward": game.per_strategy("reward", params["reward"]),
            **self.checked_gains(params),
            "leak": as_nonnegative("leak", params["leak"]),
        }

    def _inputs(self, x: ca.SX) -> ca.SX:
        return self.game.input_of(x, self.game.params)

    def storage_of(self, y: ca.SX, x: ca.SX, q: ca.SX, params: Params) -> ca.SX:
        distance = ca.dot(ca.DM(self.game.populations.weights), (x - params["shares"]) ** 2)
        energy = self.energy_of(y, self._inputs(x), self._inputs(params["shares"]))
        return energy + params["upsilon"] ** 2 * distance / 2

    def rates_of(self, y: ca.SX, x: ca.SX, q: ca.SX, params: Params) -> ca.SX:
        people, shares = self.game.populations, ca.SX.sym("x", x.numel())
        effects = ca.substitute(jacobian(self._inputs(shares), shares), shares, x)
        target = self._inputs(params["shares"])
        drive, of_offsets = self.drive_of(y, self._inputs(x), target, q, params)
        gradient = -effects.T @ drive / ca.DM(people.weights)
        gradient += params["upsilon"] ** 2 * (x - params["shares"])
        centred = [
            gradient[own] - ca.sum1(gradient[own]) / (own.stop - own.start) for own in people.slices
        ]
        descent = ca.if_else(params["kappa"] > 0, -params["kappa"] * stack(centred), 0)
        return ca.vertcat(descent - params["leak"] * q[: x.numel()], of_offsets)

    def reward_of(self, y: ca.SX, x: ca.SX, q: ca.SX, params: Params) -> ca.SX:
        change = self.cost_change_of(y, self._inputs(params["shares"]))
        moves = [_centred_on(q[own], params["shares"][own]) for own in self.game.populations.slices]
        return self.shifted(stack(moves) + params["reward"] + change)

    def leak(self, params: Params) -> Scalar:
        return params["leak"]

    def target_payoffs_of(self, params: Params) -> ca.SX:
        return params["reward"] - self.target_costs_of(self._inputs(params["shares"]))

    def state_scale(self, game: GameContract, params: Params) -> float:
        return max(game.cost_scale, float(np.ptp(params["reward"])))

    def target(self, params: Params) -> Array:
        return self.game.inputs_at(params["shares"])

    def rest_reward(self, params: Params) -> Array:
        return params["reward"]

    def target_shares(self, params: Params) -> Array:
        return np.asarray(params["shares"])

    def least_storage(self, shares: Array, params: Params) -> Array:
        distances = (shares - params["shares"]) ** 2 @ self.game.populations.weights
        return params["upsilon"] ** 2 * distances / 2


def _centred_on(q: ca.SX, target: ca.SX) -> ca.SX:
    """Nothing pulls back the q of an unused strategy, which would leave the others' raised."""
    used = target > 0
    return q - ca.if_else(
        ca.logic_all(used), 0, ca.dot(used, q) / ca.sum1(used) - ca.sum1(q) / q.numel()
    )
