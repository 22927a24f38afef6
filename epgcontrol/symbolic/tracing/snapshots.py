"""Save everything that a user's function can change, so that it can be compared and put back."""

from collections.abc import Hashable
from typing import NamedTuple

from epgcontrol.support.aliases import NumpyCode
from epgcontrol.symbolic.tracing.places import Contents, Place, are_same, changed_keys
from epgcontrol.symbolic.tracing.reachability import Reach

# The contents of each of a snapshot's places, at one moment.
MemoryState = list[Contents]


class Entry(NamedTuple):
    """One `key` of the place with this `owner_id`, or the whole place if the key is None."""

    owner_id: int
    key: Hashable


class Snapshot:
    """The present state of what `code` can reach. Used as a context, it restores that on exit.

    `identifiers` are the names and the strings in the code. `iterator` names an iterator that the
    code may draw from, which nothing can put back; it is empty if there is none.
    """

    def __init__(self, code: NumpyCode) -> None:
        reach = Reach(code)
        self.places = reach.places
        self.identifiers = reach.identifiers
        self.iterator = reach.iterator if reach.identifiers & {"next", "send"} else ""
        self._saved = self.read()

    def read(self) -> MemoryState:
        """Return the state as it is now, which `changes` and `restore` can take later."""
        return [place.read() for place in self.places]

    def changes(self, state: MemoryState | None = None) -> list[tuple[Place, Contents]]:
        """List the places that differ from `state`, each with its contents in that state.

        The default is the state at which the snapshot was taken.
        """
        earlier = zip(self.places, self._saved if state is None else state, strict=True)
        return [(place, old) for place, old in earlier if not are_same(place.read(), old)]

    def restore(self, state: MemoryState | None = None, generators: bool = True) -> None:
        """Undo the `changes` since `state`; those of random generators only if `generators`."""
        for place, old in self.changes(state):
            if generators or not place.is_generator:
                place.write(old)

    def written(self) -> dict[Entry, str]:
        """Return each entry that has changed since the snapshot, with its name for messages."""
        names = {}
        for place, old in self.changes():
            keys = changed_keys(place.read(), old) if isinstance(old, dict) else [None]
            for key in keys:
                name = place.name if key is None else f"{place.name}{key}"
                names[Entry(place.owner_id, key)] = name
        return names

    def __enter__(self) -> "Snapshot":
        return self

    def __exit__(self, *_: object) -> None:
        self.restore()
