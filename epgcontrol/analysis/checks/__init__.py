"""Searches for counterexamples to the theory: to passivity, and to the decrease of V."""
