"""Mechanisms: the planner's laws, from what it observes to the rewards it pays."""
