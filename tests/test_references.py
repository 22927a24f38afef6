"""The stored references are what SciPy gives, and a long expected figure says what it is."""

import ast
import re
import sys

import pytest
from numpy.testing import assert_allclose

from tests.processes import ROOT
from tests.references import stored
from tests.references.catalogue import RECIPES

# An optimiser places a flat optimum far less well than it finds the optimum's value.
AT_A_FLAT_OPTIMUM = {
    "AGE_GROUP_DESIGN",
    "BOARDING_SCHOOL",
    "FIRST_WAVE",
    "FIRST_WAVE_IN_ITALY",
    "FOUR_STRATEGY_DESIGNS",
    "LOCKDOWN",
    "VACCINATION_DESIGN",
}
MARKERS = {"from_paper", "pinned"}
# A number with this many digits counts as an expected figure: within an assertion, or anywhere.
DIGITS_IN_AN_ASSERTION = 4
DIGITS_ANYWHERE = 9
# Example 2's cost of care is an input, which some assertions type in.
INPUTS = {0.2038}


def assert_same(computed, expected, rtol):
    if isinstance(expected, dict):
        assert computed.keys() == expected.keys()
        for key in expected:
            assert_same(computed[key], expected[key], rtol)
    else:
        assert_allclose(computed, expected, rtol=rtol, atol=1e-15)


@pytest.mark.slow
@pytest.mark.parametrize("name", RECIPES)
def test_a_stored_value_is_what_its_function_gives(name):
    rtol = 1e-5 if name in AT_A_FLAT_OPTIMUM else 1e-7
    assert_same(RECIPES[name](), getattr(stored, name), rtol)


def test_every_stored_value_has_a_function():
    assert {name for name in vars(stored) if name.isupper()} == set(RECIPES)


def test_the_references_import_only_numpy_scipy_and_each_other():
    sources = "\n".join(path.read_text("utf-8") for path in ROOT.glob("tests/references/*.py"))
    imported = re.findall(r"^\s*(?:from|import) ([\w.]+)", sources, re.MULTILINE)
    outside = {name.split(".")[0] for name in imported if not name.startswith("tests.references")}
    assert outside - sys.stdlib_module_names == {"numpy", "scipy"}


def significant_digits(number):
    mantissa = f"{number:.14e}".split("e")[0]
    return len(mantissa.replace(".", "").rstrip("0"))


def unmarked_figures(node, digits=DIGITS_ANYWHERE):
    """Yield the long decimal numbers under this node of a syntax tree that are in no marker."""
    called = getattr(node.func, "id", "") if isinstance(node, ast.Call) else ""
    if called in MARKERS:
        return
    if isinstance(node, ast.Assert) or called.startswith("assert_"):
        digits = DIGITS_IN_AN_ASSERTION
    if isinstance(node, ast.Constant) and isinstance(node.value, float):
        is_a_margin = 0.99 < node.value < 1.01  # As in `bound < 1.002 * peak`.
        if significant_digits(node.value) >= digits and not is_a_margin:
            yield node.value
    for child in ast.iter_child_nodes(node):
        yield from unmarked_figures(child, digits)


def test_a_long_expected_figure_is_stored_or_marked():
    for path in ROOT.glob("tests/**/test_*.py"):
        figures = set(unmarked_figures(ast.parse(path.read_text("utf-8"))))
        assert not figures - INPUTS, f"{path.name}: see tests/references/__init__.py"


def test_the_search_for_unmarked_figures_finds_them():
    source = "a = 0.123456789\nb = 0.1234\nassert pinned(1.234) < 1.002 * b < 2.345"
    assert str(list(unmarked_figures(ast.parse(source)))) == "[0.123456789, 2.345]"
