"""The rules of docs/contributing.md that import-linter cannot hold."""

import ast
import inspect

import pytest

import epgcontrol as epg
from epgcontrol.choice.base import ChoiceContract
from epgcontrol.epidemics.base import EpidemicContract
from epgcontrol.games.base import GameContract
from epgcontrol.learning.base import RuleContract
from epgcontrol.learning.noiseless import NoiselessRule
from epgcontrol.mechanisms.base import MechanismContract
from tests.processes import ROOT

PACKAGE = ROOT / "epgcontrol"
SOURCES = {
    path.relative_to(PACKAGE).as_posix(): path.read_text("utf-8") for path in PACKAGE.rglob("*.py")
}
CONTRACTS = (ChoiceContract, EpidemicContract, GameContract, RuleContract, MechanismContract)
# Those of libraries, which only the bridge may touch.
HOOKS = {"_rhs", "_out", "_update_params", "_current_params", "_implementation"}
# These are public, despite their underscores.
OF_NAMED_TUPLES = {"_replace", "_asdict", "_fields", "_make"}


def foreign_privates(source):
    """The underscore names that a module reads or imports, and does not define."""
    defined, used = set(), set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.FunctionDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            (defined if isinstance(node.ctx, ast.Store) else used).add(node.attr)
        elif isinstance(node, ast.ImportFrom):
            used.update(alias.name for alias in node.names)
    foreign = used - defined - OF_NAMED_TUPLES
    return {name for name in foreign if name.startswith("_") and not name.endswith("__")}


def parts_asked_for(source):
    """The classes of parts that a module passes to isinstance, or compares a type with."""
    parts = {
        n for n in epg.__all__ if inspect.isclass(k := getattr(epg, n)) and issubclass(k, CONTRACTS)
    }
    tests = (
        node
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Compare)
        or (isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance")
    )
    return {getattr(node, "id", None) for test in tests for node in ast.walk(test)} & parts


def test_the_top_of_the_package_holds_folders_only():
    assert [name for name in SOURCES if "/" not in name] == ["__init__.py"]


def test_an_underscore_means_private_to_its_module():
    found = {
        name: foreign_privates(text) - (HOOKS if "symbolic/" in name else set())
        for name, text in SOURCES.items()
    }
    assert not {name: names for name, names in found.items() if names}
    assert foreign_privates("from a import _b\nself._own = game._cost + self._own") == {
        "_b",
        "_cost",
    }


def test_no_analysis_asks_what_type_a_part_is():
    found = {
        name: parts_asked_for(text)
        for name, text in SOURCES.items()
        if name.startswith(("analysis", "policies", "rollouts", "studies", "estimation", "design"))
    }
    # This one argument may be of either of two kinds.
    assert {name: names for name, names in found.items() if names} == {
        "design/targets/optimal.py": {"LearningRule"}
    }
    assert parts_asked_for("isinstance(a, PBR | int) or type(b) is Smith") == {"PBR", "Smith"}


@pytest.mark.parametrize("contract", CONTRACTS)
def test_every_method_of_a_contract_is_documented(contract):
    assert inspect.isabstract(contract)
    methods = [name for name, item in vars(contract).items() if callable(item) and name[0] != "_"]
    assert all(inspect.getdoc(getattr(contract, name)) for name in methods)


@pytest.mark.parametrize("name", epg.__all__)
def test_help_shows_a_readable_signature(name):
    item = getattr(epg, name)
    members = [item, *(getattr(item, method, None) for method in ("plot", "storage", "split"))]
    for member in members:
        if inspect.isclass(member) and issubclass(member, BaseException):
            member = member.__init__
        if callable(member):
            text = str(inspect.signature(member))
            assert not any(noise in text for noise in ("numpy.", "typing.", "collections.")), text


def test_only_parts_with_a_proof_claim_one():
    """A new part must not inherit the claim, or its bounds would say "theorem"."""
    classes = [getattr(epg, name) for name in epg.__all__]
    parts = [item for item in classes if inspect.isclass(item) and issubclass(item, CONTRACTS)]
    claiming = {part.__name__ for part in parts if getattr(part, "is_proven", False)}
    assert claiming == {"SIS", "SIRS", "SEIR", "Smith", "BNN", "Logit", "IIDNoise", "Probit"}
    assert not NoiselessRule.is_proven
