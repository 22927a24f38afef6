"""Fit an epidemic's transmission rates and its state to reported cases.

- `case_fit.py` has `fit_cases` and its result.
- `outbreak.py` is the block that is fitted: an epidemic with one transmission rate in each period.
- `first_state.py` says which part of the first state is known, and which is estimated.
- `likelihood.py` builds the likelihood of the counts, with first guesses for the unknowns.
"""
