"""Optimisation and root finding."""
