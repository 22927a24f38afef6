"""Putting a policy in force over time."""
