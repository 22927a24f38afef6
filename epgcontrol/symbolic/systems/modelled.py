"""The hooks through which a block tells the package about itself."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

from epgcontrol.support.aliases import Array, Params
from epgcontrol.symbolic.systems.model import Model
from epgcontrol.symbolic.tracing.user_code import UserCode


class Saturation(NamedTuple):
    """A state that stops at limits, and the block's packed parameters with those lifted."""

    state: int
    low: float
    high: float
    unlimited_values: Array


class Modelled(ABC):
    """What a block tells the package about itself. All `params` here are the block's own."""

    # States that stay positive, and so are integrated as logarithms.
    positive_states: tuple[int, ...] = ()
    # The user's functions in its equations. Without any, its states are known to behave.
    user_code: tuple[UserCode, ...] = ()
    # Costs and effects stand apart: they are always traced, and cannot make a state misbehave.
    game_code: tuple[UserCode, ...] = ()
    # The user's own labels for the entries of a vector signal, such as names of strategies.
    entry_labels: tuple[Hashable, ...] = ()
    # Names that signals end in, as I_young does, each with `entry_labels` of its own.
    groups: Mapping[str, tuple[Hashable, ...]] = MappingProxyType({})
    # The ranges of states that are shares, and sum to 1.
    simplexes: Sequence[slice] = ()
    # States that are 0 if a mapping leaves them out.
    optional_states: Sequence[int] = ()
    # For states that then start as another does, that one's name.
    copied_starts: Mapping[int, str] = MappingProxyType({})
    # How much looser the default tolerance of each state may be than that of the logarithms.
    # The factors apply in a loop with a block in which errors decay instead of adding up.
    tolerance_factors: Array | float = 1.0
    errors_decay = False

    @abstractmethod
    def model(self) -> Model:
        """The block's equations, compiled."""

    @abstractmethod
    def resolve(self, params: Params) -> tuple[Params, Array]:
        """Pick the block's own parameters and check them; return them by name and packed."""

    @abstractmethod
    def checked_state(self, state: Array, params: Params) -> Array:
        """Return the state, or raise ValueError if it cannot occur."""

    @abstractmethod
    def state_scales(self, params: Params) -> Array:
        """The size below which each state no longer matters in relative terms."""

    def input_scales(self, params: Params) -> Mapping[int, float]:
        """By its index, the usual size of each input that has one."""
        return {}

    def project_onto_domain(self, states: Array, params: Params) -> None:  # noqa: B027
        """Move rows of states, in place, back to where rounding errors pushed them from."""

    def simplex_safeguards(self, values: Array) -> dict[int, float] | None:
        """None, unless the states are shares that a solver must be made to keep on the simplex.

        The keys are the shares that only grow in proportion to themselves. A value is the size
        at which to take that rate of growth for all smaller shares, or 0 if it has no limit.
        """
        return None

    def saturation(self, params: Params) -> Saturation | None:
        """The state that stops at limits, if one does."""
        return None

    def checked_input(self, inputs: Array) -> Array:
        """Return one input vector given by the user, or raise ValueError if it cannot occur."""
        return inputs
