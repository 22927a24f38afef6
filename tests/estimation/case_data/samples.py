"""Series to read, and a user who follows the advice of a message."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import odeint

import epgcontrol as epg
from epgcontrol.estimation.case_data.reading import ReadingOptions, read_cases

DATES = pd.date_range("2024-01-01", periods=63)
LOCKDOWN = ["2024-01-29"]
WEEKDAY_PATTERN = np.tile([1.3, 1.4, 1.3, 1.1, 0.8, 0.5, 0.6], 9)


@cache
def true_outbreak():
    """The tutorial's I, R and infections so far, by day. B falls from 0.36 to 0.17 on day 28."""

    def outbreak(state, day, rate):
        new = rate * (1 - state[0] - state[1]) * state[0]
        return [new - state[0] / 7, state[0] / 7 - state[1] / 250, new]

    path = np.array([[2e-5, 0, 0]])
    for rate, days in ((0.36, 28), (0.17, 35)):
        piece = odeint(outbreak, path[-1], range(days + 1), (rate,), rtol=1e-10, atol=1e-15)
        path = np.vstack([path, piece[1:]])
    return path


def expected_counts():
    return 0.25 * 5e6 * np.diff(true_outbreak()[:, 2])


def daily(seed=0, size=30, factor=1):
    means = factor * expected_counts()
    counts = np.random.default_rng(seed).negative_binomial(size, size / (size + means))
    return pd.Series(counts, DATES)


def by_week(cases):
    return cases.groupby(cases.index.to_period("W")).sum()


def scaled(cases, rows, factor):
    cases = cases.astype(float)
    cases.iloc[rows] = np.round(cases.iloc[rows] * factor)
    return cases


def fitted(cases, **options):
    return epg.fit_cases(epg.SIRS(1 / 7, 1 / 250), cases, 5e6, 0.25, LOCKDOWN, **options)


def read(cases, changes=(), **options):
    return read_cases(cases, [""], ReadingOptions(**options), changes).columns[0]


def entries(counts):
    """As (first date, days, value), which a test can write down for itself."""
    dates = np.datetime_as_string(counts.firsts.astype("datetime64[D]")).tolist()
    return list(zip(dates, counts.lengths.tolist(), counts.values.tolist(), strict=True))


def entries_of(cases, days=1):
    """The same for a Series on the first days of its periods."""
    return [(f"{date:%Y-%m-%d}", days, value) for date, value in cases.items()]


def refusal(cases, cause, **options):
    with pytest.raises(ValueError, match=cause) as error:
        read(cases, **options)
    return str(error.value)


def following(message, cases, line=0, **names):
    """The cases after a user has run that line of the message."""
    names = {"pd": pd, "cases": cases.copy(), **names}
    exec(re.findall("`(.*?)`", message)[line], names)
    return names["cases"]
