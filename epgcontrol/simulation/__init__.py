"""Continuous and sampled runs, and the response."""
