"""How much sooner the sequential interval lets the planner leave the safe design."""

import numpy as np
from setting import DAYS, paper_loop

import epgcontrol as epg

start = {"I": 0.0159, "R": 0.318, "q": 0, "x": [0.997, 0.003]}
plan = {"budget": 1, "mu_upper": 5, "poll_payoffs": [2, 0], "width": 0.25}
axes = None
for method in ("chebyshev", "sequential"):
    runs = [
        epg.rollout(paper_loop(), DAYS, start, **plan, method=method, seed=k) for k in range(20)
    ]
    days = [run.switch_day for run in runs]
    print(f"{method}: switches on day {np.median(days):.0f} ({min(days):.0f} to {max(days):.0f})")
    axes = runs[0].plot(ax=axes, label=method).axes
print(runs[0])
axes[0, 0].figure.savefig("early_switch.png")
