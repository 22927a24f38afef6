"""Errors, argument checks and printing."""
