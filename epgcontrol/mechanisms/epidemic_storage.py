"""The epidemic's storage U(y; u) and its gradient in u, as a mechanism uses them.

U is a Lyapunov function of the epidemic's state y while the inputs u are held constant. It is the
epidemic's own if it has one, and otherwise the one that `find_storage` finds.
"""

import math

import casadi as ca
from numpy.typing import ArrayLike

from epgcontrol.games.base import GameContract
from epgcontrol.games.bistability import bistable_level
from epgcontrol.storages.search import find_storage
from epgcontrol.symbolic.expressions.building import jacobian


class EpidemicStorage:
    """U for the planner's `game`. It is quickest to evaluate for inputs close to `near`.

    In its methods, `target` is the value of u at which the planner aims.

    Attributes
    ----------
    found_storage : Storage or None
        The result of `find_storage`, if the epidemic has no storage of its own.
    floor : float or None
        U is claimed to be a storage for inputs whose endemic I exceeds this; for all if it is None.
    """

    def __init__(self, game: GameContract, near: ArrayLike | None) -> None:
        self._game = game
        self._near = near
        self.found_storage = None if game.epidemic.has_storage else find_storage(game)
        self.floor = self._find_floor()

    def _find_floor(self) -> float | None:
        """Return the `floor`. A user's storage gets 0: it is claimed wherever the disease lasts."""
        if self.found_storage is not None:
            floor = self.found_storage.lowest_level
        elif self._game.epidemic.is_proven:
            floor = None
        else:
            floor = 0.0
        # Whatever a search or a user says, U is no storage where there is a second state of rest.
        highest_bistable = bistable_level(self._game)
        # That is 0 if no second state is found, and a floor of None must then stay None.
        return highest_bistable if highest_bistable > (floor or 0) else floor

    def value_of(self, y: ca.SX, u: ca.SX, target: ca.SX) -> ca.SX:
        """Build U(y; u)."""
        game = self._game
        epidemic = game.epidemic
        params = game.params
        if self.found_storage is not None:
            # Scaled by B at the target, it lets the gains mean what they do in the paper.
            equilibrium = epidemic.rest_of(u, params, self._near)
            return game.transmission_of(target) * self.found_storage.expression(y, equilibrium)

        disease_free_storage = epidemic.disease_free_storage_of(y, u, params)
        if disease_free_storage is None or self._is_always_endemic():
            return epidemic.storage_of(y, u, params)
        is_endemic = epidemic.is_endemic_of(u, params)
        # The branch that is not taken needs a value too, or reverse mode would give NaN.
        endemic_input = ca.if_else(is_endemic, u, target)
        endemic_storage = epidemic.storage_of(y, endemic_input, params)
        return ca.if_else(is_endemic, endemic_storage, disease_free_storage)

    def _is_always_endemic(self) -> bool:
        """Say whether the disease is known to be endemic even if all take the safest strategy."""
        game = self._game
        return game.is_scalar and game.risk.low > game.risk.threshold

    def gradient_of(self, y: ca.SX, u: ca.SX, target: ca.SX) -> ca.SX:
        """Build ∂U/∂u. It is zero where the disease dies out and a user's storage has no value."""
        game = self._game
        y_symbol = ca.SX.sym("y", y.numel())
        u_symbol = ca.SX.sym("u", u.numel())
        storage = self.value_of(y_symbol, u_symbol, target)
        if game.populations.groups:
            # Reverse mode is far quicker for many inputs. It is safe here: groups always use a
            # storage from `find_storage`, so no untaken branch of a user's can give it a NaN.
            gradient = ca.gradient(storage, u_symbol)
        else:
            gradient = jacobian(storage, u_symbol).T

        is_users_storage = self.found_storage is None and self.floor is not None
        if is_users_storage:
            is_endemic = game.epidemic.is_endemic_of(u_symbol, game.params)
            is_finite = ca.norm_1(gradient) < math.inf
            gradient = ca.if_else(ca.logic_or(is_endemic, is_finite), gradient, 0)
        return ca.substitute(gradient, ca.vertcat(y_symbol, u_symbol), ca.vertcat(y, u))
