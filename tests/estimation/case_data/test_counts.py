"""Separators, rates, running totals, and the days that a count covers."""

import numpy as np
import pandas as pd
import pytest

from tests.estimation.case_data.samples import (
    DATES,
    daily,
    entries,
    entries_of,
    expected_counts,
    fitted,
    following,
    read,
    refusal,
    scaled,
    true_outbreak,
)


def column(*texts):
    return pd.Series(texts, DATES[: len(texts)])


@pytest.mark.parametrize(
    ("texts", "values"),
    [
        (["900.000", "950.000", "1020.000"], [900, 950, 1020]),
        (["900,000", "950,000", "1020,000"], [900, 950, 1020]),
        (["900.000", "950.000", "1.020.000"], [900e3, 950e3, 1020e3]),
        (["987", "1.150", "1.000"], [987, 1150, 1000]),
        (["987,0", "1.150,0", "1.000,0"], [987, 1150, 1000]),
        (["987", "1,150.00", "1e3"], [987, 1150, 1000]),
        (["98 700", "1,23,456", "99’000"], [98700, 123456, 99000]),
        ([987, "1\u202f150", 1000.0], [987, 1150, 1000]),
    ],
)
def test_the_column_decides_what_its_separators_mean(texts, values):
    assert read(column(*texts)).values.tolist() == values


def test_separators_that_the_column_does_not_settle_are_noted_or_refused():
    assert "'1.150' is 1150" in read(column("987", "1.150", "1.210")).notes[0]
    cases = column("900.000", "950.000", "980.000")
    message = refusal(cases, "may be 900 or 900000")
    assert read(following(message, cases, 0)).values.tolist() == [900, 950, 980]
    assert read(following(message, cases, 1)).values.tolist() == [900e3, 950e3, 980e3]
    mixed = column("1,150", "1.210", "1,190")
    assert read(following(refusal(mixed, "has both"), mixed)).values.tolist() == [1150, 1210, 1190]


def test_entries_that_are_no_counts_can_be_made_blank():
    cases = column("7", "<5", "6", np.inf, "8")
    assert read(following(refusal(cases, "no count"), cases)).values.tolist() == [7, 6, 8]


@pytest.mark.parametrize("form", ["exact", "five decimals", "text", "named text"])
def test_a_rate_is_refused_and_its_line_gives_back_the_counts(form):
    population = 8_435_884
    rates = daily() / population * 1e5
    cases = {
        "exact": rates,
        "five decimals": rates.round(5),
        "text": rates.map("{:.3f}".format),
        "named text": rates[20:].map("{:.3f}".format).rename("cases_per_100k"),
    }[form]
    mended = following(refusal(cases, "no whole counts"), cases, population=population)
    assert mended.tolist() == daily()[cases.index].tolist()


def test_expected_counts_are_read_with_a_note():
    counts = read(pd.Series(expected_counts(), DATES), cumulative="no")
    assert counts.values.tolist() == expected_counts().tolist()
    assert "no whole numbers" in counts.notes[0]


@pytest.mark.parametrize("times", [["08:00", "08:00"], ["08:00", "17:10"]])
def test_two_rows_for_a_day_can_be_added_up_or_the_last_kept(times):
    first, second = (daily().set_axis(DATES.strftime(f"%F {time}")) for time in times)
    cases = pd.concat([first, 2 * second]).astype(str)
    message = refusal(cases, "several different counts")
    assert entries(read(following(message, cases, 0), keep=True)) == entries_of(3 * daily())
    assert entries(read(following(message, cases, 1), keep=True)) == entries_of(2 * daily())


@pytest.mark.parametrize(("true", "false"), [(np.True_, np.False_), (1, 0)])
def test_any_truth_value_says_whether_the_counts_are_totals(true, false):
    assert entries(read(daily().cumsum(), cumulative=true)) == entries_of(daily())
    refusal(daily().cumsum(), "looks cumulative", cumulative=false)
    refusal(daily(), "neither True, False nor 'no'", cumulative="yes")


def reported_on(weekdays):
    """Each report covers the days since the last."""
    totals = daily().cumsum()[DATES.day_of_week.isin(weekdays)]
    return totals.diff().fillna(totals.iloc[0])


@pytest.mark.parametrize(
    "cases",
    [
        reported_on([0, 2, 4]),
        reported_on([0, 2, 4]).reindex(DATES),
        reported_on([0, 1, 2, 3, 4]),
        reported_on([1, 4]),
        daily().cumsum()[::2].diff().dropna(),
    ],
)
def test_reports_that_cover_several_days_are_not_fitted_as_single_days(cases):
    mended = following(refusal(cases, "not clear what each covers"), cases)
    counts = read(mended, cumulative=True)
    first, days, value = entries(counts)[-1]
    assert value == daily()[first:].iloc[:days].sum()


def test_reports_on_three_weekdays_give_the_true_state():
    end_of_last_friday = 61
    true_infectious = true_outbreak()[end_of_last_friday, 0]
    fit = fitted(reported_on([0, 2, 4]).cumsum(), cumulative=True)
    assert fit.state["I"] == pytest.approx(true_infectious, rel=0.06)


def test_single_days_with_gaps_between_them_are_still_read():
    weekdays = daily()[DATES.day_of_week < 5]
    assert entries(read(weekdays)) == entries_of(weekdays)
    sparse = daily()[::4]
    assert entries(read(sparse.to_period("D"), cumulative="no")) == entries_of(sparse)


def test_fortnightly_counts_get_a_line_that_works():
    cases = daily()[:56].groupby(np.arange(56) // 14).sum().set_axis(DATES[13::14])
    mended = following(refusal(cases, "14 days apart.*week='end'"), cases)
    counts = read(mended, cumulative=True, week="end")
    assert entries(counts)[0] == ("2024-01-15", 14, cases.iloc[1])


def test_zeros_on_days_without_a_report_are_noted():
    cases = reported_on([0, 1, 2, 3, 4]).reindex(DATES, fill_value=0)
    assert "Zeros on the same weekdays" in read(cases).notes[-1]
    assert fitted(cases[cases > 0].cumsum(), cumulative=True).fits


def corrected_totals(factor=0.01):
    """Totals that four corrections bring down."""
    return daily(factor=factor).mask(np.isin(np.arange(63), [22, 35, 44, 55]), -3).cumsum()


@pytest.mark.parametrize(
    "totals",
    [
        corrected_totals(),
        corrected_totals(factor=1),
        corrected_totals()[np.arange(63) % 5 % 2 == 0],
        scaled(daily().cumsum(), [30, 40, 50], 0),
    ],
)
def test_totals_that_sometimes_fall_are_recognised(totals):
    refusal(totals, "looks cumulative.*Pass cumulative=True")
    assert read(totals, cumulative=True).values.sum() == pytest.approx(totals.iloc[-1], rel=0.1)


def test_new_cases_that_seldom_fall_are_not_refused():
    """They grow fast and then slowly, with no more noise than Poisson's."""
    means = 20 * np.exp(np.cumsum(np.where(np.arange(63) < 25, 0.2, 0.025)))
    cases = pd.Series(np.random.default_rng(1).poisson(means), DATES)
    assert 0.03 < (cases.diff() < 0).mean() < 0.15
    assert entries(read(cases)) == entries_of(cases)


def test_new_cases_that_have_just_passed_their_peak_are_not_refused():
    means = 50000 * np.exp(-(((np.arange(63) - 58) / 20) ** 2))
    cases = pd.Series(np.random.default_rng(0).poisson(means), DATES)
    assert entries(read(cases)) == entries_of(cases)


def test_whole_numbers_under_the_heading_of_a_rate_get_a_note():
    assert "called 'cases_per_100k'" in read(daily().rename("cases_per_100k")).notes[0]
    assert not read(daily().rename("cases")).notes
