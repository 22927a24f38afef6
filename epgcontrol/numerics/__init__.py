"""Numerical methods that work on compiled models. They know nothing of epidemics."""
