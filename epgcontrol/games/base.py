"""What every game provides: an epidemic, the input u = b(x) that the shares set, and the costs."""

from abc import ABC, abstractmethod
from collections.abc import Hashable

import casadi as ca
import numpy as np

from epgcontrol.epidemics.custom import Epidemic
from epgcontrol.games.effects import Effects
from epgcontrol.support.aliases import Array, Numbers, Params
from epgcontrol.support.labelled import with_names
from epgcontrol.support.validation import Fixed, as_vector, in_order_of
from epgcontrol.symbolic.expressions.landmarks import Landmarks, landmarks_of


class GameContract(Fixed, ABC):
    """All that the package asks of a game. A method named `…_of` builds an expression.

    Values for each strategy are matched by `labels`, which are the `names` if there are any.
    `effects` and `cost_scale`, a typical difference of costs, are those of the default `params`.
    """

    epidemic: Epidemic
    strategies: int
    names: tuple[str, ...]
    labels: tuple[Hashable, ...]
    effects: Effects
    cost_scale: float

    @property
    @abstractmethod
    def params(self) -> Params:
        """The default values of the epidemic's parameters and of the game's own, read-only."""

    @abstractmethod
    def checked_params(self, params: Params) -> Params:
        """A clean value for each parameter; raises if one cannot occur."""

    @abstractmethod
    def input_of(self, x: ca.SX, params: Params) -> ca.SX:
        """b."""

    @abstractmethod
    def costs_of(self, infectious: ca.SX, params: Params) -> ca.SX:
        """c̃: what each strategy costs beyond the last."""

    @abstractmethod
    def costs_at(self, levels: Array, params: Params | None = None) -> Array:
        """c̃ in numbers, with a row for each infectious fraction."""

    @abstractmethod
    def effects_at(self, params: Params) -> Effects:
        """b in numbers."""

    def level_of(self, u: ca.SX) -> ca.SX:
        """The endemic I."""
        return self.epidemic.endemic_of(u, self.params)[self.epidemic.infectious]

    def endemic_levels(self, inputs: Array) -> Array:
        """The endemic I in numbers, and 0 where the disease dies out."""
        levels = self.epidemic.endemic_points(inputs)[:, self.epidemic.infectious]
        return np.where(inputs > self.epidemic.threshold, np.maximum(levels, 0), 0)

    def endemic_level(self, u: float) -> float:
        """`endemic_levels` for one input."""
        return float(self.endemic_levels(np.array([u]))[0])

    def cost_landmarks(self, params: Params) -> Landmarks:
        """The infectious fractions at which the costs jump, bend or spike."""
        infectious = ca.SX.sym("I")
        return landmarks_of(self.costs_of(infectious, params), infectious)

    def per_strategy(self, name: str, value: Numbers) -> Array:
        """The argument `name` as one number for each strategy, under their names if any."""
        vector = as_vector(name, in_order_of(self.labels, name, value), self.strategies)
        return with_names(vector, self.names)
