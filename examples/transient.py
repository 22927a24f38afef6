"""Lower the peak under a limit on the spend, and compare with the best any schedule can do."""

import matplotlib.pyplot as plt
from setting import DAYS, START, paper_loop

import epgcontrol as epg

loop = paper_loop(nonnegative=True)
tuning = epg.tune(loop, START, spend_limit=0.5)
best = epg.optimal_transient(loop, START, spend_limit=0.5, horizon=400)
curve = epg.tradeoff(loop, START, [0.35, 0.5, 0.8, 1.2], vary=["kappa", "upsilon"])
print(tuning, best, curve, sep="\n")

figure, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
days = DAYS[DAYS <= 400]
epg.simulate(loop, days, 0, START).plot(ax=axes[:2], label="κ = 1, υ = 3")
epg.simulate(loop, days, 0, tuning.state, tuning.params).plot(ax=axes[:2], label="tuned")
best.response.plot(ax=axes[:2], label="best schedule", linestyle="--")
curve.plot(ax=axes[2], label="tuning κ and υ alone")
figure.savefig("transient.png")
