"""Say what labels that are no dates look like, and give the line that converts them."""

import re
from collections.abc import Sequence

from epgcontrol.estimation.case_data.date_text import date_fields
from epgcontrol.estimation.case_data.time_zones import split_off_time
from epgcontrol.support.text import show

OTHER_SEPARATOR = (
    "The file seems to have another separator; read it with "
    "`pd.read_csv(path, sep=None, engine='python', index_col=0, dtype=str)`."
)
AS_MONTHS = (
    "If each count covers a calendar month, use "
    "`cases.index = pd.to_datetime(cases.index, format='mixed').to_period('M')`."
)
_NUMBERS = "cases.index.astype(float)"
# The advice for a column in which every label matches the pattern. The first match is taken.
_LOOKALIKES = {
    r"[2-5]\d{4}(\.\d+)?": (
        "They look like a spreadsheet's serial numbers; convert them with "
        f"`cases.index = pd.to_datetime({_NUMBERS}, unit='D', origin='1899-12-30')`."
    ),
    r"\d{3,4}(19|20)\d\d": (
        "They look like dates without their dots, as thousands='.' leaves them. Read the file with "
        "dtype=str instead, which keeps both the dates and the counts as they are written."
    ),
    r"\d{9,10}": (
        "They look like seconds since 1970; convert them with "
        f"`cases.index = pd.to_datetime({_NUMBERS}, unit='s', utc=True)`."
    ),
    r"\d{12,13}": (
        "They look like milliseconds since 1970; convert them with "
        f"`cases.index = pd.to_datetime({_NUMBERS}, unit='ms', utc=True)`."
    ),
    r"\d\d?(0[1-9]|1[0-2])[0-3]\d": (
        "They look like dates as yymmdd; convert them with "
        "`cases.index = pd.to_datetime(cases.index.astype(str).str.zfill(6), format='%y%m%d')`."
    ),
    r"\d{1,4}": (
        "They look like the numbers of rows or days. Put the dates in the index, as "
        "table.set_index('date')['cases'] does; or, if the rows are consecutive days, use "
        "`cases.index = pd.date_range('2020-03-01', periods=len(cases))` with your first date."
    ),
    r"\d{4}-?Q[1-4]": (
        "They look like quarters; convert them with "
        "`cases.index = pd.PeriodIndex(cases.index, freq='Q')`."
    ),
    r"[A-Za-z]{3,9}[- ]\d{4}|\d\d?[-/.]\d{4}": AS_MONTHS,
    r".*[;\t].*": OTHER_SEPARATOR,
}


def unreadable_dates(name: str, strays: Sequence[object], total: int) -> ValueError:
    """The error for the `strays`, which are the labels that are no dates, out of `total` labels."""
    is_few = 2 * len(strays) < total
    advice = _advice_on_rows(strays) if is_few else _advice_on_the_column(strays)
    return ValueError(f"{name} has {show(strays)} where dates should be. {advice}")


def _advice_on_rows(strays: Sequence[object]) -> str:
    texts = sorted({str(label) for label in strays})
    return (
        "Correct those labels, or drop their rows with "
        f"`cases = cases[[str(label).strip().removesuffix('.0') not in {texts} "
        "for label in cases.index]]`."
    )


def _advice_on_the_column(labels: Sequence[object]) -> str:
    if isinstance(labels[0], tuple):
        return _advice_on_levels(labels[0])
    texts = [str(label) for label in labels]
    for pattern, advice in _LOOKALIKES.items():
        if all(re.fullmatch(pattern, text) for text in texts):
            return advice
    if all(_lacks_the_year(text) for text in texts):
        return (
            "They have no year. If they all lie in one year, add it, as in "
            "`cases.index = cases.index.astype(str) + ' 2020'`; otherwise give each its own."
        )
    return (
        "Put the dates in the index, as table.set_index('date')['cases'] does. If these are the "
        "dates, convert them with pd.to_datetime and their format=; 2020-03-16 is always read."
    )


def _advice_on_levels(label: tuple[object, ...]) -> str:
    """The advice for a pandas MultiIndex, judged by one of its labels."""
    if len(label) == 3 and all(str(part).isdigit() for part in label):
        return (
            "If they are (year, month, day), use "
            "`cases.index = [pd.Timestamp(*label) for label in cases.index]`."
        )
    for level, part in enumerate(label):
        if len(date_fields(split_off_time(str(part)).rest)) == 3:
            return (
                "The index has several levels. Select one region or age group, and keep the dates "
                f"with `cases.index = cases.index.get_level_values({level})`."
            )
    return "Only a pair (year, week) is read; give the series one level of dates."


def _lacks_the_year(text: str) -> bool:
    fields = date_fields(split_off_time(text).rest)
    return len(fields) == 2 and all(re.fullmatch(r"m?\d\d?", field) for field in fields)
