"""The bridge between python-control and CasADi. It knows nothing of epidemics."""
