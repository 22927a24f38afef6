"""Finding a storage function for an epidemic that has none of its own.

`search.py` holds `find_storage`. It tries each of the `forms.py` in turn, and `linear_program.py`
fits a form's coefficients against the counterexamples that `adversary.py` finds.
`result.py` holds the `Storage` that comes of it.
"""
