"""Read and check what the strategies do to the epidemic's inputs: the map u = b(x).

The user gives each input as one value for each strategy, of which it is the mean over the shares x,
or as a function of x. One function may also give all the inputs.
"""

from collections.abc import Mapping, Sequence

import casadi as ca
import numpy as np

from epgcontrol.games.base import GameContract
from epgcontrol.games.strategies import HOW_TO_ORDER
from epgcontrol.support.aliases import Array, MaybeLabelled, NumpyCode, Params
from epgcontrol.support.matching import in_order_of, labels_of
from epgcontrol.support.populations import Populations
from epgcontrol.support.text import show
from epgcontrol.symbolic.expressions.building import column, function, stack
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.tracing.numeric_call import Point
from epgcontrol.symbolic.tracing.signatures import takes_params
from epgcontrol.symbolic.tracing.user_code import UserFunction

# Stands in the place of an input's name, for a function that gives all the inputs.
_ALL_INPUTS = ""
# A function's trace is verified at this many random shares, and at most as many pure strategies.
_TRACE_TRIALS = 8
# The inputs that a function gives are checked at this many random shares.
_INPUT_TRIALS = 64


def betas_by_input(betas: MaybeLabelled, inputs: Sequence[str]) -> dict[str, MaybeLabelled]:
    """Return the argument `betas` under the name of the epidemic's one input."""
    if len(inputs) > 1 or callable(betas):
        raise TypeError(
            f"betas = {show(betas)} must be rates for an epidemic with one input, and this has "
            f"{show(inputs)}; pass effects= instead."
        )
    return {inputs[0]: betas}


def effects_by_input(effects: MaybeLabelled, inputs: Sequence[str]) -> dict[str, MaybeLabelled]:
    """Return the argument `effects` as a mapping, in the order of the epidemic's `inputs`."""
    if callable(effects):
        return {_ALL_INPUTS: effects}
    is_a_table = getattr(effects, "ndim", 1) == 2 and labels_of(effects)
    if is_a_table and not _names_an_input(effects, inputs):
        effects = effects.T  # The inputs may label its rows.
    if _names_an_input(effects, inputs):
        return dict(zip(inputs, in_order_of(inputs, "effects", dict(effects)), strict=True))
    if len(inputs) == 1 and all(np.ndim(effects[label]) == 0 for label in labels_of(effects)):
        return {inputs[0]: effects}  # Any labels are those of the strategies.
    raise ValueError(
        f"effects = {show(effects)} does not name the epidemic's inputs, {show(inputs)}; pass a "
        "mapping from each of them to one value for each strategy, or a function of the shares."
    )


def _names_an_input(effects: MaybeLabelled, inputs: Sequence[str]) -> bool:
    return not set(labels_of(effects)).isdisjoint(inputs)


def check_effect_sizes(by_input: Mapping[str, MaybeLabelled], count: int, as_betas: bool) -> None:
    """Raise unless each input that is given as values has `count` of them, as the costs do."""
    for input_name, effect in by_input.items():
        if callable(effect):
            continue
        size = len(labels_of(effect)) or np.size(effect)
        if size != count:
            advice = f" {HOW_TO_ORDER}" if as_betas else ""
            raise ValueError(
                f"cost has {count} entries and {_argument_name(input_name, as_betas)} = "
                f"{show(effect)} has {size}; give one cost for each strategy.{advice}"
            )


def _argument_name(input_name: str, as_betas: bool) -> str:
    """Return what the user called an input's effect: ``betas``, or an entry of ``effects``."""
    if as_betas:
        return "betas"
    return "effects" if input_name == _ALL_INPUTS else f"effects[{input_name!r}]"


class Effects:
    """The map u = b(x) of one population.

    Parameters
    ----------
    by_input : mapping
        The result of `betas_by_input` or of `effects_by_input`.
    inputs : sequence of str
        The names of the epidemic's inputs.
    populations : Populations
        The strategies.
    function_params : mapping
        The default parameters of the user's functions.
    as_betas : bool
        Whether the user gave ``betas``, and not ``effects``.

    Attributes
    ----------
    defaults : dict
        Each input that is given as values becomes a parameter. This maps its name to the values.
    arguments : dict
        For each of those parameters, the argument that the user gave it as.
    user_code : tuple of UserFunction
        The user's functions, for the inputs that are not given as values.
    takes_params : bool
        Whether any of those functions takes parameters.
    """

    def __init__(
        self,
        by_input: Mapping[str, MaybeLabelled],
        inputs: Sequence[str],
        populations: Populations,
        function_params: Params,
        as_betas: bool,
    ) -> None:
        self.defaults: dict[str, Array] = {}
        self.arguments: dict[str, str] = {}
        self.takes_params = False
        self._populations = populations
        # In the order of the inputs: a function, or the name of the parameter with the values.
        self._terms: list[UserFunction | str] = []

        for input_name, effect in by_input.items():
            argument = _argument_name(input_name, as_betas)
            if callable(effect):
                outputs = inputs if input_name == _ALL_INPUTS else ()
                self._add_function(argument, effect, outputs, function_params)
            elif input_name == "B" or len(inputs) == 1:
                self._add_values(argument, effect, parameter="betas")
            else:
                self._add_values(argument, effect, parameter=f"effects_{input_name}")
        self.user_code = tuple(term for term in self._terms if isinstance(term, UserFunction))

    def _add_function(
        self, argument: str, code: NumpyCode, outputs: Sequence[str], params: Params
    ) -> None:
        """Add a function that gives the inputs named in `outputs`, or one input if none are."""
        points = _trial_points(self._populations.strategies)
        size = len(outputs) or 1
        self._terms.append(
            UserFunction(argument, code, points, size, params, must_trace=True, labels=outputs)
        )
        self.takes_params |= takes_params(argument, code, 1)

    def _add_values(self, argument: str, values: MaybeLabelled, parameter: str) -> None:
        self.defaults[parameter] = self._checked_values(parameter, values, argument)
        self.arguments[parameter] = argument
        self._terms.append(parameter)

    def checked_params(self, params: Params) -> dict[str, Array]:
        """Return a checked vector for each of the parameters in `defaults`."""
        return {name: self._checked_values(name, params[name], name) for name in self.defaults}

    def _checked_values(self, parameter: str, value: MaybeLabelled, argument: str) -> Array:
        """Return a parameter's value as a vector. An error calls it `argument`."""
        values = self._populations.read(argument, value)
        if parameter == "betas" and values.min() < 0:
            raise ValueError(
                f"{argument} = {show(values)} has a negative rate; pass rates of 0 or more."
            )
        return values

    def input_of(self, x: ca.SX, params: Params) -> ca.SX:
        """Build u = b(x)."""
        inputs = []
        for term in self._terms:
            if isinstance(term, str):
                inputs.append(ca.dot(column(params[term]), x))
            else:
                inputs.append(term(x, params=params))
        return stack(inputs)


def _trial_points(strategies: int) -> list[Point]:
    random_shares = np.random.default_rng(0).dirichlet(np.ones(strategies), _TRACE_TRIALS)
    pure_shares = np.eye(strategies)[:_TRACE_TRIALS]
    return [(shares,) for shares in (*random_shares, *pure_shares)]


def check_effect_functions(game: GameContract) -> None:
    """Raise if a search finds shares at which an input is not finite, or B is negative."""
    if not game.user_code:
        return
    random_shares = np.random.default_rng(0).dirichlet(np.ones(game.strategies), _INPUT_TRIALS)
    shares = np.vstack([np.eye(game.strategies), random_shares])
    inputs = game.inputs_at(shares)
    has_negative_rate = (inputs[:, game.epidemic.transmission] < 0).any(axis=1)
    is_faulty = has_negative_rate | ~np.isfinite(inputs).all(axis=1)
    if is_faulty.any():
        row = is_faulty.argmax()
        raise ValueError(
            f"effects gives {game.epidemic.show_inputs(inputs[row])} at x = "
            f"{show(shares[row])}; let it be finite for all shares, with B at 0 or more."
        )


def check_flow_signs(game: GameContract) -> None:
    """Raise if a strategy's negative input reverses a flow. Other negative inputs are allowed."""
    epidemic = game.epidemic
    if len(epidemic.inputs) <= 1:
        return
    trial_state, _ = epidemic.trial_points()[0]
    for inputs in game.inputs_at(np.eye(game.strategies)):
        if inputs.min() >= 0:
            continue
        u = ca.SX.sym("u", len(inputs))
        flows = epidemic.flows_of(column(trial_state), u, epidemic.params)
        flow_function = function("flows", [u], [stack(list(flows.values()))])
        actual, with_positive_inputs = evaluate(flow_function, [inputs, np.abs(inputs)])[0]
        if ((actual < 0) & (with_positive_inputs >= 0)).any():
            raise ValueError(
                f"effects gives {epidemic.show_inputs(inputs)}, at which a flow is negative; "
                "pass values of 0 or more."
            )
