"""How the planner's model differs from the true game."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from epgcontrol.games.game import Game
from epgcontrol.mechanisms.base import Mechanism, TargetedMechanism
from epgcontrol.mechanisms.passivity import PassivityMechanism
from epgcontrol.support.validation import show
from epgcontrol.symbolic.expressions.evaluation import evaluate, function
from epgcontrol.symbolic.systems.model import Params


class Beliefs(NamedTuple):
    """`mismatch` is empty if no difference was found. `is_proven` says that the theory covers the
    EPG with no search: built-in parts, and a model that is the true game's very expressions."""

    mismatch: str
    is_proven: bool


def compare_beliefs(mechanism: Mechanism | None, true: Game, params: Params) -> Beliefs:
    """`params` are those of the true epidemic, and its betas."""
    if not isinstance(mechanism, TargetedMechanism):
        return Beliefs("", False)
    believed = mechanism.game
    differences = [
        f"{name} is {show(params[name])}, not {show(value)}"
        for name, value in {**believed.epidemic.params, "betas": believed.betas}.items()
        if not np.array_equal(params.get(name, value), value)
    ]
    same_costs = believed is true or (
        believed._cost_function.serialize() == true._cost_function.serialize()
    )
    if not same_costs:
        levels = np.union1d(believed._landmarks.grid, true._landmarks.grid)
        assumed, actual = (game._relative_costs(levels) for game in (believed, true))
        if not np.allclose(assumed, actual, rtol=0, atol=1e-9 * true._cost_scale):
            differences.append("the costs differ")
    if believed is not true and not differences and not _same_dynamics(believed, true, params):
        differences.append("the epidemics' equations differ")
    known = true.epidemic._built_in and type(true.epidemic) is type(believed.epidemic)
    is_proven = isinstance(mechanism, PassivityMechanism) and known and same_costs
    return Beliefs("; ".join(differences), is_proven and not differences)


def _same_dynamics(believed: Game, true: Game, params: Params) -> bool:
    state, rate = ca.SX.sym("y", len(believed.epidemic.states)), ca.SX.sym("B")
    both = [
        believed.epidemic._rates(state, rate, believed.epidemic.params),
        true.epidemic._rates(state, rate, params),
    ]
    states, rates = zip(*believed.epidemic._trial_points(), strict=True)
    assumed, actual = evaluate(function("both", [state, rate], both), states, np.c_[list(rates)])
    return bool(np.allclose(assumed, actual, rtol=1e-10, atol=0))
