"""Four views of a design with three strategies."""

import matplotlib.pyplot as plt
import numpy as np

import epgcontrol as epg

game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.12, 0.15, 0.19], cost=[0.5, 0.2, 0])
choice = epg.Logit(0.2)
design = epg.optimal_design(game, choice, budget=0.2)
mechanism = epg.PassivityMechanism(game, design.beta, design.reward, kappa=2, upsilon=2)
loop = epg.closed_loop(epg.EPG(game, mechanism), epg.PBR(choice, strategies=3))

days = np.r_[np.linspace(0, 9.9, 100), np.arange(10, 1500)]
starts = [[0.01, 0.3, 0, 0, 0, 1], [0.025, 0.38, 0, 1, 0, 0]]
responses = [epg.simulate(loop, days, initial_state=start) for start in starts]

figure, axes = plt.subplots(2, 2, figsize=(11, 8), layout="constrained")
epg.budget_curve(game, choice, np.linspace(0, 1, 21)).plot(axes[0, 0])
for kappa in (2, 8):
    epg.check_stability(loop, {"kappa": kappa}).plot(axes[0, 1], label=f"κ = {kappa}")
epg.plot_phase_plane(loop, responses, ax=axes[1, 0])
for response in responses:
    response.plot_triangle(axes[1, 1])
figure.savefig("portraits.png")
