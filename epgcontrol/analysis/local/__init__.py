"""Equilibria, and what the linearization tells about a loop or a block near one point."""
