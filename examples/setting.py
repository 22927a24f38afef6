"""Example 2 of the paper, which the other examples start from."""

import numpy as np

import epgcontrol as epg

GAME = epg.Game(epg.SIRS(0.1, 0.005), [0.15, 0.19], lambda I: [0.2038 - 0.2 * I, 0.0])
LOGIT = epg.Logit(1.0)
DESIGN = epg.optimal_design(GAME, LOGIT, budget=0.15)
START = {"I": 0.0158, "R": 0.317, "q": 0.0, "x": [1.0, 0.0]}
DAYS = np.linspace(0, 1000, 2001)


def loop_with(mechanism, choice=LOGIT):
    return epg.closed_loop(epg.EPG(GAME, mechanism), epg.PBR(choice, strategies=2))


def paper_loop(nonnegative=False):
    return loop_with(epg.PassivityMechanism(GAME, DESIGN.beta, DESIGN.reward, 1, 3, nonnegative))
