"""Find every place that a user's function can reach and change.

The walk follows closures, globals, attributes and containers. It follows a global or an attribute
only if its name is among the *identifiers* of the code met so far: the names and strings in it.
It stays out of installed libraries, except for python-control's own objects.
"""

import random
import sys
import sysconfig
from collections import deque
from collections.abc import Iterator
from functools import cache, lru_cache
from io import IOBase
from site import USER_SITE
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from epgcontrol.support.aliases import NumpyCode
from epgcontrol.symbolic.tracing.places import (
    Place,
    RandomGenerator,
    array_place,
    attributes_named,
    attributes_place,
    cell_place,
    collection_place,
    dict_place,
    generator_place,
    globals_place,
)

_LIBRARY_FOLDERS = (
    sysconfig.get_path("stdlib"),
    sysconfig.get_path("purelib"),
    sysconfig.get_path("platlib"),
    USER_SITE or "<none>",
)
_IMMUTABLE_TYPES = {float, int, bool, str, complex, bytes, type(None), np.float64}
# Code calls these methods without naming them.
_IMPLICIT_IDENTIFIERS = {"__call__", "__getitem__", "__setitem__", "__getattr__", "__next__"}
# Code with one of these identifiers may draw from a global generator, which it does not name.
_RANDOM_IDENTIFIERS = {"random", "rvs", "sample"}
_GLOBAL_GENERATORS = [getattr(module.random, "__self__") for module in (np.random, random)]  # noqa: B009
# Bound methods, partials, properties and np.vectorize keep what they wrap under these names.
_WRAPPER_PACKAGES = ("builtins", "functools", "numpy")
_WRAPPED_ATTRIBUTES = (
    *("__self__", "__func__", "__wrapped__"),
    *("func", "args", "keywords", "fget", "pyfunc"),
)


class Reach:
    """The `places` that `code` can reach, and the `identifiers` of all the code among them.

    `iterator` is the name of an iterator that it can reach, or empty if there is none.
    """

    def __init__(self, code: NumpyCode) -> None:
        self.places: list[Place] = []
        self.identifiers = set(_IMPLICIT_IDENTIFIERS)
        self.iterator = ""
        # The objects are kept alive, so that no new object reuses the `id` of one.
        self._seen: dict[int, object] = {}
        self._pending: list[tuple[str, object]] = [("its own state", code)]
        # Objects whose attributes are followed, as the code turns out to mention them.
        self._attribute_owners: list[tuple[str, object]] = []
        while self._pending:
            while self._pending:
                self._visit(*self._pending.pop())
            self._follow_identifiers()
        for name, owner in self._attribute_owners:
            # The methods of a library's class were followed, but its counters are not the user's.
            if not (isinstance(owner, type) and _is_library(owner.__module__)):
                self.places.append(attributes_place(name, owner, self.identifiers))

    def _follow(self, name: str, item: object) -> None:
        """Put an object on the list to be visited, unless it cannot change or has been seen."""
        if type(item) not in _IMMUTABLE_TYPES and id(item) not in self._seen:
            self._seen[id(item)] = item
            self._pending.append((name, item))

    def _follow_identifiers(self) -> None:
        """Follow the attributes, and the global generators, that the identifiers so far lead to."""
        for name, owner in self._attribute_owners:
            for attribute, value in attributes_named(owner, self.identifiers).items():
                self._follow(f"{name}.{attribute}", value)
        if self.identifiers & _RANDOM_IDENTIFIERS:
            for generator in _GLOBAL_GENERATORS:
                self._follow(type(generator).__module__, generator)

    def _visit(self, name: str, item: object) -> None:
        """Add an object's own places, and follow what it refers to."""
        if isinstance(item, FunctionType):
            self._visit_function(item)
        elif isinstance(item, dict):
            self.places.append(dict_place(name, item))
            for key, value in dict.items(item):
                self._follow(f"{name}[{key!r}]", value)
        elif isinstance(item, list | set | deque | tuple):
            self._visit_collection(name, item)
        elif isinstance(item, np.ndarray):
            if item.flags.writeable:
                self.places.append(array_place(name, item))
        elif isinstance(item, RandomGenerator):
            if not isinstance(item, random.SystemRandom):  # That one has no state to read.
                self.places.append(generator_place(name, item))
        elif isinstance(item, ModuleType):
            if not _is_library(item.__name__):
                self._attribute_owners.append((name, item))
        elif isinstance(item, type):
            bases = [base for base in item.__mro__ if _is_walked_into(base)]
            self._attribute_owners += [(base.__name__, base) for base in bases]
        else:
            self._visit_instance(name, item)

    def _visit_function(self, function: FunctionType) -> None:
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        for name, cell in cells:
            try:
                value = cell.cell_contents
            except ValueError:  # The variable has no value yet.
                continue
            self._follow(name, value)
            self.places.append(cell_place(name, cell))
        self._follow("a default argument", function.__defaults__)
        self._follow("a default", function.__kwdefaults__)
        if not _is_walked_into(function):
            return
        identifiers = _identifiers_of(function.__code__)
        self.identifiers |= identifiers
        if not _is_library(function.__module__):
            self._attribute_owners.append((function.__name__, function))
            global_variables = globals_place(function.__globals__, identifiers)
            self.places.append(global_variables)
            for name, value in global_variables.read().items():
                self._follow(name, value)

    def _visit_collection(
        self, name: str, collection: list[Any] | set[Any] | deque[Any] | tuple[Any, ...]
    ) -> None:
        if not isinstance(collection, tuple):
            self.places.append(collection_place(name, collection))
        # A long list of numbers is passed over without making a name for each.
        if not _IMMUTABLE_TYPES.issuperset(map(type, collection)):
            for index, item in enumerate(collection):
                self._follow(f"{name}[{index}]", item)

    def _visit_instance(self, name: str, item: Any) -> None:
        kind = type(item)
        if _is_walked_into(kind):
            is_description = " " in name  # Such as "its own state", which is no variable's name.
            self._attribute_owners.append((kind.__name__ if is_description else name, item))
            self._follow(name, kind)
        elif isinstance(item, Iterator) and not isinstance(item, IOBase):
            self.iterator = name
        elif hasattr(kind, "random_state"):  # A SciPy distribution.
            self._follow(name, item.random_state)
        elif kind.__module__.partition(".")[0] in _WRAPPER_PACKAGES:
            for attribute in _WRAPPED_ATTRIBUTES:
                self._follow(name, getattr(item, attribute, None))


@cache
def _is_library(module_name: str | None) -> bool:
    """Say whether a module is built in, installed, or part of this package."""
    package = (module_name or "__main__").partition(".")[0]
    if package == "__main__":
        return False
    if package == "epgcontrol" or package in sys.builtin_module_names:
        return True
    path = getattr(sys.modules.get(package), "__file__", None) or ""
    return path.startswith(_LIBRARY_FOLDERS)


def _is_walked_into(definition: type | FunctionType) -> bool:
    """Say whether the walk goes into the code of a class or a function."""
    module_name = definition.__module__
    if not _is_library(module_name):
        return True
    return module_name.startswith("control.") or definition is SimpleNamespace


@lru_cache(maxsize=1024)
def _identifiers_of(code: CodeType) -> frozenset[str]:
    """Return the names and the strings in some code, and in the functions defined inside it."""
    identifiers = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, str):
            identifiers.add(constant)
        elif isinstance(constant, CodeType):
            identifiers |= _identifiers_of(constant)
    return frozenset(identifiers)
