"""Text that any console can print: on Windows, redirected output has no Greek letters."""

import sys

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


def spelt_out(text: str) -> str:
    """Put the package's symbols into ASCII."""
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
