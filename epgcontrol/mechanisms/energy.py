"""The epidemic's storage U, its own or one that is found, and the laws that descend it."""

import math

import casadi as ca
from numpy.typing import ArrayLike

from epgcontrol.games.base import GameContract
from epgcontrol.games.scope import bistable_level
from epgcontrol.mechanisms.targeted import TargetedMechanism
from epgcontrol.storages.search import find_storage
from epgcontrol.support.aliases import Params, Scalar
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.validation import as_nonnegative, as_positive
from epgcontrol.symbolic.expressions.building import jacobian
from epgcontrol.symbolic.systems.model import Guard


class Energy:
    """`floor` is the endemic I above which U is claimed to be a storage; None for all inputs.

    A storage that is `found` is scaled by the transmission rate at the target, so that the gains
    mean what they do in the paper. It is quickest for inputs `near` the given ones.
    """

    def __init__(self, game: GameContract, near: ArrayLike | None) -> None:
        self._game, self._near, epidemic = game, near, game.epidemic
        self.found_storage = None if epidemic.has_storage else find_storage(game)
        self.floor = None if epidemic.is_proven else 0.0
        if self.found_storage:
            self.floor = self.found_storage.lowest_level
        # Whatever a search or a user says, U is no storage where there is a second state of rest.
        highest_bistable = bistable_level(game)
        if highest_bistable > (self.floor or 0):
            self.floor = highest_bistable

    def value_of(self, y: ca.SX, u: ca.SX, target: ca.SX) -> ca.SX:
        game, epidemic, params = self._game, self._game.epidemic, self._game.params
        if self.found_storage:
            rest = epidemic.rest_of(u, params, self._near)
            return game.transmission_of(target) * self.found_storage.expression(y, rest)
        fading = epidemic.disease_free_storage_of(y, u, params)
        if fading is None or (game.is_scalar and game.risk.low > game.risk.threshold):
            return epidemic.storage_of(y, u, params)
        lasts = epidemic.is_endemic_of(u, params)
        # The branch that is not taken needs a value too, or reverse mode would give NaN.
        return ca.if_else(
            lasts, epidemic.storage_of(y, ca.if_else(lasts, u, target), params), fading
        )

    def slope_of(self, y: ca.SX, u: ca.SX, target: ca.SX) -> ca.SX:
        """∂U/∂u. It is zero where the disease dies out and a user's storage has no value."""
        game, state, inputs = self._game, ca.SX.sym("y", y.numel()), ca.SX.sym("u", u.numel())
        value = self.value_of(state, inputs, target)
        # Reverse mode is far quicker for many inputs, and no branch of a user's is in its way.
        slope = ca.gradient(value, inputs) if game.populations.groups else jacobian(value, inputs).T
        if self.found_storage is None and self.floor is not None:
            lasts = game.epidemic.is_endemic_of(inputs, game.params)
            slope = ca.if_else(ca.logic_or(lasts, ca.norm_1(slope) < math.inf), slope, 0)
        return ca.substitute(slope, ca.vertcat(state, inputs), ca.vertcat(y, u))


class EnergyMechanism(TargetedMechanism):
    """A law that moves the rewards down the slope of U, with the gains ``kappa`` and ``upsilon``.

    A wrong model leaves that slope off zero at the target. A ``washout`` takes its slow part away.
    """

    energy: Energy

    def adopt_energy(self) -> None:
        """The last step of a constructor."""
        self.energy = Energy(self.game, self.target(self.defaults))
        self.found_storage, self.floor = self.energy.found_storage, self.energy.floor
        self.is_passive, inputs = "washout" not in self.defaults, self.game.epidemic.inputs
        if not self.is_passive:
            self.filters = ["offset"] if len(inputs) == 1 else [f"offset_{u}" for u in inputs]

    def checked_gains(self, params: Params) -> Params:
        checks = {"kappa": as_nonnegative, "upsilon": as_positive, "washout": as_positive}
        return {name: check(name, params[name]) for name, check in checks.items() if name in params}

    def drive_of(
        self, y: ca.SX, u: ca.SX, target: ca.SX, q: ca.SX, params: Params
    ) -> tuple[ca.SX, ca.SX]:
        """−∂U/∂u less the offsets, and the rates of those."""
        drive = -self.energy.slope_of(y, u, target)
        if not self.filters:
            return drive, ca.SX(0, 1)
        drive -= q[len(self.states) :]
        return drive, ca.if_else(params["kappa"] > 0, drive / params["washout"], 0)

    def energy_of(self, y: ca.SX, u: ca.SX, target: ca.SX) -> ca.SX:
        """U, as a part of 𝒮."""
        if self.filters:
            raise NotApplicableError("a washout gives up the mechanism's storage, and V with it.")
        return self.energy.value_of(y, u, target)

    def storage_weight(self, params: Params) -> Scalar:
        return params["kappa"]

    def guards_of(self, y: ca.SX, x: ca.SX, q: ca.SX, params: Params) -> list[Guard]:
        epidemic = self.game.epidemic
        return [
            Guard(
                ca.if_else(params["kappa"] > 0, y[index], 1),
                f"The {epidemic.states[index]} that the mechanism sees stops being positive",
                "it takes a logarithm of it. epgcontrol.simulate keeps the true value positive; "
                "a measured input must be connected, start at rest, and not undershoot zero.",
            )
            for index in epidemic.positive_states
        ]


def washout_of(days: float | None) -> Params:
    """It is a parameter only if there is one, since it brings states of its own."""
    return {} if days is None else {"washout": days}
