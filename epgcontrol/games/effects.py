"""Read what each strategy does to the epidemic's inputs: the map u = b(x)."""

from collections.abc import Hashable, Sequence

import casadi as ca
import numpy as np

from epgcontrol.support.aliases import Array, Numbers, Params
from epgcontrol.support.matching import in_order_of, labels_of
from epgcontrol.support.populations import Populations
from epgcontrol.support.text import show
from epgcontrol.symbolic.expressions.building import column, stack
from epgcontrol.symbolic.tracing.signatures import takes_params
from epgcontrol.symbolic.tracing.user_code import UserFunction


def by_input(effects: Numbers, inputs: Sequence[str]) -> dict[str, Numbers]:
    """`effects` as a mapping in the order of the inputs. A function for all has an empty key."""
    if callable(effects):
        return {"": effects}
    if getattr(effects, "ndim", 1) == 2 and labels_of(effects):
        effects = effects if set(labels_of(effects)) & set(inputs) else effects.T
    if set(labels_of(effects)) & set(inputs):
        return dict(zip(inputs, in_order_of(inputs, "effects", dict(effects)), strict=True))
    if len(inputs) == 1 and not any(np.ndim(effects[key]) for key in labels_of(effects)):
        return {inputs[0]: effects}
    raise ValueError(
        f"effects = {show(effects)} does not name the epidemic's inputs, {show(inputs)}; pass a "
        "mapping from each of them to one value for each strategy, or a function of the shares."
    )


def argument_for(name: str, as_betas: bool) -> str:
    """The argument of `Game` that gave an input's values: ``betas``, or an entry of ``effects``."""
    if as_betas:
        return "betas"
    return f"effects[{name!r}]" if name else "effects"


class Effects:
    """`values` are the parameters that hold an input's value for each strategy, by their names.

    `arguments` says for each of those what the user called it, which is ``betas`` if `as_betas`.
    """

    def __init__(
        self,
        given: dict[str, Numbers],
        inputs: Sequence[str],
        people: Populations,
        params: Params,
        as_betas: bool,
    ) -> None:
        self.arguments: dict[str, str] = {}
        self._people, self._terms = people, []
        self.values: dict[str, Array] = {}
        self.takes_params = False
        generator, count = np.random.default_rng(0), people.strategies
        points = [(x,) for x in (*generator.dirichlet(np.ones(count), 8), *np.eye(count)[:8])]
        for name, source in given.items():
            term: UserFunction | str
            role = argument_for(name, as_betas)
            if callable(source):
                labels: Sequence[Hashable] = () if name else inputs
                term = UserFunction(role, source, points, len(labels) or 1, params, True, labels)
                self.takes_params |= takes_params(role, source, 1)
            else:
                term = "betas" if name == "B" or len(inputs) == 1 else f"effects_{name}"
                self.values[term] = self.checked(term, source, role)
                self.arguments[term] = role
            self._terms.append(term)
        self.user_code = tuple(term for term in self._terms if isinstance(term, UserFunction))

    def checked(self, parameter: str, value: Numbers, argument: str) -> Array:
        """A value for one of the parameters, which messages call by the `argument` it came as."""
        values = self._people.read(argument, value)
        if parameter == "betas" and values.min() < 0:
            raise ValueError(
                f"{argument} = {show(values)} has a negative rate; pass rates of 0 or more."
            )
        return values

    def __call__(self, x: ca.SX, params: Params) -> ca.SX:
        return stack(
            [
                ca.dot(column(params[term]), x) if isinstance(term, str) else term(x, params=params)
                for term in self._terms
            ]
        )
