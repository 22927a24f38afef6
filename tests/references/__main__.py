"""Compute every reference, and print the text of stored.py."""

import inspect
import textwrap

from tests.references.catalogue import RECIPES

HEADER = '''"""Reference values, from plain SciPy.

Each is made by the function of this folder that has its name in lower case. To renew this file:

    python -m tests.references | ruff format - > tests/references/stored.py
"""'''
DIGITS = 10


def rounded(value):
    """Return a number, or a dict or a sequence of them, as plain Python with DIGITS digits."""
    if isinstance(value, dict):
        return {key: rounded(entry) for key, entry in value.items()}
    if isinstance(value, complex):
        return complex(rounded(value.real), rounded(value.imag))
    if isinstance(value, float | int):
        return float(f"{value:.{DIGITS}g}")
    return [rounded(entry) for entry in value]


print(HEADER)
for name, recipe in RECIPES.items():
    print()
    print(textwrap.indent(inspect.getdoc(recipe), "# "))
    print(f"{name} = {rounded(recipe())!r}")
