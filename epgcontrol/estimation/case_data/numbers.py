"""Read a column of counts, which may be text, and refuse rates and means."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import compress

import numpy as np

from epgcontrol.support.aliases import Array
from epgcontrol.support.optional import import_extra
from epgcontrol.support.text import show

_BLANKS = {"", "-", "–", "—", ".", "..", "na", "n/a", "#n/a", "nan", "null", "none"}
_SAYS_RATE = re.compile(r"per.?(?:10|mill|capita)|100.?k|inzidenz|(?<![a-z])rate", re.IGNORECASE)
# Values that are not whole may be a model's expected counts, which are accepted, or a file's means
# and rates, which are refused. They are taken for the latter if they have at most so many decimals.
_DECIMALS_IN_A_FILE = 3
# The same for values that often go up and down, which a model's expected counts do not.
_DECIMALS_IF_NOISY = 6
# Fewer distinct values than this may be multiples of one unit by chance.
_FEWEST_MULTIPLES = 8
# The two closest counts of a series seldom differ by more than this.
_WIDEST_SMALLEST_GAP = 200


def is_blank(entry: object) -> bool:
    if isinstance(entry, str):
        return entry.strip().lower() in _BLANKS
    return import_extra("pandas").isna(entry) is True


def read_numbers(name: str, entries: Sequence[object], heading: object) -> tuple[Array, list[str]]:
    """The values, with NaN for a blank, and notes. `heading` is the column's name."""
    says_rate = bool(_SAYS_RATE.search(str(heading)))
    with_point = np.array([_number(entry, decimal=".") for entry in entries])
    with_comma = np.array([_number(entry, decimal=",") for entry in entries])
    _refuse_unreadable(name, entries, with_point, with_comma)

    # The values under each decimal mark that suits every entry. There are one or two such marks.
    readings = [values for values in (with_point, with_comma) if not np.isinf(values).any()]
    values = readings[0]
    notes = []
    if not np.array_equal(readings[0], readings[-1], equal_nan=True):
        values, note = _choose_reading(name, entries, with_point, with_comma, says_rate)
        notes.append(note)

    if not _are_whole(values):
        _refuse_rates(name, values[~np.isnan(values)], says_rate)
        notes.append(
            "The counts are no whole numbers, and were taken as numbers of people. A rate per "
            "100,000 must first be multiplied by population / 100_000."
        )
    elif says_rate:
        notes.append(
            f"The column is called {heading!r}, but its whole numbers were taken as numbers of "
            "people. A rate per 100,000 must first be multiplied by population / 100_000."
        )
    return values, notes


def _number(entry: object, decimal: str) -> float:
    """The value under this decimal mark: NaN for a blank, and infinity for what is no number."""
    if is_blank(entry):
        return np.nan
    if isinstance(entry, str):
        entry = _without_separators(entry, decimal)
    try:
        value = float(entry)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return np.inf
    return value if np.isfinite(value) else np.inf


def _without_separators(text: str, decimal: str) -> str | None:
    """The text as Python writes numbers, or None if its separators do not suit the decimal mark."""
    text = unicodedata.normalize("NFKC", text).strip().replace("−", "-")
    thousands = "," if decimal == "." else "."
    separator = rf"[{thousands}'’\s]"
    # Groups of two digits are Indian, as in 1,23,456.
    grouped = rf"[-+]?[1-9]\d{{0,2}}(?:{separator}\d{{2,3}})*{separator}\d{{3}}(?:[{decimal}]\d*)?"
    if re.fullmatch(grouped, text):
        text = re.sub(separator, "", text)
    return None if thousands in text else text.replace(decimal, ".")


def _are_whole(values: Array) -> bool:
    return np.array_equal(values, values.round(), equal_nan=True)


def _refuse_unreadable(
    name: str, entries: Sequence[object], with_point: Array, with_comma: Array
) -> None:
    needs_comma = np.isinf(with_point)
    needs_point = np.isinf(with_comma)
    strays = list(dict.fromkeys(compress(entries, needs_comma & needs_point)))
    if strays:
        listed = ", ".join(
            "float('inf')" if stray == np.inf else repr(stray) for stray in strays[:20]
        )
        raise ValueError(
            f"{name} has an entry that is no count, in {show(strays)}. Correct it, or make it "
            f"blank with `cases = cases.mask(cases.isin([{listed}]))`."
        )
    if needs_comma.any() and needs_point.any():
        raise _mixed_separators(name, entries, needs_point, needs_comma)


def _mixed_separators(
    name: str, entries: Sequence[object], has_decimal_point: Array, has_decimal_comma: Array
) -> ValueError:
    """The error for a column that seems to use both decimal marks."""
    one = entries[int(has_decimal_point.argmax())]
    other = entries[int(has_decimal_comma.argmax())]
    return ValueError(
        f"{name} has both {show(one)} and {show(other)}, whose dots and commas cannot mean the "
        "same. If all of them separate thousands, use "
        "`cases = cases.replace('[.,]', '', regex=True)`; otherwise correct the entries."
    )


def _choose_reading(
    name: str, entries: Sequence[object], with_point: Array, with_comma: Array, says_rate: bool
) -> tuple[Array, str]:
    """The values and a note, for entries such as 1.150 that suit both decimal marks.

    The dot or comma is taken to separate thousands, which gives whole counts.
    """
    # An entry is smaller when its separator is read as the decimal mark.
    has_dot = np.abs(with_point) < np.abs(with_comma)
    has_comma = np.abs(with_point) > np.abs(with_comma)
    if has_dot.any() and has_comma.any():
        raise _mixed_separators(name, entries, has_dot, has_comma)

    row = int((has_dot | has_comma).argmax())
    mark = "." if has_dot.any() else ","
    as_decimals = with_point if mark == "." else with_comma
    as_thousands = with_comma if mark == "." else with_point
    note = f"The {mark!r} was taken to separate thousands: {show(entries[row])} is "
    note += f"{as_thousands[row]:.0f}."
    if says_rate and not _are_whole(as_decimals):
        raise _rates_error(name, as_decimals)
    # A comma before three zeros is hardly ever a decimal mark, but a dot often is.
    if mark == "." and _are_whole(as_decimals):
        raise ValueError(
            f"{name} has {show(entries[row])}, which may be {as_decimals[row]:.0f} or "
            f"{as_thousands[row]:.0f}. If the dot is a decimal point, use "
            "`cases = cases.astype(float)`; if it separates thousands, use "
            "`cases = cases.replace('[.]', '', regex=True)`."
        )
    return as_thousands, note


def _refuse_rates(name: str, values: Array, says_rate: bool) -> None:
    """Refuse fractional values that look like rates or means, and not like a model's output."""
    steps = np.diff(values)
    is_noisy = np.count_nonzero(steps[1:] * steps[:-1] < 0) > len(values) / 5
    decimals = _DECIMALS_IF_NOISY if is_noisy else _DECIMALS_IN_A_FILE
    is_rounded = np.allclose(values, values.round(decimals), rtol=1e-12, atol=0)
    if says_rate or is_rounded or _are_multiples_of_a_unit(values):
        raise _rates_error(name, values)


def _are_multiples_of_a_unit(values: Array) -> bool:
    """Whether the values are whole counts times one factor, as rates and means are."""
    gaps = np.diff(np.unique(np.append(values, 0)))
    gaps = gaps[gaps > 1e-7 * np.abs(values).max()]  # Smaller ones are rounding errors.
    if len(gaps) < _FEWEST_MULTIPLES:
        return False
    units = gaps.min() / np.arange(1, _WIDEST_SMALLEST_GAP + 1)
    multiples = gaps / units[:, None]
    return bool((np.abs(multiples - multiples.round()) < 0.01).all(axis=1).any())


def _rates_error(name: str, values: Array) -> ValueError:
    return ValueError(
        f"{name} has {show(values[values % 1 > 0])}, which are no whole counts. Pass the counts "
        "themselves, and no mean or rate; for a rate per 100,000, use "
        "`cases = (cases.astype(float) * population / 100_000).round()`. If a dot in the file "
        "separates thousands, read it with dtype=str, and not with thousands='.', which spoils "
        "dates that have dots."
    )
