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

_artists_with_verbatim_labels: WeakSet[Artist] = WeakSet()


class VerbatimLabel(str):
    """A label that is to be shown as it is."""


def set_label(artist: Artist, label: str | None) -> None:
    """Label an artist for the legend, and remember whether that label is a `VerbatimLabel`."""
    if label is not None:
        artist.set_label(label)
    if isinstance(label, VerbatimLabel):
        _artists_with_verbatim_labels.add(artist)


def has_verbatim_label(artist: Artist) -> bool:
    """Return whether `set_label` gave the artist a `VerbatimLabel`."""
    return artist in _artists_with_verbatim_labels


def legend_artists(axes: Axes) -> list[Artist]:
    """Return the artists that Matplotlib would put in the legend, and all with verbatim labels.

    They come in the order in which they were drawn, and containers such as bar charts come last.
    """
    usual, _ = axes.get_legend_handles_labels()
    children = [
        artist for artist in axes.get_children() if has_verbatim_label(artist) or artist in usual
    ]
    containers = [container for container in usual if container not in children]
    return children + containers


def join_labels(*labels: object, separator: str = ", ") -> str:
    """Join labels, and skip empty ones.

    The result is verbatim, unless a label is to be typeset. Then the dollar signs in the verbatim
    ones are escaped.
    """
    parts = [label for label in labels if label]
    if any(_is_to_be_typeset(part) for part in parts):
        return separator.join(_escaped_if_verbatim(part) for part in parts)
    return VerbatimLabel(separator.join(str(part) for part in parts))


def _is_to_be_typeset(label: object) -> bool:
    return "$" in str(label) and not isinstance(label, VerbatimLabel)


def _escaped_if_verbatim(label: object) -> str:
    return label.replace("$", r"\$") if isinstance(label, VerbatimLabel) else str(label)
