"""Epidemics with a second state of rest, each beside an independent calculation.

At a force of infection F = B I, every other compartment rests at a level that follows from I and F.
What is left is one equation, `net(I, F) = 0`, which SciPy solves.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar

import epgcontrol as epg
from tests import cases

RECOVERY = 1 / 7
WANING = 1 / 250
LEVELS = np.geomspace(1e-9, 1, 4000)


class Model(NamedTuple):
    epidemic: epg.Epidemic
    net: Callable

    def rate_for(self, level):
        """The B at which this I is at rest, stably or not."""
        return brentq(lambda B: self.net(level, B * level), 1e-3, 1e3, xtol=1e-16)

    def highest_level(self, B):
        growing = np.flatnonzero(self.net(LEVELS, B * LEVELS) > 0)
        if not len(growing):
            return 0.0
        ends = LEVELS[growing[-1]], LEVELS[growing[-1] + 1]
        return brentq(lambda I: self.net(I, B * I), *ends, xtol=1e-18)

    def fold(self):
        """Its B and its I."""
        possible = LEVELS[self.net(LEVELS, 100 * LEVELS) > 0][::40]
        best = np.argmin([self.rate_for(level) for level in possible])
        ends = possible[best - 1], possible[best + 1]
        least = minimize_scalar(self.rate_for, bounds=ends, options={"xatol": 1e-13})
        return least.fun, least.x

    def invasion(self):
        return self.rate_for(1e-13)


def sirs(recoveries=lambda I: RECOVERY * I, reinfection=0):
    flows = cases.sirs_flows() | {("I", "R"): lambda y, B: recoveries(y[0])}
    if reinfection:
        flows["R", "I"] = lambda y, B: reinfection * B * y[1] * y[0]

    def net(I, force):
        R = recoveries(I) / (WANING + reinfection * force)
        return force * (1 - I - R + reinfection * R) - recoveries(I)

    return Model(epg.Epidemic(flows, states=["I", "R"]), net)


def leaky_vaccine(vaccination=0.03, waning=0.001, leak=0.1):
    flows = {
        (None, "I"): cases.infection(0),
        ("V", "I"): lambda y, B: leak * B * y[1] * y[0],
        ("I", None): cases.leaving(0, RECOVERY),
        (None, "V"): lambda y, B: vaccination * (1 - y.sum()),
        ("V", None): cases.leaving(1, waning),
    }

    def net(I, force):
        vaccinated_per_susceptible = vaccination / (waning + leak * force)
        S = (1 - I) / (1 + vaccinated_per_susceptible)
        return force * S * (1 + leak * vaccinated_per_susceptible) - RECOVERY * I

    return Model(epg.Epidemic(flows, states=["I", "V"]), net)


BACKWARD = {
    "reinfection": lambda: sirs(reinfection=1.2),
    "strong reinfection": lambda: sirs(reinfection=3),
    "saturating treatment": lambda: sirs(lambda I: RECOVERY * I + 0.1 * I / (1 + 500 * I)),
    "capped treatment": lambda: sirs(lambda I: RECOVERY * I + 0.1 * np.minimum(I, 0.001)),
    "leaky vaccine": leaky_vaccine,
}
OTHERS = {
    "plain": sirs,
    "two endemic levels": lambda: sirs(lambda I: RECOVERY * I + 0.5 * np.minimum(I, 0.004)),
    "surge treatment": lambda: sirs(lambda I: RECOVERY * I + 0.3 * np.maximum(I - 0.012, 0)),
    "steep treatment": lambda: sirs(lambda I: I * (0.2 + 0.05 * np.tanh(2000 * (I - 0.005)))),
}


@cache
def model(name):
    return (BACKWARD | OTHERS)[name]()
