"""Integrating a model, and optimising."""
