"""Simulations of a loop whose design is revised along the way, by schedule or after polls."""
