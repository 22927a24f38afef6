"""LSODA inside or around another call of it, and in threads."""

import math
import threading
import warnings

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import odeint, solve_ivp

import epgcontrol as epg
from tests import cases


def inner_decay(rate):
    return odeint(lambda y, t: -rate * y, [1.0, 2.0], [0, 1], rtol=1e-12, atol=1e-12)[-1, 0]


def inner_simulation(rate):
    return epg.simulate(ct.ss(-float(rate), 0, 1, 0), [0, 1], 0, 1).outputs[-1]


@pytest.mark.parametrize("inner", [inner_decay, inner_simulation])
def test_a_block_may_call_a_solver(inner):
    block = ct.nlsys(lambda t, x, u, params: inner(x[0]), inputs=0, states=1)
    with pytest.warns(epg.TracingWarning):
        response = epg.simulate(block, [0, 1, 2], 0, 0)
    assert_allclose(response.x[0], np.log([1, 2, 3]), rtol=1e-6)  # x' = exp(−x)


@pytest.mark.slow
def test_a_solver_may_call_simulate():
    outer = odeint(lambda y, t: inner_simulation(y[0]), [0.0], [0, 2])
    other = solve_ivp(
        lambda t, y: [inner_simulation(y[0])], (0, 2), [0], "LSODA", rtol=1e-8, atol=1e-8
    )
    assert_allclose([outer[-1, 0], other.y[0, -1]], math.log(3), rtol=1e-5)


def test_threads_leave_the_warning_filters_alone():
    before = list(warnings.filters)
    loop = cases.example()
    done = threading.Event()

    def simulate_on():
        while not done.is_set():
            epg.simulate(loop, [0, 1000], 0, cases.START)

    thread = threading.Thread(target=simulate_on)
    thread.start()
    try:
        for _ in range(4):
            epg.IIDNoise(stats.logistic())
            with pytest.raises(UserWarning):
                warnings.warn("the tests make this an error", stacklevel=1)
    finally:
        done.set()
        thread.join()
    assert warnings.filters == before
