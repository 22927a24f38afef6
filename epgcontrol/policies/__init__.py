"""Discrete-time policies that choose the rewards from data: the predictive policy."""
