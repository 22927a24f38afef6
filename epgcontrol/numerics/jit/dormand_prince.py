"""One step of Dormand and Prince's pair RK5(4)7S, as CasADi functions laid out as `stepping` says.

Most of a run is slow beside the rule, so stability limits its steps. This pair is stable for steps
of up to 5.7 time constants, and their better known one for 3.3.
"""

import math

import casadi as ca
import numpy as np

from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.expressions.building import function, split, stack

_TOUCHING = 1e-14
_STAGES = (
    (2 / 9,),
    (1 / 12, 1 / 4),
    (55 / 324, -25 / 108, 50 / 81),
    (83 / 330, -13 / 22, 61 / 66, 9 / 110),
    (-19 / 28, 9 / 4, 1 / 7, -27 / 7, 22 / 7),
    (19 / 200, 0, 3 / 5, -243 / 400, 33 / 40, 7 / 80),
)
_ERROR = np.array([11 / 1250, 0, -33 / 500, 891 / 5000, -33 / 250, -9 / 1000, 1 / 50])
# Times s² (1 − s)², these raise Hermite's cubic between the ends of a step to the fourth order.
_BULGE = np.array([-43 / 40, 0, 3, 81 / 80, -33 / 8, -21 / 16, 5 / 2])


def step_of(field: ca.Function, absolute: Array, relative: Array) -> ca.Function:
    """`field` takes a point and the parameters. It gives the rates, whether they are valid, and
    some gaps, which no step may close."""
    size, parameters = len(absolute), field.sx_in(1)
    given, is_valid = ca.SX.sym("given", 2 * size + 2), ca.SX(1)
    point, slopes, length, looseness = split(given, [size, size, 1, 1])
    first_gaps = field(point, parameters)[2]
    for weights in _STAGES:
        change = length * (slopes @ np.array(weights))
        rates, valid, gaps = field(point + change, parameters)
        valid = ca.logic_and(valid, ca.sum1(ca.sign(gaps) * first_gaps <= _TOUCHING) == 0)
        slopes, is_valid = ca.horzcat(slopes, rates), ca.logic_and(is_valid, valid)
    errors = length * (slopes @ _ERROR) / (absolute + relative * ca.fabs(point))
    error = ca.if_else(is_valid, ca.norm_2(errors) / (looseness * math.sqrt(size)), math.inf)
    first, last, bulge = (length * each for each in (slopes[:, 0], rates, slopes @ _BULGE))
    bend = first + last - 2 * change
    terms = [first, change - first - bend + bulge, bend - 2 * bulge, bulge]
    found = [point + change, rates, error, sum(map(ca.fabs, terms)), point, *terms]
    return function("step", [given, parameters], [stack(found)])


def within_a_step(signals: ca.Function) -> ca.Function:
    """`signals` takes a point and the parameters."""
    size, parameters = signals.nnz_in(0), signals.sx_in(1)
    found = ca.SX.sym("found", 8 * size + 2)
    _, *terms, point, share = split(found, [3 * size + 1, *[size] * 5, 1])
    for term in reversed(terms):
        point = term + share * point
    return function("signals", [found, parameters], [signals(point, parameters)])
