"""A mechanism for any game, with one state for each strategy.

Let U(y; u) be the epidemic's storage, u = b(x) its inputs, x̄ the target shares and m_k the size of
group k. The block's storage is

    𝒮 = U(y; b(x)) + υ² Σ m_k |x_k − x̄_k|² / 2.

Moving the rewards down its gradient makes κ d𝒮/dt ≤ −Σ m_k ṗ_k'ẋ_k. A leak breaks that inequality,
and V makes up for it with the regret of the shares at the target's payoffs. For one population this
is the mechanism of Certorio, Martins, La and Arcak, arXiv:2403.18164.
"""

from __future__ import annotations

from collections.abc import Mapping

import casadi as ca
import numpy as np

from epgcontrol.games.base import GameContract
from epgcontrol.mechanisms.descent import DescentMechanism, washout_params
from epgcontrol.support.aliases import Array, Params, PerStrategy, Scalar
from epgcontrol.support.immutable import read_only
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_nonnegative
from epgcontrol.symbolic.expressions.building import jacobian, stack
from epgcontrol.symbolic.tracing.entry_points import interruptible


class GradientMechanism(DescentMechanism):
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
            **washout_params(washout),
        }
        super().__init__(game, nonnegative, reward, params)
        self.states = game.populations.signals("q")
        self.zero_sum_ranges = game.populations.slices
        self.user_code = game.epidemic.user_code + game.user_code
        self.set_up_storage()

    def checked_params(self, params: Params) -> Params:
        return {
            "shares": self._checked_shares(params["shares"]),
            "reward": self.game.per_strategy("reward", params["reward"]),
            **self.checked_gains(params),
            "leak": as_nonnegative("leak", params["leak"]),
        }

    def _checked_shares(self, value: PerStrategy | Mapping[str, PerStrategy]) -> Array:
        """Return the target shares as a vector; raise unless they have an endemic point."""
        game = self.game
        shares = game.populations.as_shares("shares", game.per_strategy("shares", value))
        shares = game.per_strategy("shares", read_only(shares))  # This restores their names.
        inputs = game.inputs_at(shares)
        if not game.endemic_level(inputs) > 0:
            raise ValueError(
                f"shares = {show(game.populations.named(shares))} give "
                f"{game.epidemic.show_inputs(inputs)}, at which the disease dies out; pass shares "
                "with an endemic point, or hold these with a ConstantReward."
            )
        return shares

    # The law.

    def rates_of(self, y: ca.SX, x: ca.SX, q: ca.SX, params: Params) -> ca.SX:
        populations = self.game.populations
        target_shares = params["shares"]
        drive = self.drive_of(y, self._input_of(x), self._input_of(target_shares), q, params)

        # ∇_k 𝒮 / m_k. By the chain rule, the gradient of U in x is −(∂b/∂x)' times the drive.
        epidemic_term = -self._input_jacobian_of(x).T @ drive.value / ca.DM(populations.weights)
        gradient = epidemic_term + params["upsilon"] ** 2 * (x - target_shares)
        projected = stack(
            [gradient[group] - _mean(gradient[group]) for group in populations.slices]
        )

        # With κ = 0 the gradient may have no value, and 0 times NaN would be NaN.
        descent = ca.if_else(params["kappa"] > 0, -params["kappa"] * projected, 0)
        leakage = params["leak"] * q[: x.numel()]
        return ca.vertcat(descent - leakage, drive.offset_rates)

    def reward_of(self, y: ca.SX, x: ca.SX, q: ca.SX, params: Params) -> ca.SX:
        target_shares = params["shares"]
        groups = self.game.populations.slices
        feedback = stack([_centred_on_used(q[group], target_shares[group]) for group in groups])
        cost_change = self.cost_change_of(y, self._input_of(target_shares))
        return self.paid_reward_of(feedback + params["reward"] + cost_change)

    def _input_of(self, x: ca.SX) -> ca.SX:
        """Build b(x) in the planner's model."""
        return self.game.input_of(x, self.game.params)

    def _input_jacobian_of(self, x: ca.SX) -> ca.SX:
        """Build ∂b/∂x, at shares that may be any expression."""
        symbol = ca.SX.sym("x", x.numel())
        return ca.substitute(jacobian(self._input_of(symbol), symbol), symbol, x)

    def state_scale(self, game: GameContract, params: Params) -> float:
        return max(game.cost_scale, float(np.ptp(params["reward"])))

    # The target.

    def target(self, params: Params) -> Array:
        return self.game.inputs_at(params["shares"])

    def target_shares(self, params: Params) -> Array:
        return np.asarray(params["shares"])

    def rest_reward(self, params: Params) -> Array:
        return params["reward"]

    # The storage.

    def storage_of(self, y: ca.SX, x: ca.SX, q: ca.SX, params: Params) -> ca.SX:
        target_shares = params["shares"]
        squared_distance = ca.dot(ca.DM(self.game.populations.weights), (x - target_shares) ** 2)
        epidemic_term = self.epidemic_storage_of(
            y, self._input_of(x), self._input_of(target_shares)
        )
        return epidemic_term + params["upsilon"] ** 2 * squared_distance / 2

    def least_storage(self, shares: Array, params: Params) -> Array:
        squared_distances = (shares - params["shares"]) ** 2 @ self.game.populations.weights
        return params["upsilon"] ** 2 * squared_distances / 2

    def leak(self, params: Params) -> Scalar:
        return params["leak"]

    def target_payoffs_of(self, params: Params) -> ca.SX:
        return params["reward"] - self.target_costs_of(self._input_of(params["shares"]))


def _mean(vector: ca.SX) -> ca.SX:
    return ca.sum1(vector) / vector.numel()


def _centred_on_used(q: ca.SX, target_shares: ca.SX) -> ca.SX:
    """Shift one group's q, so that its mean over the used strategies equals its old overall mean.

    A strategy is used if its target share is positive. Nothing pulls back the q of an unused one
    once it has fallen. As q sums to zero, the others' q would stay raised, and add to the spend.
    """
    is_used = target_shares > 0
    mean_of_used = ca.dot(is_used, q) / ca.sum1(is_used)
    shift = ca.if_else(ca.logic_all(is_used), 0, mean_of_used - _mean(q))
    return q - shift
