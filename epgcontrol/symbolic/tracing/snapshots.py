"""Everything that a user's function can reach and change, so that it can be put back.

The walk follows closures, globals, attributes and containers, but only by the names that the code
mentions. It stays out of installed libraries, except for python-control's own objects.
"""

import operator
import pickle
import random
import sys
import sysconfig
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import suppress
from functools import cache, lru_cache, partial
from io import IOBase
from site import USER_SITE
from types import CellType, CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from epgcontrol.support.aliases import NumpyCode

_INSTALLED = (*map(sysconfig.get_path, ("stdlib", "purelib", "platlib")), USER_SITE or "<none>")
_PLAIN = {float, int, bool, str, complex, bytes, type(None), np.float64}
_SPECIAL = {"__call__", "__getitem__", "__setitem__", "__getattr__", "__next__"}
_WRAPPED = ("__self__", "__func__", "__wrapped__", "func", "args", "keywords", "fget", "pyfunc")
_GLOBAL_GENERATORS = [getattr(module.random, "__self__") for module in (np.random, random)]  # noqa: B009

# What a place holds is the user's, and may be anything.
Read = Callable[[], Any]
Write = Callable[[Any], object]


class Place(NamedTuple):
    """Something that can change. `read` gives a dict, a list, an array, or a generator's bytes."""

    name: str
    identity: int
    read: Read
    write: Write
    is_generator: bool = False


class Snapshot:
    """The present state of what `code` can reach. Used as a context, it restores that on exit.

    `words` are the names and the strings in the code. `iterator` names an iterator that the code
    may draw from, which nothing can put back.
    """

    def __init__(self, code: NumpyCode) -> None:
        walk = _Walk(code)
        self.places, self.words = walk.places, walk.words
        self.iterator = walk.iterator if walk.words & {"next", "send"} else None
        self.saved = self.read()

    def read(self) -> list[Any]:
        return [place.read() for place in self.places]

    def changes(self, state: list[object] | None = None) -> Iterator[tuple[Place, object]]:
        """Yield each place that differs from `state`, by default the saved one, with its value."""
        for place, value in zip(self.places, self.saved if state is None else state, strict=True):
            if not _is_same(place.read(), value):
                yield place, value

    def restore(self, state: list[object] | None = None, generators: bool = True) -> None:
        for place, value in list(self.changes(state)):
            if generators or not place.is_generator:
                place.write(value)

    def written(self) -> dict[tuple[int, Hashable], str]:
        """The name of each entry that has changed, by the identity of its place and its key."""
        found: dict[tuple[int, Hashable], str] = {}
        for place, old in self.changes():
            keys: list[Hashable] = [None]
            if isinstance(old, dict):
                new = place.read()
                keys = [key for key in old | new if old.get(key, old) is not new.get(key, new)]
            for key in keys:
                found[place.identity, key] = place.name if key is None else f"{place.name}{key}"
        return found

    def __enter__(self) -> "Snapshot":
        return self

    def __exit__(self, *_: object) -> None:
        self.restore()


def _is_same(new: Any, old: Any) -> bool:
    """By identity, since a traced number cannot be compared."""
    if isinstance(new, np.ndarray):
        return new.tobytes() == old.tobytes()
    if isinstance(new, dict):
        return _is_same([*new, *new.values()], [*old, *old.values()])
    if isinstance(new, list):
        return len(new) == len(old) and all(map(operator.is_, new, old))
    return bool(new == old)


@cache
def _is_installed(module: str | None) -> bool:
    if (top := (module or "__main__").partition(".")[0]) == "__main__":
        return False
    file = getattr(sys.modules.get(top), "__file__", None) or ""
    return top in ("epgcontrol", *sys.builtin_module_names) or file.startswith(_INSTALLED)


def _is_open(kind: type | FunctionType) -> bool:
    """Whether the walk goes into the code of a class or a function."""
    module = kind.__module__
    return not _is_installed(module) or module.startswith("control.") or kind is SimpleNamespace


@lru_cache(maxsize=1024)
def _words_of(code: CodeType) -> set[str]:
    inner = (_words_of(item) for item in code.co_consts if isinstance(item, CodeType))
    return set(code.co_names).union((c for c in code.co_consts if isinstance(c, str)), *inner)


class _Walk:
    def __init__(self, code: NumpyCode) -> None:
        self.places: list[Place] = []
        self.words, self.iterator = set(_SPECIAL), ""
        self._seen: dict[int, object] = {}
        # Objects whose attributes are followed, as the code turns out to mention them.
        self._holders: list[tuple[str, object]] = []
        self._pending: list[tuple[str, object]] = [("its own state", code)]
        while self._pending:
            while self._pending:
                self._visit(*self._pending.pop())
            for name, holder in self._holders:
                attributes = _attributes(holder, self.words)
                self._follow({f"{name}.{key}": value for key, value in attributes.items()})
            if self.words & {"random", "rvs", "sample"}:
                self._follow({f"{type(item).__module__}": item for item in _GLOBAL_GENERATORS})
        for name, holder in self._holders:
            if isinstance(holder, type) and _is_installed(holder.__module__):
                continue  # Its methods were followed; its counters are not the user's.
            read = partial(_attributes, holder, self.words)
            write = partial(_set_attributes, holder, read)
            identity = id(vars(holder) if isinstance(holder, ModuleType) else holder)
            self.places.append(Place(f"{name}.", identity, read, write))

    def _follow(self, named: dict[str, object]) -> None:
        for name, item in named.items():
            if type(item) not in _PLAIN and id(item) not in self._seen:
                self._seen[id(item)] = item
                self._pending.append((name, item))

    def _add(
        self, name: str, item: object, read: Read, write: Write, generator: bool = False
    ) -> None:
        self.places.append(Place(name, id(item), read, write, generator))

    def _visit(self, name: str, item: Any) -> None:
        if isinstance(item, FunctionType):
            self._visit_function(item)
        elif isinstance(item, dict):
            self._add(f"{name}: ", item, lambda: dict(dict.items(item)), partial(_refill, item))
            self._follow({f"{name}[{key!r}]": value for key, value in dict.items(item)})
        elif isinstance(item, list | set | deque | tuple):
            if not isinstance(item, tuple):
                self._add(name, item, partial(list, item), partial(_refill, item))
            if not _PLAIN.issuperset(map(type, item)):
                self._follow({f"{name}[{index}]": value for index, value in enumerate(item)})
        elif isinstance(item, np.ndarray):
            if item.flags.writeable:
                self._add(name, item, item.copy, partial(np.copyto, item))
        elif isinstance(item, np.random.Generator | np.random.RandomState | random.Random):
            if not isinstance(item, random.SystemRandom):
                self._add(name, item, *_generator_access(item), generator=True)
        elif isinstance(item, ModuleType):
            self._holders += [] if _is_installed(item.__name__) else [(name, item)]
        elif isinstance(item, type):
            self._holders += [(base.__name__, base) for base in item.__mro__ if _is_open(base)]
        elif _is_open(type(item)):
            self._holders.append((type(item).__name__ if " " in name else name, item))
            self._follow({name: type(item)})
        elif isinstance(item, Iterator) and not isinstance(item, IOBase):
            self.iterator = name
        elif hasattr(type(item), "random_state"):  # A SciPy distribution.
            self._follow({name: item.random_state})
        elif type(item).__module__.partition(".")[0] in ("builtins", "functools", "numpy"):
            for attribute in _WRAPPED:
                self._follow({name: getattr(item, attribute, None)})

    def _visit_function(self, code: FunctionType) -> None:
        cells = dict(zip(code.__code__.co_freevars, code.__closure__ or (), strict=True))
        for name, cell in cells.items():
            with suppress(ValueError):  # The variable has no value yet.
                self._follow({name: cell.cell_contents})
                self._add(name, cell, partial(_contents, cell), partial(_set_contents, cell))
        self._follow({"a default argument": code.__defaults__, "a default": code.__kwdefaults__})
        if not _is_open(code):
            return
        self.words |= (words := _words_of(code.__code__))
        if not _is_installed(code.__module__):
            self._holders.append((code.__name__, code))
            read = partial(_entries, code.__globals__, words)
            self._add("", code.__globals__, read, partial(_set_entries, code.__globals__, read))
            self._follow(read())


def _contents(cell: CellType) -> list[object]:
    return [cell.cell_contents]


def _set_contents(cell: CellType, contents: list[object]) -> None:
    (cell.cell_contents,) = contents


def _refill(container: Any, contents: Any) -> None:
    container.clear()
    (container.extend if isinstance(container, list | deque) else container.update)(contents)


def _entries(namespace: Mapping[str, object], words: set[str]) -> dict[str, object]:
    return {word: value for word, value in list(namespace.items()) if word in words}


def _set_entries(namespace: dict[str, object], read: Read, entries: dict[str, object]) -> None:
    for word in read().keys() - entries.keys():
        del namespace[word]
    namespace.update(entries)


def _attributes(holder: object, words: set[str]) -> dict[str, object]:
    found = _entries(getattr(holder, "__dict__", {}), words)
    for word in words.intersection(getattr(type(holder), "__slots__", ())):
        found |= {word: getattr(holder, word)} if hasattr(holder, word) else {}
    return found


def _set_attributes(holder: object, read: Read, attributes: dict[str, object]) -> None:
    base: Any = type if isinstance(holder, type) else object
    present = read()
    for word in present.keys() - attributes.keys():
        base.__delattr__(holder, word)
    for word, value in attributes.items():
        if present.get(word, present) is not value:
            base.__setattr__(holder, word, value)


def _generator_access(
    generator: np.random.Generator | np.random.RandomState | random.Random,
) -> tuple[Read, Write]:
    get: Read
    put: Write
    if isinstance(generator, np.random.Generator):
        bits = generator.bit_generator
        get, put = partial(getattr, bits, "state"), partial(setattr, bits, "state")
    elif isinstance(generator, np.random.RandomState):
        get, put = partial(generator.get_state, legacy=False), generator.set_state
    else:
        get, put = generator.getstate, generator.setstate
    return lambda: pickle.dumps(get()), lambda packed: put(pickle.loads(packed))
