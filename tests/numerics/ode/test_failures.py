"""A run that goes wrong raises an error that says where and why."""

import control as ct
import numpy as np
import pytest

import epgcontrol as epg
from tests import cases


def test_the_projection_onto_the_domain_hides_no_error():
    leaky = epg.LearningRule(2, field=lambda x, p: np.array([1, -1]) * (p[0] > 500))
    with pytest.raises(
        epg.SimulationError, match=r"x\[1\] = -0.* on day 0.5.* is out of its range"
    ):
        epg.simulate(leaky, [0, 0.25, 1], [1000, 0], [0.5, 0.5])
    drained = epg.Epidemic(
        lambda y, B: [(B * (1 - y.sum()) - 0.1) * y[0], 0.1 * y[0] - 0.01],
        lambda B: [0.1 * (B > 0.12), 0.9 - 0.1 / B],
        ["I", "R"],
    )
    loop = cases.loop_with(
        epg.ConstantReward([0, 0]), setting=epg.Game(drained, [0.15, 0.19], [1, 0])
    )
    with pytest.raises(epg.SimulationError, match=r"R = -.* out of its range"):
        epg.simulate(loop, cases.days(50), 0, [1e-3, 0.01, 0.5, 0.5])


@pytest.mark.parametrize(
    ("update", "output", "error", "message"),
    [
        (
            lambda t, x, u, p: np.ones((2, 3)) @ x,
            None,
            epg.SimulationError,
            "ValueError.*update.*matmul",
        ),
        (
            lambda t, x, u, p: -x,
            lambda t, x, u, p: x + np.ones(3),
            epg.SimulationError,
            "output f.*broadcast",
        ),
        (lambda t, x, u, p: 1j * x, None, TypeError, "block 'own' returns the complex number"),
    ],
)
def test_a_slip_in_a_block_is_named(update, output, error, message):
    block = ct.nlsys(update, output, inputs=0, states=2, outputs=2, name="own")
    with pytest.warns(epg.TracingWarning), pytest.raises(error, match=message):
        epg.simulate(block, [0, 1], 0, [1, 1])
