"""Text for messages and tables, in a form that any console can print.

On Windows, redirected output has no Greek letters, so the package's symbols have ASCII spellings.
"""

import sys
from collections.abc import Mapping, Sequence

import numpy as np

# A longer list is shown as its first and last entries, with dots between them.
_MOST_ENTRIES_SHOWN = 8
_FIRST_ENTRIES_SHOWN = 4
_LAST_ENTRIES_SHOWN = 2
# An object whose repr is longer than this is shown as the name of its type.
_LONGEST_REPR = 120

_SPELLINGS = str.maketrans(
    {
        "≤": "<=",
        "≥": ">=",
        "−": "-",
        "·": " . ",
        "∇": "grad",
        "ₓ": "_x ",
        "ₚ": "_p ",
        "𝒮": "S_epg",
        "ṗ": "p_dot",
        "ẋ": "x_dot",
        "κ": "kappa",
        "δ": "delta",
    }
)


def show(value: object) -> str:
    """Format a value on one short line, for a message or a table."""
    if isinstance(value, Mapping):
        return ", ".join(f"{key} = {show(item)}" for key, item in value.items())
    if isinstance(value, np.ndarray):
        strategy_names = getattr(value, "strategies", ())
        if strategy_names:
            named_entries = zip(strategy_names, value, strict=True)
            return _bracketed([f"{name}: {show(entry)}" for name, entry in named_entries])
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()

    if isinstance(value, list | tuple):
        return _show_sequence(value)
    if isinstance(value, complex):
        return f"{value:.4g}" if value.imag else f"{value.real:.4g}"
    if isinstance(value, float):
        return f"{value:.6g}"
    text = repr(value)
    if "\n" in text or len(text) > _LONGEST_REPR:
        return f"<{type(value).__name__}>"
    return text


def _show_sequence(entries: Sequence[object]) -> str:
    if len(entries) > _MOST_ENTRIES_SHOWN:
        # Most of a long list need not be formatted. Enough is kept for `_bracketed` to shorten it.
        entries = [*entries[:_MOST_ENTRIES_SHOWN], *entries[-_LAST_ENTRIES_SHOWN:]]
    return _bracketed([show(entry) for entry in entries])


def _bracketed(texts: list[str]) -> str:
    """Join texts as a list in brackets, with dots in place of the middle of a long one."""
    if len(texts) > _MOST_ENTRIES_SHOWN:
        texts = [*texts[:_FIRST_ENTRIES_SHOWN], "...", *texts[-_LAST_ENTRIES_SHOWN:]]
    return f"[{', '.join(texts)}]"


def spelt_out(text: str) -> str:
    """Return the text with the package's symbols spelt in ASCII."""
    return text.translate(_SPELLINGS)


def printable(text: str) -> str:
    """Return the text as nearly as standard output can encode it."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        return spelt_out(text).encode(encoding, "backslashreplace").decode(encoding)
    return text


class Formula(str):
    """A string with symbols in it, which compares as it is and prints as the console allows."""

    def __str__(self) -> str:
        return printable(super().__str__())

    def __repr__(self) -> str:
        return repr(str(self))

    def __format__(self, spec: str) -> str:
        return format(str(self), spec)
