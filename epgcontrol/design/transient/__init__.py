"""Choosing how a loop gets to its target: its gains, its limits on q, and its start.

`first_gains` and `tuning` choose gains, `guarantees` and `q_limits` work back from a wanted bound,
`revision` starts a new design, and `optimal_control` finds the best transient to compare them with.
"""
