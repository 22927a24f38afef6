"""The base of every result: a frozen dataclass that prints as a small table."""

import dataclasses
import html
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from epgcontrol.support.immutable import read_only
from epgcontrol.support.text import printable, show, spelt_out

Rows = Iterable[tuple[str, object]]
# A printed row is wrapped to this many characters.
_LINE_WIDTH = 96


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """A result that prints as a title over rows of labels and values. Its arrays are read-only.

    Subclasses repeat this decorator, and may override `printed_title` and `printed_rows`.
    """

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray) and value.flags.writeable:
                object.__setattr__(self, name, read_only(value.view()))

    def printed_title(self) -> str:
        """Return the first printed line."""
        return type(self).__name__

    def printed_rows(self) -> Rows:
        """Return the label and the value of each row. A value of None or "" is left out."""
        names = (field.name for field in dataclasses.fields(self))
        return [(name, getattr(self, name)) for name in names if not name.startswith("_")]

    def _rows_as_text(self) -> list[tuple[str, str]]:
        rows = []
        for label, value in self.printed_rows():
            if value is None:
                continue
            text = value if isinstance(value, str) else show(value)
            if text:
                rows.append((label, spelt_out(text)))
        return rows

    def __repr__(self) -> str:
        rows = self._rows_as_text()
        label_width = max((len(label) for label, _ in rows), default=0)
        lines = [self.printed_title()]
        for label, text in rows:
            indent = f"  {label:<{label_width}}  "
            lines += textwrap.wrap(
                text, _LINE_WIDTH, initial_indent=indent, subsequent_indent=" " * len(indent)
            )
        return printable("\n".join(lines))

    def _repr_html_(self) -> str:
        left = 'style="text-align:left"'
        rows = "".join(
            f"<tr><th {left}>{html.escape(label)}</th><td {left}>{html.escape(text)}</td></tr>"
            for label, text in self._rows_as_text()
        )
        return f"<table><caption {left}>{html.escape(self.printed_title())}</caption>{rows}</table>"


def _text_table(columns: Mapping[str, Sequence[str]]) -> str:
    """Lay columns of text out side by side, under their names."""
    widths = [max(len(cell) for cell in [name, *cells]) for name, cells in columns.items()]
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    lines = []
    for row in rows:
        padded = [cell.ljust(width) for cell, width in zip(row, widths, strict=True)]
        lines.append("  ".join(padded).rstrip())
    return "\n".join(lines)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class TabularResult(Result, ABC):
    """A result that prints as a title over the columns that `printed_columns` gives."""

    @abstractmethod
    def printed_columns(self) -> Mapping[str, Sequence[str]]:
        """Return the text of each column, by its heading."""

    def __repr__(self) -> str:
        return printable(
            spelt_out(f"{self.printed_title()}\n{_text_table(self.printed_columns())}")
        )

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
