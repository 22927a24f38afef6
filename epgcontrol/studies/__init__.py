"""Studies that take many runs of a loop: sweeps, comparisons, worst cases, finite populations."""
