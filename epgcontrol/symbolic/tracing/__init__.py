"""Turning a user's NumPy-style code into an expression."""
