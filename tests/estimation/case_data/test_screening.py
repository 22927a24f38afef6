"""A wrong entry is named and left out, and a clean series is left alone."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import epgcontrol as epg
from epgcontrol.estimation.case_data.reading import ReadingOptions, read_cases
from tests.estimation.case_data.samples import (
    DATES,
    LOCKDOWN,
    WEEKDAY_PATTERN,
    by_week,
    daily,
    entries,
    entries_of,
    fitted,
    read,
    refusal,
    scaled,
)
from tests.references import pinned, stored
from tests.references.data import ITALY


def names(counts, *dates):
    return all(f"{date:%Y-%m-%d}" in " ".join(counts.notes) for date in dates)


def advised_keep(counts):
    return eval(re.search(r"keep=(True|\[.*?\])", " ".join(counts.notes))[1])


@pytest.mark.slow_after(12)
@pytest.mark.parametrize("factor", [0, 0.5, 1.8, 10])
@pytest.mark.parametrize("rows", [[50], [28], [62], [50, 51, 52], list(range(40, 50))])
@pytest.mark.parametrize("size", [1, 0.005])
def test_wrong_totals_are_read_as_blank_ones(rows, factor, size):
    totals = daily(factor=size).cumsum()
    counts = read(scaled(totals, rows, factor), LOCKDOWN, cumulative=True)
    blank = read(scaled(totals, rows, np.nan), LOCKDOWN, cumulative=True)
    assert entries(counts) == entries(blank)
    assert names(counts, *DATES[rows])


@pytest.mark.parametrize(
    ("rows", "factors"), [([45, 46], [0.1, 3]), (range(30, 55), 0.5), (range(18, 24), 1.8)]
)
def test_totals_that_are_wrong_in_two_ways_or_for_long_are_read_as_blank_ones(rows, factors):
    totals = daily().cumsum()
    counts = read(scaled(totals, rows, factors), LOCKDOWN, cumulative=True)
    assert entries(counts) == entries(read(scaled(totals, rows, np.nan), LOCKDOWN, cumulative=True))


def test_a_total_that_stands_still_and_then_catches_up_is_spanned():
    totals = daily().cumsum()
    stale = scaled(totals, [45, 46, 47], np.nan)
    assert entries(read(stale.ffill(), cumulative=True)) == entries(read(stale, cumulative=True))


def test_a_total_of_zero_for_one_day_does_not_move_the_fit():
    fit = fitted(scaled(daily().cumsum(), 50, 0), cumulative=True)
    assert_allclose([fit.transmission[1], fit.state["I"]], pinned([0.171, 0.0176]), rtol=3e-3)


@pytest.mark.parametrize(
    ("cases", "rows", "factor"),
    [
        (daily(), [58], 15),
        (daily(), [0], 60),
        (daily(), [27], 5),
        (daily(), [28], 5),
        (daily(), [62], 0.3),
        (daily(), [45], 0),
        (daily(), [60, 61, 62], 0),
        (daily(), [60, 61, 62], 0.2),
        (daily(), [50, 51, 52], 5),
        (daily(), [20, 40, 41, 60], 8),
        (daily(factor=0.003), [58], 10),
        (daily(factor=WEEKDAY_PATTERN), [61], 4),
    ],
)
def test_outliers_are_named_and_left_out_unless_they_are_to_be_kept(cases, rows, factor):
    wrong = scaled(cases, rows, factor)
    counts = read(wrong, LOCKDOWN)
    assert entries(counts) == entries_of(cases.drop(DATES[rows]))
    assert names(counts, *DATES[rows])
    assert entries(read(wrong, LOCKDOWN, keep=advised_keep(counts))) == entries_of(wrong)


def test_one_outlier_moves_the_fit_only_if_it_is_kept():
    wrong = scaled(daily(), 58, 15)
    assert fitted(wrong).state == fitted(daily().drop(DATES[58])).state
    assert fitted(wrong, keep=True).state["I"] == pytest.approx(pinned(0.0357), rel=0.01)


def test_keep_takes_single_dates_and_totals_and_refuses_other_dates():
    wrong = scaled(daily(), [40, 58], 15)
    assert entries(read(wrong, keep="2024-02-10")) == entries_of(wrong.drop(DATES[58]))
    refusal(wrong, "keep has 2023-02-10; pass dates from 2024-01-01", keep=["2023-02-10"])
    totals = scaled(daily().cumsum(), 50, 1.8)
    keep = advised_keep(read(totals, cumulative=True))
    assert read(totals, cumulative=True, keep=keep).values.max() == totals.diff().max()


@pytest.mark.parametrize("factor", [1, 0.003])
def test_a_backlog_is_left_out_with_the_zeros_before_it(factor):
    cases = daily(factor=factor)
    late = scaled(cases, [50, 51, 52, 53], 0)
    late.iloc[54] = cases[50:55].sum()
    assert entries(read(late, LOCKDOWN)) == entries_of(cases.drop(DATES[50:55]))


def test_an_outlier_is_found_anywhere_in_a_long_series():
    means = 500 * np.exp(np.sin(np.arange(200) / 20))
    counts = np.random.default_rng(0).negative_binomial(30, 30 / (30 + means))
    cases = pd.Series(counts, pd.date_range("2023-01-01", periods=200))
    rows = [0, 49, 100, 151, 199]
    assert entries(read(scaled(cases, rows, 6))) == entries_of(cases.drop(cases.index[rows]))


def test_an_incomplete_last_week_does_not_move_the_fit():
    weeks = daily()[:58].resample("W").sum()
    fit = fitted(weeks, week="end")
    assert fit.state == fitted(weeks[:-1], week="end", cumulative="no").state
    assert re.search("2024-02-26 to 2024-03-03 .* incomplete", fit.notes[0])
    assert "end on 2024-02-25" in fit.notes[1]


def test_an_incomplete_week_is_found_at_both_ends_and_in_totals():
    whole = entries(read(by_week(daily()[7:56]), cumulative="no"))
    weeks = by_week(daily()[6:58])
    assert entries(read(weeks, LOCKDOWN)) == whole
    assert entries(read(weeks.cumsum(), LOCKDOWN, cumulative=True)) == whole


def test_a_last_week_that_may_be_low_by_chance_is_kept_and_named():
    weeks = pd.Series([1000, 1200, 850, 1100, 900, 1150, 950, 620], DATES[:56:7])
    counts = read(weeks, week="start")
    assert entries(counts) == entries_of(weeks, days=7)
    assert re.search("2024-02-19 .* may be chance", counts.notes[0])


def test_a_backlog_in_a_large_group_exposes_the_same_in_a_small_one():
    table = pd.DataFrame({"young": daily(), "old": daily(seed=1, factor=0.001)}).astype(float)
    table.iloc[59] = [4 * table["young"].iloc[59], 12]
    assert len(read(table["old"], LOCKDOWN)) == 63
    result = read_cases(table, ["young", "old"], ReadingOptions(), LOCKDOWN)
    assert [len(counts) for counts in result.columns] == [62, 62]
    assert re.match("old: Outliers.*2024-02-29", result.notes[-1])


def test_the_first_wave_in_italy_is_fitted_with_all_its_counts():
    cases = pd.Series(ITALY.split(), pd.date_range("2020-02-24", "2020-05-31"))
    fit = epg.fit_cases(epg.SIRS(1 / 7, 1 / 250), cases, 6e7, 0.1, ["2020-03-16"])
    assert fit.notes == ()
    assert_allclose(fit.transmission, stored.FIRST_WAVE_IN_ITALY["transmission"], rtol=1e-4)
    assert_allclose(fit.spread["cases"], stored.FIRST_WAVE_IN_ITALY["size"], rtol=1e-4)


CLEAN = {
    "plain": lambda seed: (daily(seed), LOCKDOWN),
    "an untold lockdown": lambda seed: (daily(seed), ()),
    "weekdays": lambda seed: (daily(seed, factor=WEEKDAY_PATTERN), LOCKDOWN),
    "scattered": lambda seed: (daily(seed, size=2), LOCKDOWN),
    "small": lambda seed: (daily(seed, factor=0.002), LOCKDOWN),
    "weekly": lambda seed: (by_week(daily(seed)), LOCKDOWN),
}


@pytest.mark.parametrize("kind", CLEAN)
@pytest.mark.parametrize("seeds", [5, pytest.param(200, marks=pytest.mark.slow)])
def test_clean_series_seldom_lose_an_entry(kind, seeds):
    samples = map(CLEAN[kind], range(seeds))
    alarms = sum(len(read(*sample, cumulative="no")) < len(sample[0]) for sample in samples)
    assert alarms <= 0.025 * seeds


def test_a_series_with_too_little_left_is_refused_with_its_notes():
    refusal(pd.Series([5, 0, 0], DATES[:3]), "at least 3.*wrong for a time", cumulative=True)
