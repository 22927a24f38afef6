"""Evaluate a new epidemic's dynamics, to find its carriers and to refuse mistakes.

Throughout, `dynamics` is the compiled function f(y, u), at the default parameters.
"""

import casadi as ca
import numpy as np

from epgcontrol.epidemics.base import EpidemicContract
from epgcontrol.support.text import show
from epgcontrol.symbolic.expressions.building import function, jacobian
from epgcontrol.symbolic.expressions.evaluation import evaluate

# Rates cancel, but for rounding, if their sum is below this fraction of the sum of their sizes.
_CANCELLATION = 1e-12
# At an endemic point, each rate must be below this fraction of the size of its terms.
_REST_TOLERANCE = 1e-7
# A compartment is fed if its rate is above this.
_LEAST_INFLOW = 1e-300


def refuse_a_redundant_state(epidemic: EpidemicContract, dynamics: ca.Function) -> None:
    """Raise if the sum of the states never changes, which means that none was left out."""
    states, inputs = zip(*epidemic.trial_points(), strict=True)
    (rates,) = evaluate(dynamics, np.array(states), np.array(inputs))
    cancels = np.abs(rates.sum(axis=1)) <= _CANCELLATION * np.abs(rates).sum(axis=1)
    if len(epidemic.states) > 1 and cancels.all():
        raise ValueError(
            f"states = {show(epidemic.states)} always sum to 1, so one of them is redundant; "
            "leave one out, such as S, and write it as 1 minus the others."
        )


def check_endemic_formula(epidemic: EpidemicContract, dynamics: ca.Function) -> None:
    """Raise unless the dynamics vanish at the endemic points of the trial inputs."""
    y, u = dynamics.sx_in()
    arguments = ca.vertcat(y, u)
    rate_expressions = dynamics(y, u)
    term_sizes = ca.fabs(jacobian(rate_expressions, arguments)) @ ca.fabs(arguments)
    rates_and_sizes = function("rates_and_sizes", [y, u], [rate_expressions, term_sizes])

    inputs = np.array([trial_inputs for _, trial_inputs in epidemic.trial_points()])
    points = epidemic.endemic_points(inputs)
    rates, sizes = evaluate(rates_and_sizes, points, inputs)
    is_endemic = points[:, epidemic.infectious[0]] > 0
    is_at_rest = (np.abs(rates) <= _REST_TOLERANCE * sizes).all(axis=1)
    is_wrong = is_endemic & ~is_at_rest
    if is_wrong.any():
        row = is_wrong.argmax()
        argument = inputs[row] if len(epidemic.inputs) > 1 else float(inputs[row, 0])
        raise ValueError(
            f"endemic({show(argument)}) = {show(points[row])} is not at rest: "
            f"dynamics gives {show(rates[row])} there. Correct one of the two functions."
        )


def find_carriers(epidemic: EpidemicContract, dynamics: ca.Function) -> list[int]:
    """Return the indices of the compartments from which the disease can spread or return.

    Each compartment in turn is filled, then all that it feeds, and so on. It is a carrier if that
    reaches I. If I is reached even from empty compartments, cases are imported, and only I counts.
    """
    size = len(epidemic.states)
    _, inputs = epidemic.trial_points()[0]
    # There is a row for each compartment to start from, and a last one that starts empty.
    is_filled = np.eye(size + 1, size, dtype=bool)
    for _ in range(size):
        (rates,) = evaluate(dynamics, is_filled / (size + 1), inputs)
        is_filled |= rates > _LEAST_INFLOW
    *reaches_infectious, is_imported = is_filled[:, epidemic.infectious[0]]
    if is_imported:
        return epidemic.infectious
    return np.flatnonzero(reaches_infectious).tolist()
