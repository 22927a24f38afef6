"""A `control.InterconnectedSystem` that can be copied, pickled and exactly linearized."""

import copy
from typing import Any

import cloudpickle
import control as ct

from epgcontrol.support.aliases import Params
from epgcontrol.symbolic.systems.exact_system import ExactSystem, refuse_misspelt


class Interconnection(ExactSystem, ct.InterconnectedSystem):
    """An interconnection of blocks. It takes the arguments of `control.InterconnectedSystem`."""

    def __init__(self, *arguments: object, **options: object) -> None:
        super().__init__(*arguments, **options)
        self.updfcn = self.update_function
        self.outfcn = self.output_function

    def _update_params(self, params: Params | None) -> None:
        refuse_misspelt(params, self.params)
        super()._update_params(params)

    def __deepcopy__(self, memo: dict[int, object]) -> "Interconnection":
        """Copy the attributes directly. By default, the blocks would go through a pickle."""
        duplicate = object.__new__(type(self))
        memo[id(self)] = duplicate
        duplicate.__dict__.update(copy.deepcopy(vars(self), memo))
        return duplicate

    def __getstate__(self) -> dict[str, object]:
        # python-control's own systems hold lambdas, which only cloudpickle takes.
        return {**vars(self), "syslist": cloudpickle.dumps(self.syslist)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, syslist=cloudpickle.loads(state["syslist"]))
