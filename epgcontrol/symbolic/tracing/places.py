"""The kinds of place in which a user's code can keep a value, and how to read and write each."""

import operator
import pickle
import random
from collections import deque
from collections.abc import Callable, Mapping, Set
from functools import partial
from types import CellType, ModuleType
from typing import Any, NamedTuple, TypeAlias

import numpy as np

# A shallow copy of what a place holds: a dict, a list, an array, or a generator's state as bytes.
Contents: TypeAlias = Any
RandomGenerator: TypeAlias = np.random.Generator | np.random.RandomState | random.Random

_MISSING = object()


class Place(NamedTuple):
    """Something that can change. `write` puts back contents that `read` gave earlier.

    `name` is for messages; if the contents are a dict, an entry's name is this followed by its key.
    `owner_id` is the `id` of the object that holds the contents.
    """

    name: str
    owner_id: int
    read: Callable[[], Contents]
    write: Callable[[Contents], object]
    is_generator: bool = False


def are_same(new: Contents, old: Contents) -> bool:
    """Compare two contents of a place. Items go by identity, as a symbol cannot be compared."""
    if isinstance(new, np.ndarray):
        return new.tobytes() == old.tobytes()
    if isinstance(new, dict):
        return are_same([*new, *new.values()], [*old, *old.values()])
    if isinstance(new, list):
        return len(new) == len(old) and all(map(operator.is_, new, old))
    return bool(new == old)


def changed_keys(new: dict[Any, object], old: dict[Any, object]) -> list[Any]:
    """Return the keys that were added, removed, or given another object."""
    return [key for key in old | new if old.get(key, _MISSING) is not new.get(key, _MISSING)]


def dict_place(name: str, mapping: dict[Any, object]) -> Place:
    def read() -> Contents:
        return dict(dict.items(mapping))  # A subclass's own `items` may have side effects.

    return Place(f"{name}: ", id(mapping), read, partial(_refill, mapping))


def collection_place(name: str, collection: list[object] | set[object] | deque[object]) -> Place:
    return Place(name, id(collection), partial(list, collection), partial(_refill, collection))


def _refill(container: Any, contents: Contents) -> None:
    container.clear()
    if isinstance(container, list | deque):
        container.extend(contents)
    else:
        container.update(contents)


def array_place(name: str, array: np.ndarray) -> Place:
    return Place(name, id(array), array.copy, partial(np.copyto, array))


def cell_place(name: str, cell: CellType) -> Place:
    """Return the place of one variable of a closure."""

    def read() -> Contents:
        return [cell.cell_contents]

    def write(contents: Contents) -> None:
        (cell.cell_contents,) = contents

    return Place(name, id(cell), read, write)


def globals_place(namespace: dict[str, object], identifiers: Set[str]) -> Place:
    """Return the place of those global variables whose names are among the `identifiers`."""
    read = partial(_entries_named, namespace, identifiers)

    def write(contents: Contents) -> None:
        for added in read().keys() - contents.keys():
            del namespace[added]
        namespace.update(contents)

    return Place("", id(namespace), read, write)


def _entries_named(namespace: Mapping[str, object], identifiers: Set[str]) -> dict[str, object]:
    # The entries are listed first, since another thread may add one meanwhile.
    return {name: value for name, value in list(namespace.items()) if name in identifiers}


def attributes_named(owner: object, identifiers: set[str]) -> dict[str, object]:
    """Return an object's own attributes and slots whose names are among the `identifiers`."""
    attributes = _entries_named(getattr(owner, "__dict__", {}), identifiers)
    for slot in identifiers.intersection(getattr(type(owner), "__slots__", ())):
        if hasattr(owner, slot):
            attributes[slot] = getattr(owner, slot)
    return attributes


def attributes_place(name: str, owner: object, identifiers: set[str]) -> Place:
    """Return the place of the attributes of an object, class or module in `identifiers`."""
    read = partial(attributes_named, owner, identifiers)

    def write(contents: Contents) -> None:
        # The base's methods get past any that the user's class defines, as a frozen one does.
        base: Any = type if isinstance(owner, type) else object
        present = read()
        for added in present.keys() - contents.keys():
            base.__delattr__(owner, added)
        for attribute, value in contents.items():
            if present.get(attribute, _MISSING) is not value:
                base.__setattr__(owner, attribute, value)

    # A module's attributes are the same place as its functions' global variables.
    owner_id = id(vars(owner)) if isinstance(owner, ModuleType) else id(owner)
    return Place(f"{name}.", owner_id, read, write)


def generator_place(name: str, generator: RandomGenerator) -> Place:
    """Return the place of a random generator's state, which is pickled so that it compares."""
    get_state: Callable[[], object]
    set_state: Callable[[Any], object]
    if isinstance(generator, np.random.Generator):
        get_state = partial(getattr, generator.bit_generator, "state")
        set_state = partial(setattr, generator.bit_generator, "state")
    elif isinstance(generator, np.random.RandomState):
        get_state = partial(generator.get_state, legacy=False)
        set_state = generator.set_state
    else:
        get_state = generator.getstate
        set_state = generator.setstate
    return Place(
        name,
        id(generator),
        read=lambda: pickle.dumps(get_state()),
        write=lambda contents: set_state(pickle.loads(contents)),
        is_generator=True,
    )
