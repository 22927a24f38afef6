"""Show a user's names letter for letter.

Matplotlib typesets whatever stands between two dollar signs, and leaves a label that starts with an
underscore out of the legend. That suits a `label=` which the user passes to a plot. It must not
happen to the name of a strategy, a group, a policy or a parameter.
"""

from collections.abc import Mapping
from typing import Any
from weakref import WeakSet

from matplotlib.artist import Artist
from matplotlib.axes import Axes

# The properties of a Matplotlib text that is shown as it is.
VERBATIM: Mapping[str, Any] = {"parse_math": False, "usetex": False}

_named_artists: WeakSet[Artist] = WeakSet()


class Name(str):
    """A label that is to be shown as it is."""


def set_label(artist: Artist, label: str | None) -> None:
    """Label an artist for the legend, and remember whether that label is a `Name`."""
    if label is not None:
        artist.set_label(label)
    if isinstance(label, Name):
        _named_artists.add(artist)


def has_a_name(artist: Artist) -> bool:
    return artist in _named_artists


def legend_artists(axes: Axes) -> list[Artist]:
    """Those that Matplotlib would put in the legend, and all that have a `Name`, in order."""
    usual, _ = axes.get_legend_handles_labels()
    children = axes.get_children()
    labelled = [artist for artist in children if has_a_name(artist) or artist in usual]
    return labelled + [container for container in usual if container not in labelled]


def joined(*labels: object, separator: str = ", ") -> str:
    """Join labels, and skip empty ones. The result is a `Name` unless one is to be typeset."""
    parts = [label for label in labels if label]
    if not any("$" in str(part) and not isinstance(part, Name) for part in parts):
        return Name(separator.join(map(str, parts)))
    return separator.join(
        part.replace("$", r"\$") if isinstance(part, Name) else str(part) for part in parts
    )
