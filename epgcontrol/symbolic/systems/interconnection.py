"""A `control.InterconnectedSystem` that can be copied, pickled and exactly linearized."""

import copy

import cloudpickle
import control as ct

from epgcontrol.support.aliases import Numbers, Params
from epgcontrol.symbolic.systems.exact_system import ExactSystem, refuse_misspelt


class Interconnection(ExactSystem, ct.InterconnectedSystem):
    """Takes the arguments of `control.InterconnectedSystem`."""

    def __init__(self, *arguments: object, **options: object) -> None:
        super().__init__(*arguments, **options)
        self.updfcn, self.outfcn = self.update_function, self.output_function

    def _update_params(self, params: Params | None) -> None:
        refuse_misspelt(params, self.params)
        super()._update_params(params)

    def __deepcopy__(self, memo: dict[int, object]) -> "Interconnection":
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__dict__.update(copy.deepcopy(vars(self), memo))
        return twin

    def __getstate__(self) -> dict[str, object]:
        # python-control's own systems hold lambdas.
        return {**vars(self), "syslist": cloudpickle.dumps(self.syslist)}

    def __setstate__(self, state: dict[str, Numbers]) -> None:
        self.__dict__.update(state, syslist=cloudpickle.loads(state["syslist"]))
