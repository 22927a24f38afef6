"""The hooks through which a block of this package tells the solvers and analyses about itself."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

from epgcontrol.support.aliases import Array, Params
from epgcontrol.symbolic.systems.model import Model
from epgcontrol.symbolic.tracing.user_code import UserCode


class Saturation(NamedTuple):
    """The index of a `state` that stops at the limits `low` and `high`.

    `unlimited_values` are the block's packed parameters with those limits lifted.
    """

    state: int
    low: float
    high: float
    unlimited_values: Array


class Modelled(ABC):
    """What a block tells the package about itself.

    States and inputs are counted within the block, and all `params` here are the block's own.
    """

    # States that stay positive, and so are integrated as logarithms.
    positive_states: tuple[int, ...] = ()
    # The ranges of states that are shares, and sum to 1.
    simplexes: Sequence[slice] = ()

    # The user's functions in its equations. Without any, its states need no inspection.
    user_code: tuple[UserCode, ...] = ()
    # The user's functions in the game, such as costs. They are kept apart because they are always
    # traced, and call for no inspection of the states.
    game_code: tuple[UserCode, ...] = ()

    # The user's own labels for the entries of a vector signal, such as names of strategies.
    entry_labels: tuple[Hashable, ...] = ()
    # The groups whose names end its signals' names, as in I_young, each with its `entry_labels`.
    groups: Mapping[str, tuple[Hashable, ...]] = MappingProxyType({})

    # States that start at 0 if a start that is given by name leaves them out.
    optional_states: Sequence[int] = ()
    # States that, if left out, start where another does, as an estimate may. Each index maps to the
    # name of that other state.
    copied_starts: Mapping[int, str] = MappingProxyType({})

    # Whether integration errors decay in this block, instead of adding up.
    errors_decay = False
    # How much looser the default tolerance of each state may be than that of the logarithms.
    # The factors apply only in a loop that has a block whose errors decay.
    tolerance_factors: Array | float = 1.0

    @abstractmethod
    def model(self) -> Model:
        """Return the block's equations, compiled."""

    @abstractmethod
    def resolve(self, params: Params) -> tuple[Params, Array]:
        """Pick out the block's own parameters and check them; return them by name and packed."""

    @abstractmethod
    def checked_state(self, state: Array, params: Params) -> Array:
        """Return the state, or raise ValueError if it cannot occur."""

    def checked_input(self, inputs: Array) -> Array:
        """Return one input vector given by the user, or raise ValueError if it cannot occur."""
        return inputs

    @abstractmethod
    def state_scales(self, params: Params) -> Array:
        """Return the size below which each state no longer matters in relative terms."""

    def input_scales(self, params: Params) -> Mapping[int, float]:
        """Return the usual size of each input that has one, by its index."""
        return {}

    def project_onto_domain(self, states: Array, params: Params) -> None:  # noqa: B027
        """Move rows of states, in place, back into their domain after rounding errors."""

    def simplex_safeguards(self, values: Array) -> dict[int, float] | None:
        """Say what a solver must do to keep the block's shares on the simplex; None if nothing.

        `values` are the packed parameters. Any dict, even an empty one, says that the shares need
        keeping there. Its keys are the shares that only grow in proportion to themselves, as under
        imitation. Each maps to a floor: a share below it is taken to have the same rate of growth,
        (dx/dt) / x, as at the floor. The floor is 0 if that rate has no limit as x vanishes.
        """
        return None

    def saturation(self, params: Params) -> Saturation | None:
        """Describe the state that stops at limits, if one does."""
        return None
