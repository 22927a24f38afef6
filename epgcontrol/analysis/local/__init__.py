"""Equilibria, and what holds near them."""
