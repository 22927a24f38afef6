"""Integrating a model's differential equations, and their sensitivities."""
