"""Choosing the long-run target, and the reward that holds it, for a budget.

`optimal` is the way in, and `formulation` states the nonlinear program. A game whose strategies are
ordered by their transmission rates gets its start from `ordered`, and any other from `multistart`.
`safe` chooses a target when the scale of the noise is uncertain.
"""
