"""Fit the parameters and the start of any system to measurements, by maximum likelihood.

Start at `system_fit.py`, which has `fit`. The other modules are, in the order of their use:

- `measurements.py` reads the data, and `start.py` the first state.
- `unknowns.py` lays out what is estimated as one vector, in the coordinates of the search.
- `predictions.py` simulates the measured outputs, with their derivatives by the unknowns.
- `noises.py` has the distributions of a measurement about its prediction.
- `likelihood.py` joins those, and finds the maximum nearest to one start.
- `multistart.py` searches from several starts, and tells their maxima apart.
- `curvature.py` and `profile.py` give the covariance and the intervals around a maximum.
- `misfit.py` tests whether the model suits the data at all.
- `estimates.py` and `findings.py` put all that in the user's names and units.
"""
