"""Estimate a model's unknowns from data.

- `polls/` estimates the noise scale mu from the answers to polls.
- `fitting/` fits any system to measurements of its outputs, by maximum likelihood.
- `case_data/` reads and screens tables of reported cases.
- `case_fitting/` fits an epidemic to such a table, and builds on the two folders before it.
"""
