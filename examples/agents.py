"""The design in a village, where the disease dies out by chance, and in a town."""

import matplotlib.pyplot as plt
from setting import DAYS, START, paper_loop

import epgcontrol as epg

figure, axes = plt.subplots(2, 2, figsize=(11, 6), sharey="row", layout="constrained")
for column, population in zip(axes.T, (2000, 50_000), strict=True):
    ensemble = epg.simulate_agents(paper_loop(), DAYS[:1201:4], START, population, replicates=200)
    print(ensemble)
    ensemble.plot(ax=column)
    column[0].set_title(f"{population:,} agents")
figure.savefig("agents.png")
