"""Compare mechanisms, one of which the checks refute."""

import numpy as np
from setting import DESIGN, GAME, START, loop_with

import epgcontrol as epg

TARGET = (GAME, DESIGN.beta, DESIGN.reward)


def guessed_storage(y, x, q):
    """Looks like a storage for an integral law on I, and is none."""
    return (y[0] - DESIGN.infectious) ** 2 + (GAME.betas @ x - DESIGN.beta) ** 2


mechanisms = {
    "constant": epg.ConstantReward(DESIGN.reward),
    "PI": epg.PIMechanism(*TARGET, kp=500, ki=2),
    "passivity": epg.PassivityMechanism(*TARGET, kappa=4, upsilon=3),
    "damped": epg.DampedMechanism(*TARGET, kappa=4, upsilon=3, damping=1000),
    "integral": epg.CustomMechanism(
        update=lambda y, x, q: 20 * (DESIGN.infectious - y[0]),
        reward=lambda y, x, q: q * GAME.betas + DESIGN.reward,
        states=1,
        storage=guessed_storage,
    ),
}
days, axes, counterexamples = np.linspace(0, 3000, 3001), None, {}
row = "{:10} {:>7} {:>14} {:>15} {:>9}  {:7} {}"
print(row.format("", "peak/I*", "highest spend", "long-run spend", "settling", "stable", "V falls"))
for name, mechanism in mechanisms.items():
    loop = loop_with(mechanism)
    start = {key: value for key, value in START.items() if key != "q" or name != "constant"}
    run, report = epg.sweep(loop, days, grid={"initial_state": [start]}), epg.analyze(loop)
    long_run = report.equilibrium.outputs["spend"]
    figures = run["peak"][0] / DESIGN.infectious, run["highest_spend"][0], long_run
    lyapunov = "no storage" if report.lyapunov is None else "yes" if report.lyapunov else "REFUTED"
    verdicts = f"{run['settling_time'][0]:.0f} d", "yes" if report.stability else "NO", lyapunov
    print(row.format(name, *(f"{figure:.3f}" for figure in figures), *verdicts))
    if lyapunov == "REFUTED":
        rate = epg.lyapunov_rate(loop, report.lyapunov.counterexample)
        counterexamples[name] = f"dV/dt = {rate:.3g} at its counterexample.\n{report.lyapunov}"
    axes = epg.simulate(loop, days[:1001], 0, start).plot(ax=axes, label=name).axes
for name, counterexample in counterexamples.items():
    print(f"\n{name}: {counterexample}")
axes[0, 0].figure.savefig("mechanisms.png")
