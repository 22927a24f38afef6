"""An on/off lockdown with hysteresis, beside the passivity mechanism."""

from setting import DAYS, START, loop_with, paper_loop

import epgcontrol as epg


def locked(y, q):
    """On above 2.4%, and then until I is below 2%. The state q remembers which."""
    return (y[0] > 0.024) | ((q[0] > 0.5) & (y[0] > 0.02))


lockdown = epg.CustomMechanism(
    update=lambda y, x, q: 100 * (locked(y, q) - q),
    reward=lambda y, x, q: [3 * locked(y, q), 0],
    states=1,
)
responses = epg.simulate([loop_with(lockdown), paper_loop(nonnegative=True)], DAYS, 0, START)
responses.plot(label=["on/off lockdown", "passivity"]).figure.savefig("lockdown.png")
