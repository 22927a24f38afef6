"""Many runs of one model in machine code, with the optional ``numba`` extra.

Start at `native`. It has `machine_code` compile one step of `dormand_prince` for the model, and the
driver in `stepping` repeat that step. Only `native` can be imported without numba.
"""
