"""Bounds on the peak and the spend that hold for all time."""
