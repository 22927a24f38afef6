"""What late data does to the loop: margins, a Padé delay, and weekly decisions."""

import control as ct
import matplotlib.pyplot as plt
from setting import DAYS, START, paper_loop

import epgcontrol as epg

loop, gains = paper_loop(), {"kappa": 10}
print(epg.margins(loop, gains))

game_block, rule = loop.syslist
delay = ct.tf(*ct.pade(21, 3), inputs="I", outputs="I_measured")
parts = [*game_block.split(measured=["I"]), delay, rule]
delayed = ct.interconnect(parts, inputs=[], outputs=["I", "spend"], check_unused=False)
print(epg.check_stability(delayed, gains))

figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
epg.simulate(loop, DAYS, 0, START, gains).plot(ax=axes, label="continuous")
epg.simulate(delayed, DAYS, 0, START, gains).plot(ax=axes, label="I known 21 days late")
weekly = epg.simulate_sampled(loop, DAYS, START, period=7, delay=14, params=gains)
weekly.plot(ax=axes, label="weekly, all data 14 days late")
figure.savefig("late_data.png")
