"""Design a reward for a budget, close the loop, simulate it and check it."""

import numpy as np

import epgcontrol as epg

game = epg.Game(
    epg.SIRS(recovery_rate=0.1, waning_rate=0.005),
    betas=[0.15, 0.19],
    cost=lambda I: [0.2038 - 0.2 * I, 0.0],
)
choice = epg.Logit(mu=1.0)

design = epg.optimal_design(game, choice, budget=0.15)
mechanism = epg.PassivityMechanism(game, design.beta, design.reward, kappa=1.0, upsilon=3.0)
loop = epg.closed_loop(epg.EPG(game, mechanism), epg.PBR(choice, strategies=2))

start = {"I": 0.0158, "R": 0.317, "q": 0.0, "x": [1.0, 0.0]}
response = epg.simulate(loop, np.linspace(0, 1000, 1001), initial_state=start)
response.plot().figure.savefig("quickstart.png")
print(design)
print(epg.analyze(loop, start))
print("The figure is in quickstart.png.")
