"""Turning a user's NumPy-style code into an expression, or else calling it safely on numbers."""
