"""Integrating a model's differential equations, and their sensitivities.

Start at `trajectories`, which runs a whole simulation. It cuts the run into pieces for the
`Integrator` of `integration`, which hands each piece to `lsoda` or to `scipy_ivp`.
"""
