"""The base of every result: a frozen dataclass that prints as a small table."""

import dataclasses
import html
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from epgcontrol.support.text import printable, spelt_out
from epgcontrol.support.validation import read_only, show

Rows = Iterable[tuple[str, object]]
_WIDTH = 96


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """Subclasses repeat this decorator, and may override `_title` and `_rows`."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray) and value.flags.writeable:
                object.__setattr__(self, name, read_only(value.view()))

    def printed_title(self) -> str:
        return type(self).__name__

    def printed_rows(self) -> Rows:
        """Label and value of each printed line; a value of None or "" is left out."""
        names = (field.name for field in dataclasses.fields(self))
        return [(name, getattr(self, name)) for name in names if not name.startswith("_")]

    def _cells(self) -> list[tuple[str, str]]:
        rows = ((label, value) for label, value in self.printed_rows() if value is not None)
        cells = ((label, v if isinstance(v, str) else show(v)) for label, v in rows)
        return [(label, spelt_out(text)) for label, text in cells if text]

    def __repr__(self) -> str:
        cells = self._cells()
        width = max((len(label) for label, _ in cells), default=0)
        lines = [self.printed_title()]
        for label, text in cells:
            lead = f"  {label:<{width}}  "
            lines += textwrap.wrap(
                text, _WIDTH, initial_indent=lead, subsequent_indent=" " * len(lead)
            )
        return printable("\n".join(lines))

    def _repr_html_(self) -> str:
        left = 'style="text-align:left"'
        rows = "".join(
            f"<tr><th {left}>{html.escape(label)}</th><td {left}>{html.escape(text)}</td></tr>"
            for label, text in self._cells()
        )
        return f"<table><caption {left}>{html.escape(self.printed_title())}</caption>{rows}</table>"


def text_table(columns: Mapping[str, Sequence[str]]) -> str:
    """Lay columns of text out side by side, under their names."""
    widths = [max(map(len, [name, *cells])) for name, cells in columns.items()]
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class TabularResult(Result, ABC):
    """A result that prints as a title over the columns that `_table` gives."""

    @abstractmethod
    def printed_columns(self) -> Mapping[str, Sequence[str]]:
        """The text of each column, by its heading."""

    def __repr__(self) -> str:
        return printable(spelt_out(f"{self.printed_title()}\n{text_table(self.printed_columns())}"))

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
