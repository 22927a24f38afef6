"""Searching for a mechanism's parameters that keep the transient within limits.

`tune` poses a `problem` over a `search_space`. The `search` scores many simulations, and
`verification` holds the best of them to bounds that are valid for all time.
"""
