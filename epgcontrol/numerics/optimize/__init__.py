"""Optimisation and root finding: Newton's method, local searches, and constrained programs."""
