"""Keep code that remembers, or draws random numbers, from being taken for a function.

A solver calls the equations out of order, and throws trial steps away, so what such code returns
to it means nothing. Only outputs that are computed once for each time, in order, may have memory.
"""

import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from epgcontrol.support.aliases import Array, NumpyCode
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.text import show
from epgcontrol.symbolic.tracing.snapshots import Snapshot

ADVICE = (
    "Keep memory in a state, as the manual's on/off lockdown does, and draw noise beforehand, "
    "to pass it as an input"
)
# One call in this many is made twice, unless the code is known to remember.
_SPACING = 7


@dataclass
class Footprint:
    """What a function can reach, by identity and by name, and what it was seen to write."""

    name: str
    reached: set[int]
    words: set[str]
    written: dict[tuple[int, Hashable], str] = field(default_factory=dict)

    def reads(self, identity: int, key: Hashable) -> bool:
        mentioned = key in self.words or not isinstance(key, str)
        return identity in self.reached and mentioned and (identity, key) not in self.written


def refuse_shared_memory(footprints: Sequence[Footprint]) -> None:
    """Raise if one function leaves a value for another, since each alone looks innocent."""
    for writer in footprints:
        for entry, variable in writer.written.items():
            for reader in footprints:
                if reader.reads(*entry):
                    raise NotApplicableError(
                        f"{writer.name} changes {variable!r}, and {reader.name} reads it. That is "
                        f"memory between calls, which a solver makes out of order. {ADVICE}."
                    )


class _Run(threading.local):
    """The audits of the public call that this thread is in."""

    audits: "dict[object, _Audit] | None" = None
    in_order = False


_run = _Run()


@contextmanager
def auditing() -> Iterator[None]:
    """Audit the numeric calls made inside, and then put back the memory that mattered."""
    audits: dict[object, _Audit] = {}
    outer, _run.audits, _run.in_order = (_run.audits, _run.in_order), audits, False
    try:
        yield
    finally:
        _run.audits, _run.in_order = outer
        for audit in reversed(audits.values()):
            if audit.remembers:
                audit.memory.restore(generators=False)


@contextmanager
def calls_in_order() -> Iterator[None]:
    """Let code that is first called inside have memory."""
    _run.in_order = True
    try:
        yield
    finally:
        _run.in_order = False


def audited(name: str, code: NumpyCode, remembers: bool, call: Callable[[], Array]) -> Array:
    """Return `call()`, a call of `code`; raise if earlier calls have changed its result."""
    if _run.audits is None:
        return call()
    if id(code) not in _run.audits:
        _run.audits[id(code)] = _Audit(name, Snapshot(code), remembers, _run.in_order)
    return _run.audits[id(code)].check(call)


class _Audit:
    def __init__(self, name: str, memory: Snapshot, remembers: bool, exempt: bool) -> None:
        self.name, self.memory, self.remembers, self._exempt = name, memory, remembers, exempt
        self._unchecked, self._largest = 0, np.zeros(1)

    def check(self, call: Callable[[], Array]) -> Array:
        """Make the call, and now and then once more from the memory that the first call had."""
        values, self._unchecked = call(), self._unchecked - 1
        if self._exempt or (self._unchecked > 0 and not (self.remembers or _run.in_order)):
            return values
        present = self.memory.read()
        # Looking takes as long as the memory is large, so a large one is looked at less often.
        self._unchecked = (
            _SPACING + sum(v.size if isinstance(v, np.ndarray) else len(v) for v in present) // 500
        )
        self.memory.restore()
        try:
            afresh = call()
        finally:
            self.memory.restore(present)
        # A solve that starts from its last answer agrees to its own tolerance only.
        finite = np.isfinite(values) & np.isfinite(afresh)
        self._largest = np.maximum(self._largest, np.where(finite, np.abs(values), 0))
        if (np.abs(values[finite] - afresh[finite]) > 1e-6 * self._largest[finite]).any():
            self.remembers = True
            raise NotApplicableError(
                f"{self.name} gives {show(values)} and {show(afresh)} for the same arguments: it "
                f"has memory or draws random numbers, and a solver calls it out of order. {ADVICE}."
            )
        return values
