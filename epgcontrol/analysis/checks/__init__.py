"""Searches for a counterexample to passivity, or to the fall of V."""
