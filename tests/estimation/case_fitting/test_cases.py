"""From a table of reported cases to rates, and every form in which such a table comes."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import odeint

import epgcontrol as epg
from tests import cases

SIRS, DATES, CHANGE = (
    epg.SIRS(1 / 7, 1 / 250),
    pd.date_range("2020-12-07", periods=84),
    ["2021-01-04"],
)


@cache
def truth():
    """The expected counts of 10 million people, a fifth of them reported, and the last state."""

    def rates(state, t, B):
        new = B * (1 - state[0] - state[1]) * state[0]
        return [new - state[0] / 7, state[0] / 7 - state[1] / 250, new]

    path = np.array([[5e-5, 0, 0]])
    for B, days in ((0.35, 28), (0.12, 56)):
        piece = odeint(rates, path[-1], range(days + 1), (B,), rtol=1e-11, atol=1e-15)
        path = np.vstack([path, piece[1:]])
    return 2e6 * np.diff(path[:, 2]), path[-1, :2]


def daily():
    return pd.Series(np.random.default_rng(0).negative_binomial(50, 50 / (50 + truth()[0])), DATES)


def weekly():
    return daily().groupby(DATES.to_period("W")).sum()


def fitted(series, **options):
    return epg.fit_cases(SIRS, series, 1e7, 0.2, **{"changes": CHANGE} | options)


@cache
def clean(kind):
    return fitted(
        {"daily": daily, "weekly": weekly, "holed": lambda: daily().mask(DATES[40] == DATES)}[
            kind
        ]()
    )


def written(pattern):
    return daily().set_axis(DATES.strftime(pattern))


def test_expected_counts_give_back_the_rates_and_the_last_state():
    found = fitted(pd.Series(truth()[0], DATES))
    assert_allclose(found.transmission, [0.35, 0.12], rtol=1e-6)
    assert_allclose(list(found.state.values()), truth()[1], rtol=1e-5)
    assert (found.fits, found.periods) == (True, ("2020-12-07", "2021-01-04"))


FORMS = {
    "a time of day": lambda: (
        daily().set_axis(DATES + pd.to_timedelta(17 + DATES.day % 2, "h")),
        {},
        "daily",
    ),
    "a time zone": lambda: (daily().tz_localize("Asia/Tokyo"), {}, "daily"),
    "dates": lambda: (daily().set_axis(DATES.date), {}, "daily"),
    "periods": lambda: (daily().to_period("D"), {}, "daily"),
    "shuffled text": lambda: (
        written("%Y-%m-%dT18:00:00").sample(frac=1, random_state=0),
        {},
        "daily",
    ),
    "day first": lambda: (written("%d/%m/%Y").sort_index(), {}, "daily"),
    "month first": lambda: (written("%m/%d/%y"), {}, "daily"),
    "month names": lambda: (written("%d %b %Y"), {}, "daily"),
    "numbers": lambda: (written("%Y%m%d").rename(int), {}, "daily"),
    "commas": lambda: (daily().map("{:,}".format), {}, "daily"),
    "dots": lambda: (daily().map(lambda count: f" {count:,}".replace(",", ".")), {}, "daily"),
    "a table": lambda: (daily().to_frame("cases"), {}, "daily"),
    "cumulative": lambda: (daily().cumsum(), {"cumulative": True}, "daily"),
    "ISO weeks": lambda: (weekly().set_axis(DATES[::7].strftime("%G-W%V")), {}, "weekly"),
    "week starts": lambda: (weekly().set_axis(DATES[::7]), {"week": "start"}, "weekly"),
    "week ends": lambda: (daily().resample("W").sum(), {"week": "end"}, "weekly"),
    "weekly totals": lambda: (weekly().cumsum(), {"cumulative": True}, "weekly"),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_answer_of_the_clean_series(form):
    series, options, kind = FORMS[form]()
    found = fitted(series, **options)
    assert_allclose(found.transmission, clean(kind).transmission, rtol=1e-9)
    assert found.state == pytest.approx(clean(kind).state)


@pytest.mark.parametrize(
    ("change", "options", "kind", "note"),
    [
        (lambda s, day: s.astype(str).mask(day, ""), {}, "holed", "Blank entries"),
        (lambda s, day: s[~day], {}, "holed", "Absent dates count as unknown"),
        (lambda s, day: s.mask(day, -70), {}, "holed", "Negative counts"),
        (
            lambda s, day: s.mask(day, -7000).cumsum(),
            {"cumulative": True},
            "holed",
            "Falls of the total",
        ),
        (lambda s, day: pd.concat([s, s[day]]), {}, "daily", "Repeated rows"),
    ],
)
def test_each_flaw_has_its_treatment_and_is_reported(change, options, kind, note):
    found = fitted(change(daily(), DATES[40] == DATES), **options)
    assert_allclose(found.transmission, clean(kind).transmission, rtol=1e-9)
    assert any(note in text and "2021-01-16" in text for text in found.notes)


def test_absent_dates_can_mean_no_cases_and_a_total_spans_them():
    day = DATES[40] == DATES
    assert_allclose(
        fitted(daily()[~day], absent="zero").transmission, fitted(daily().mask(day, 0)).transmission
    )
    totals = pd.Series(truth()[0], DATES).cumsum() + 1e5
    found = fitted(totals[DATES.day_of_week < 5], cumulative=True)
    assert_allclose(found.transmission, [0.35, 0.12], rtol=1e-3)
    assert "covers an unknown time" in " ".join(found.notes)


@pytest.mark.parametrize(
    ("series", "options", "message"),
    [
        (lambda: daily().cumsum(), {}, "looks cumulative.*Pass cumulative=True"),
        (daily, {"cumulative": True}, "pass cumulative=False"),
        (lambda: written("%d/%m/%Y")[25:37], {}, "with the day first or with the month first"),
        (
            lambda: daily().set_axis(pd.to_datetime(DATES.strftime("%d/%m/%Y"), format="mixed")),
            {},
            "swapped",
        ),
        (lambda: written("%y-%m-%d"), {}, "seem to start with the year"),
        (lambda: written("%a %d/%m/%Y")[25:37], {}, "with the day first or with the month first"),
        (lambda: daily().resample("W").sum(), {}, "week='start' or week='end'"),
        (
            lambda: pd.concat([daily()[:56], daily()[56:].resample("W").sum()]),
            {},
            "not clear what each covers",
        ),
        (lambda: daily().reset_index(drop=True), {}, "where dates should be"),
        (lambda: pd.concat([daily(), daily() + 1]), {}, "several different counts for 2020-12-07"),
        (lambda: daily().mask(daily() > 999, daily() / 1000), {}, "dtype=str"),
        (lambda: daily().astype(str).mask(DATES[3] == DATES, "<5"), {}, "no count.*<5"),
        (lambda: daily() * 10**4, {}, "pass the number of people"),
        (daily, {"changes": ["2020-01-01"]}, "distinct dates after 2020-12-07"),
        (lambda: daily().tolist(), {}, "has no dates"),
    ],
)
def test_what_is_unclear_is_refused_with_its_cause(series, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fitted(series(), **options)


def test_one_rate_for_two_periods_does_not_look_sound_and_a_weekday_pattern_does_no_harm():
    assert "DOES NOT FIT" in str(fitted(daily(), changes=()))
    assert fitted((daily() * np.tile([1.3, 1.4, 1.3, 1.1, 0.8, 0.5, 0.6], 12)).round()).fits


def test_the_result_gives_ranges_and_draws_for_a_game():
    found = clean("daily")
    ranges, drawn = found.ranges([1, 0]), found.draw(4000, [1, 0])
    assert np.all(
        np.less(ranges["betas"][0], [0.12, 0.35]) & np.greater(ranges["betas"][1], [0.12, 0.35])
    )
    assert ranges["I"][0] < truth()[1][0] < ranges["I"][1]
    for name, ends in ranges.items():
        assert_allclose(np.quantile(drawn[name], [0.025, 0.975], axis=0), ends, rtol=0.01)
    assert found.plot().axes.flat[0].get_lines()[1].get_ydata().tolist() == daily().tolist()


@pytest.mark.parametrize("name", ["SEIRS", "groups"])
def test_known_rates_are_recovered_from_the_counts_of_agents(name):
    seirs = epg.Game(epg.SEIRS(1 / 7, 1 / 3, 1 / 250), [0.2, 0.26, 0.36], [2, 0.6, 0])
    game, shares = (
        seirs if name == "SEIRS" else cases.ages(),
        {"young": [0, 0, 1], "old": [0, 1, 0]},
    )
    still = epg.LearningRule(3, rates=lambda x, p: np.zeros((3, 3)))
    loop = cases.observed(
        epg.closed_loop(epg.EPG(game, epg.ConstantReward([0, 0, 0])), still), reporting=0.4
    )
    start = {"I": 2e-4, "R": 0.1} | (
        {"E": 2e-4, "x": [0, 0, 1]} if name == "SEIRS" else {"x": shares}
    )
    counts = epg.simulate_agents(loop, range(85), start, 10**7, 1).outputs
    sizes = {"": 1e7} if name == "SEIRS" else {"_old": 4e6, "_young": 6e6}
    table = pd.DataFrame(
        {g[1:]: (counts[f"reported{g}"][0, 1:] * n).round() for g, n in sizes.items()}, DATES
    )
    found = epg.fit_cases(game, table, 1e7, 0.4, initial_state={"R": 0.1})
    rates = [found.transmission] if name == "SEIRS" else list(found.transmission.values())
    assert_allclose(np.ravel(rates), [0.36, 0.26][: len(rates)], rtol=0.01)
    assert all(
        value == pytest.approx(counts[key][0, -1], rel=0.05) for key, value in found.state.items()
    )


def test_rates_per_year_are_named_as_a_cause():
    with pytest.raises(epg.SolverError, match="are per day"):
        epg.fit_cases(epg.SIRS(52, 1.5), daily(), 1e7)


def test_a_start_is_not_given_to_a_compartment_whose_name_only_begins_alike():
    flows = {**cases.sirs_flows(), ("R_old", None): cases.leaving(2, 1 / 250)}
    epidemic = epg.Epidemic(flows, states=["I", "R", "R_old"])
    found, plain = (
        epg.fit_cases(each, daily(), 1e7, 0.2, CHANGE, initial_state={"R": 0.3})
        for each in (epidemic, SIRS)
    )
    assert found.state["R_old"] == 0
    assert_allclose(found.transmission, plain.transmission, rtol=1e-4)


SEIRS = epg.SEIRS(1 / 7, 1 / 3, 1 / 250)


def test_the_first_infected_can_be_given():
    given = fitted(pd.Series(truth()[0], DATES), initial_state={"I": 5e-5})
    assert list(given.params) == ["transmission"]
    assert_allclose(given.transmission, [0.35, 0.12], rtol=1e-6)
    seirs = epg.fit_cases(SEIRS, weekly(), 1e7, 0.2, CHANGE, initial_state={"E": 2e-5})
    assert (list(seirs.params), seirs.unidentified) == (["transmission", "I"], ())


@pytest.mark.parametrize(
    ("initial_state", "message"),
    [({"E": 200}, "more than everybody"), ({"E": 0, "I": 0}, "nobody is infected")],
)
def test_a_first_state_that_cannot_start_an_outbreak_is_refused(initial_state, message):
    with pytest.raises(ValueError, match=message):
        epg.fit_cases(SEIRS, weekly(), 1e7, initial_state=initial_state)


def test_a_first_state_that_the_counts_cannot_tell_does_not_block_draws():
    """Germany's counts from 2021-05-03, by JHU CSSE (CC BY 4.0)."""
    counts = [5510, 24111, 22458, 17917, 15090, 13125, 0, 7321, 19696, 6590, 13631]
    counts += [10377, 7370, 7067, 5381, 7576, 11881, 10727, 8096, 6419, 4643]
    series = pd.Series(counts, pd.date_range("2021-05-03", periods=21))
    fit = epg.fit_cases(SEIRS, series, 83e6, 0.3, keep=True)
    assert "steady growth" in fit.notes[-1]
    low, high = fit.ranges([0])["betas"]
    assert low < np.median(fit.draw(100, [0])["betas"]) < high
    # In steady growth at the rate r, I' = E/3 - I/7 = r I; and these counts fall by 3% a day.
    assert fit.params["E"] / fit.params["I"] == pytest.approx(3 * (1 / 7 - 0.03), rel=0.2)


def test_a_rate_that_the_counts_cannot_tell_does_block_them():
    fit = fitted(weekly(), changes=[*CHANGE, "2021-02-27", "2021-02-28"])
    with pytest.raises(epg.NotApplicableError, match="fewer changes"):
        fit.draw(10, [0, 1])
