"""Dates, weeks and time zones, as files and databases have them."""

import io
import re

import numpy as np
import pandas as pd
import pytest

from tests.estimation.case_data.samples import daily, entries, entries_of, following, read, refusal

# They run over 29 February, and summer time starts on 31 March.
DAYS = pd.date_range("2024-02-26", periods=40)
CASES = pd.Series(1000 + 40 * (np.arange(40) % 3), DAYS)
CLEAN = entries_of(CASES)


def as_text(pattern, months=None):
    labels = DAYS.strftime(pattern)
    for english, other in zip(["February", "March", "April"], months or [], strict=False):
        labels = labels.str.replace(english, other)
    return CASES.set_axis(labels)


@pytest.mark.parametrize(
    ("pattern", "months"),
    [
        ("%Y年%m月%d日", None),
        ("%Y. %m. %d.", None),
        ("%d. %B %Y", ["Februar", "März", "April"]),
        ("Mo., %d. %B %Y", ["Feb.", "Mrz.", "Apr."]),
        ("mar. %d %B %Y", ["févr.", "mars", "avr."]),
        ("%d de %B de %Y", ["febrero", "marzo", "abril"]),
        ("%A, %B %dth, %Y at 5 PM", None),
        ("%a %b %d 08:00:00 %Y", None),
        ("%a, %d %b %Y 08:00:00 GMT", None),
        ("%d%b%Y", None),
        ("%Y-%m-%d 10:00 Europe/Berlin", None),
        ("%d.%m.%Y, 17:00 Uhr", None),
        ("%m/%d/%Y 12:00:00 AM", None),
        ("%Y-%m-%dT00:00:00.000+01:00", None),
        ("%Y%m%dT08:00", None),
    ],
)
def test_dates_as_text_are_read_without_a_note(pattern, months):
    counts = read(as_text(pattern, months))
    assert (entries(counts), counts.notes) == (CLEAN, ())


@pytest.mark.parametrize("first", ["1950-03-10", "1968-12-10", "1999-12-10", "2020-03-10"])
@pytest.mark.parametrize("pattern", ["%d/%m/%y", "%d-%b-%y"])
def test_years_of_two_digits_lie_in_the_past_and_are_noted(first, pattern):
    cases = CASES.set_axis(pd.date_range(first, periods=40))
    counts = read(cases.set_axis(cases.index.strftime(pattern)))
    assert entries(counts) == entries_of(cases)
    assert f"read as {first}" in counts.notes[0]


def swapped():
    return CASES.set_axis(pd.to_datetime(DAYS.strftime("%d/%m/%Y"), format="mixed"))


SERIAL_NUMBERS = np.arange(45348, 45388)  # A spreadsheet shows 2024-02-26 for 45348.
SECONDS = 1708905600 + 86400 * np.arange(40)


@pytest.mark.parametrize(
    ("cases", "cause"),
    [
        (CASES.set_axis(SERIAL_NUMBERS), "serial numbers"),
        (CASES.set_axis((SERIAL_NUMBERS + 0.75).astype(str)), "serial numbers"),
        (CASES.set_axis(SECONDS), "like seconds"),
        (CASES.set_axis(1000 * SECONDS), "milliseconds"),
        (as_text("%y%m%d").rename(int), "yymmdd"),
        (as_text("%y-%m-%d"), "start with the year"),
        (CASES.groupby([DAYS.year, DAYS.month, DAYS.day]).sum(), "year, month, day"),
        (CASES.groupby([DAYS.year, DAYS.day_of_year]).sum(), "days of the year"),
        (pd.concat({"north": CASES}), "several levels"),
        (pd.concat([as_text("%F"), pd.Series({"Total": 41000})]), "'Total'"),
        (pd.concat([CASES, pd.Series([5], [pd.NaT])]), "NaT"),
        (swapped(), "swapped"),
    ],
)
def test_the_line_of_a_refusal_gives_the_clean_series(cases, cause):
    assert entries(read(following(refusal(cases, cause), cases))) == CLEAN


@pytest.mark.parametrize("pattern", ["%b %d 00:00", "%d.%m.", "%d-%b"])
def test_dates_without_a_year_are_refused_until_they_get_one(pattern):
    cases = as_text(pattern)
    message = refusal(cases, "no year").replace("2020", "2024")
    assert entries(read(following(message, cases))) == CLEAN


def test_a_year_that_a_parser_made_up_is_noted():
    assert "no year" in read(CASES.set_axis(pd.date_range("1900-03-01", periods=40))).notes[0]


def test_the_column_decides_the_order_of_day_and_month_or_is_refused():
    cases = as_text("%d/%m/%Y")[4:16]
    assert entries(read(following(refusal(cases, "day first or"), cases))) == CLEAN[4:16]
    both = pd.concat([as_text("%d/%m/%Y")[:20], as_text("%m/%d/%Y")[20:]])
    refusal(both, "'26/02/2024', with the day first, and '03/17/2024', with the month first")


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Europe/London", "Europe/Athens"])
@pytest.mark.parametrize("stored", ["aware", "naive", "text"])
def test_local_midnights_in_utc_keep_their_day(zone, stored):
    in_utc = DAYS.tz_localize(zone).tz_convert("UTC")
    index = {"aware": in_utc, "naive": in_utc.tz_localize(None), "text": in_utc.strftime("%FT%TZ")}
    counts = read(CASES.set_axis(index[stored]))
    assert entries(counts) == CLEAN
    assert "local midnights" in counts.notes[0]


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "Asia/Kolkata", "Australia/Sydney"])
def test_midnights_that_may_be_times_of_report_get_a_note_whose_line_works(zone):
    cases = CASES.tz_localize(zone).tz_convert("UTC")
    assert entries(read(following(read(cases).notes[0], cases))) == CLEAN


def test_late_reports_in_utc_can_be_taken_as_written():
    cases = CASES.set_axis(DAYS.strftime("%FT23:00Z"))
    assert entries(read(following(read(cases).notes[0], cases))) == CLEAN


MONDAYS = pd.date_range("2020-11-23", periods=9, freq="7D")  # 2020 has an ISO week 53.
WEEKLY = pd.Series([500, 520, 480, 510, 490, 530, 470, 505, 495], MONDAYS)


@pytest.mark.parametrize(
    "index",
    [
        MONDAYS.strftime("%G-%V"),
        MONDAYS.strftime("%G%V").astype(int),
        MONDAYS.strftime("%G%V").astype(float),
        MONDAYS.strftime("%GW%V"),
        MONDAYS.strftime("KW %V/%G"),
        pd.MultiIndex.from_frame(MONDAYS.isocalendar()[["year", "week"]]),
    ],
)
def test_numbered_weeks_are_iso_weeks_and_a_note_says_so(index):
    counts = read(WEEKLY.set_axis(index))
    assert entries(counts) == entries_of(WEEKLY, days=7)
    assert "ISO weeks" in counts.notes[0]


def test_american_weeks_start_on_sunday():
    """The CDC's week 1 of 2015 ended on Saturday 10 January, after a week 53."""
    weeks = [(2014, 52), (2014, 53), (2015, 1), (2015, 2)]
    cases = WEEKLY[:4].set_axis(pd.MultiIndex.from_tuples(weeks, names=["YEAR", "WEEK"]))
    refusal(cases, "2014 has no week 53.*pass calendar='mmwr'")
    counts = read(cases, calendar="mmwr")
    assert entries(counts)[2] == ("2015-01-04", 7, 480)
    assert "MMWR weeks" in counts.notes[0]


YEARS = pd.Series(10, pd.date_range("2022-01-01", "2023-12-31"))


@pytest.mark.parametrize(
    ("keys", "frequency", "line"),
    [
        ([YEARS.index.year, YEARS.index.month], "M", 0),
        ([YEARS.index.year, YEARS.index.quarter], "Q", 1),
        (YEARS.index.strftime("%Y-%m"), "M", 0),
        (YEARS.index.strftime("%Y%m").astype(int), "M", 0),
        (YEARS.index.strftime("%b %Y"), "M", 0),
        (YEARS.index.to_period("Q").astype(str), "Q", 0),
        (YEARS.index.to_period("M").to_timestamp(), "M", 0),
    ],
)
def test_months_and_quarters_are_not_taken_for_weeks(keys, frequency, line):
    cases = YEARS.groupby(keys).sum()
    periods = YEARS.groupby(YEARS.index.to_period(frequency)).sum()
    mended = following(refusal(cases, "month|quarter"), cases, line)
    assert entries(read(mended)) == entries(read(periods))


def test_the_first_weeks_of_a_year_are_weeks_if_the_heading_or_the_calendar_says_so():
    cases = WEEKLY.set_axis([f"2024-{week:02}" for week in range(1, 10)])
    refusal(cases, "For weeks, pass calendar='iso'")
    assert entries(read(cases, calendar="iso"))[1] == ("2024-01-08", 7, 520)
    assert entries(read(cases.rename_axis("year_week")))[1] == ("2024-01-08", 7, 520)


def test_a_german_file_is_read_by_following_each_message():
    """Among its rows is one of bare separators."""
    rows = [f"{date:%d.%m.%Y};{count:,}".replace(",", ".") for date, count in CASES.items()]
    text = "\n".join(["Datum;Fälle", *rows[:9], ";", *rows[9:]])

    def table(**options):
        return pd.read_csv(io.StringIO(text), index_col=0, **options)

    line = re.search("`(.*)`", refusal(table(), "another separator"))[1]
    assert entries(read(eval(line, {"pd": pd, "path": io.StringIO(text)}))) == CLEAN
    refusal(table(sep=";"), "read it with dtype=str")
    refusal(table(sep=";", thousands="."), "dates without their dots.*dtype=str")
    assert entries(read(table(sep=";", dtype=str))) == CLEAN


def test_a_date_in_an_argument_gets_advice_about_that_argument():
    refusal(daily(), "changes has.*day first.*Write each date as", changes=["01/02/2024"])
