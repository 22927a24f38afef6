"""Many runs of one model in machine code, with the optional ``numba`` extra."""
