import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import epgcontrol as epg
from tests import cases
from tests.benchmarks import peers


@pytest.mark.parametrize(
    ("rule", "protocol", "parameter"),
    [
        (epg.PBR(epg.Logit(1), 2), "Softmax", 1),
        (epg.Smith(2, 0.1), "Smith", 0.1),
        (epg.BNN(2, 0.1), "BNN", 0.1),
        (epg.Replicator(2, 0.1), "Replicator", 0.1),
    ],
)
def test_trajectories_agree(rule, protocol, parameter, monkeypatch):
    protocols = pytest.importorskip("popgames.revision_protocol")
    # popgames has no argument for the solver's tolerances.
    monkeypatch.setattr(
        "scipy.integrate.solve_ivp", lambda *a, **k: solve_ivp(*a, **k, rtol=1e-10, atol=1e-12)
    )
    days, shares = cases.days(300), np.array([[0.9], [0.1]])
    simulator = peers.simulator(getattr(protocols, protocol)(parameter))
    theirs = simulator.integrate_edm_pdm((0, 300), shares, peers.STATE, days, "LSODA")
    ours = epg.simulate(cases.example(rule), days, 0, {**cases.START, "x": shares})
    assert_allclose(ours.x, np.vstack([theirs.q, theirs.x]), atol=2e-6)
