"""A map of the gains, and the spread that an uncertain epidemic causes."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats
from setting import DAYS, START, paper_loop

import epgcontrol as epg

gains = {"kappa": np.geomspace(0.1, 100, 19), "upsilon": np.geomspace(0.3, 10, 15)}
by_gains = epg.sweep(paper_loop(), DAYS, START, gains, metrics=["peak", "highest_spend"])
unknowns = {"recovery_rate": stats.norm(0.1, 0.003), "mu": (0.5, 2)}
by_chance = epg.sweep(paper_loop(), DAYS, START, sample=unknowns, runs=200, trajectories=["I"])
print(by_gains)

figure, axes = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
by_gains.plot_heatmap("peak", ax=axes[0])
by_chance.plot_bands(ax=axes[1])
figure.savefig("sweeps.png")
