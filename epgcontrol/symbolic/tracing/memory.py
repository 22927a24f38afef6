"""Refuse code whose result depends on earlier calls, or on random numbers.

A solver calls the equations out of order, and throws trial steps away, so what such code returns
to it means nothing. Only outputs that are computed once for each time, in order, may have memory.

There are two checks. When a system is built, no function of it may read what another writes. While
a public function runs, untraced code is audited: now and then a call is repeated from the memory as
it first was, and must give the same result.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from epgcontrol.support.aliases import Array, NumpyCode
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.text import show
from epgcontrol.symbolic.tracing.snapshots import Entry, Snapshot

MEMORY_ADVICE = (
    "Keep memory in a state, as the manual's on/off lockdown does, and draw noise beforehand, "
    "to pass it as an input"
)
# One call in this many is repeated, unless the code is known to have memory.
_CALLS_BETWEEN_CHECKS = 7
# A check takes as long as the memory is large, so it waits one more call for this many entries.
_ENTRIES_PER_EXTRA_CALL = 500
# The user's code may hold a solver that starts from its last answer, and so repeats itself only to
# its own tolerance. So a repeated result may differ by this share of the largest value seen.
_REPEAT_TOLERANCE = 1e-6


@dataclass
class Footprint:
    """What the function called `name` can read, and what it was seen to write.

    `reachable` holds the `id` of each object that it can reach, and `identifiers` the names and
    strings in its code. `written` gives the name that messages use for each entry that it changed.
    """

    name: str
    reachable: set[int]
    identifiers: set[str]
    written: dict[Entry, str] = field(default_factory=dict)

    def only_reads(self, entry: Entry) -> bool:
        """Say whether the function may read an entry, and does not write it itself."""
        if entry.owner_id not in self.reachable or entry in self.written:
            return False
        return not isinstance(entry.key, str) or entry.key in self.identifiers


def refuse_shared_memory(footprints: Sequence[Footprint]) -> None:
    """Raise if one function leaves a value for another, since each alone looks innocent."""
    for writer in footprints:
        for entry, variable in writer.written.items():
            for reader in footprints:
                if reader.only_reads(entry):
                    raise NotApplicableError(
                        f"{writer.name} changes {variable!r}, and {reader.name} reads it. That is "
                        "memory between calls, which a solver makes out of order. "
                        f"{MEMORY_ADVICE}."
                    )


class _PublicCall(threading.local):
    """The audits of the public function that this thread is in."""

    # By the `id` of the code. It is None outside any public function.
    audits: "dict[int, _Audit] | None" = None
    # Whether code is being called once for each time, in order.
    is_in_order = False


_public_call = _PublicCall()


@contextmanager
def auditing() -> Iterator[None]:
    """Audit the numeric calls made inside, and then put back the memory of code that has any."""
    outer_audits = _public_call.audits
    outer_is_in_order = _public_call.is_in_order
    audits: dict[int, _Audit] = {}
    _public_call.audits = audits
    _public_call.is_in_order = False
    try:
        yield
    finally:
        _public_call.audits = outer_audits
        _public_call.is_in_order = outer_is_in_order
        for audit in reversed(audits.values()):
            if audit.is_stateful:
                audit.first_memory.restore(generators=False)


@contextmanager
def calls_in_order() -> Iterator[None]:
    """Let code that is first called inside have memory, since it is called in order of time."""
    _public_call.is_in_order = True
    try:
        yield
    finally:
        _public_call.is_in_order = False


def audited_call(name: str, code: NumpyCode, is_stateful: bool, call: Callable[[], Array]) -> Array:
    """Return `call()`, a call of `code`; raise if earlier calls have changed its result."""
    audits = _public_call.audits
    if audits is None:
        return call()
    if id(code) not in audits:
        audits[id(code)] = _Audit(
            name, Snapshot(code), is_stateful=is_stateful, is_exempt=_public_call.is_in_order
        )
    return audits[id(code)].run(call)


class _Audit:
    """The checks on one piece of code during one public function.

    `is_stateful` says that the code is known to have memory. `is_exempt` says that it may have
    memory, since it was first called in order of time.
    """

    def __init__(
        self, name: str, first_memory: Snapshot, is_stateful: bool, is_exempt: bool
    ) -> None:
        self.first_memory = first_memory
        self.is_stateful = is_stateful
        self._name = name
        self._is_exempt = is_exempt
        self._calls_until_check = 0
        self._largest_values = np.zeros(1)

    def run(self, call: Callable[[], Array]) -> Array:
        """Make the call, and check it if a check is due."""
        values = call()
        self._calls_until_check -= 1
        is_due = self._calls_until_check <= 0 or self.is_stateful or _public_call.is_in_order
        if is_due and not self._is_exempt:
            self._require_agreement(values, self._repeat_from_first_memory(call))
        return values

    def _repeat_from_first_memory(self, call: Callable[[], Array]) -> Array:
        """Make the call as if it were the first, and schedule the next check."""
        present = self.first_memory.read()
        entries = sum(item.size if isinstance(item, np.ndarray) else len(item) for item in present)
        self._calls_until_check = _CALLS_BETWEEN_CHECKS + entries // _ENTRIES_PER_EXTRA_CALL
        self.first_memory.restore()
        try:
            return call()
        finally:
            self.first_memory.restore(present)

    def _require_agreement(self, values: Array, repeated: Array) -> None:
        is_finite = np.isfinite(values) & np.isfinite(repeated)
        sizes = np.where(is_finite, np.abs(values), 0)
        self._largest_values = np.maximum(self._largest_values, sizes)
        differences = np.abs(values[is_finite] - repeated[is_finite])
        if (differences > _REPEAT_TOLERANCE * self._largest_values[is_finite]).any():
            self.is_stateful = True
            raise NotApplicableError(
                f"{self._name} gives {show(values)} and {show(repeated)} for the same arguments: "
                "it has memory or draws random numbers, and a solver calls it out of order. "
                f"{MEMORY_ADVICE}."
            )
