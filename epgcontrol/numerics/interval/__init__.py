"""Interval arithmetic, and the proof that an ellipsoid is invariant."""
