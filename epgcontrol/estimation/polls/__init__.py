"""Estimate the noise scale mu of a choice function from polls.

A poll shows its respondents a payoff for each strategy, and asks which one they would take.

- `answers.py` checks the payoffs and the answers, and puts them in arrays.
- `likelihood.py` gives the likelihood of mu.
- `intervals.py` has three kinds of confidence interval.
- `goodness_of_fit.py` tests whether any mu explains the answers.
- `noise_scale.py` has `estimate_mu`, which joins those.
- `design.py` has `plan_poll`, which says what to show and how many to ask.
"""
