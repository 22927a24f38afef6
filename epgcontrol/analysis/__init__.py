"""What can be established about a given loop: its equilibria, stability, guarantees and bounds.

`local` works near one equilibrium, `checks` searches for violations of the theory's inequalities,
and `bounds` limits a signal for all time. `report` runs them all. `performance` measures a
simulated run, and `portraits` draws a loop's motion.
"""
