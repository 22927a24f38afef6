"""The largest value of a signal on a level set of a storage function.

`supremum` is the entry. It asks `unbounded_spend` whether there is a largest value at all, and
`global_search` for it. That search uses `differential_evolution`, and then `barrier_method`.
"""
