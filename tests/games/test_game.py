import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import epgcontrol as epg

SIRS = epg.SIRS(0.1, 0.005)


@pytest.mark.parametrize("kind", [list, tuple, np.array, pd.Series])
def test_any_container_and_integers_work(kind):
    game = epg.Game(SIRS, kind([1, 2, 3]), kind([9, 5, 4]))
    assert game.betas.tolist() == [1, 2, 3]
    assert game.relative_cost(0).tolist() == [5, 1, 0]


def test_the_callers_arrays_are_neither_shared_nor_locked():
    betas = np.array([0.15, 0.19])
    game = epg.Game(SIRS, betas, [1, 0])
    betas[0] = 0.01
    assert game.betas[0] == 0.15


def test_a_cost_may_branch():
    game = epg.Game(SIRS, [0.15, 0.19], lambda I: [max(0.1, 0.3 - 5 * I) + 1, 1])
    assert_allclose([game.relative_cost(I)[0] for I in (0.01, 0.5)], [0.25, 0.1])


@pytest.mark.parametrize(
    ("betas", "cost", "message"),
    [
        ([0.19, 0.15], [0, 0.2], "betas = .0.19, 0.15. must be strictly increasing. List the"),
        ([0.15, 0.15], [0.2, 0], "strictly increasing"),
        ([0.15, 0.19], [0, 0.2], "strictly decreasing.*List the strategies"),
        ([0.15, 0.19], [0.2, 0.2], "strictly decreasing"),
        ([0.15, 0.19], lambda I: [0.1 - 0.2 * I, 0], "at I = 0.5.*level off"),
        ([0.15, 0.19], [0.3, 0.2, 0], "cost has 3 entries"),
        ([0.15], [0.2], "2 to 300"),
        (np.linspace(0.1, 1, 301), [0.2], "2 to 300"),
        ([-0.1, 0.19], [0.2, 0], "negative"),
        ([0.15, math.nan], [0.2, 0], "betas = .* is not finite"),
        ([0.15, 0.19], [math.inf, 0], "cost = .* is not finite"),
        ([0.15, 0.19], lambda I: [math.exp(-I), 0], "cost does not trace faithfully"),
        ([0.15, 0.19], lambda I: [1 - max(0.0, float(I) - 0.5), 0], "does not trace"),
    ],
)
def test_bad_games_are_refused(betas, cost, message):
    with pytest.raises(ValueError, match=message):
        epg.Game(SIRS, betas, cost)


@pytest.mark.parametrize("arguments", [(epg.SIRS, [1, 2], [1, 0]), (SIRS, ["1", "2"], [1, 0])])
def test_wrong_types_are_refused(arguments):
    with pytest.raises(TypeError, match="; pass "):
        epg.Game(*arguments)


@pytest.mark.parametrize("rates", [[0.1, 0.2, 0.3], [-0.1, 0.2], [0.1, float("nan")]])
def test_a_fault_in_effects_is_not_blamed_on_betas(rates):
    with pytest.raises(ValueError, match=r"effects\['B'\] = ") as caught:
        epg.Game(epg.SIS(0.1), effects={"B": rates}, cost=[1, 0])
    assert "betas" not in str(caught.value)


def test_a_parameter_is_traced_back_to_the_argument_that_gave_it():
    by_effects = epg.Game(epg.SIS(0.1), effects={"B": [0.2, 0.3]}, cost=[1, 0])
    by_betas = epg.Game(epg.SIS(0.1), [0.2, 0.3], [1, 0])
    groups = epg.Groups({"a": by_effects, "b": by_betas}, [1, 1], [[1, 1], [1, 1]])
    assert by_effects.argument_behind("betas") == "effects['B']"
    assert groups.argument_behind("betas_a") == "effects['B'] of group 'a'"
    assert groups.argument_behind("betas_b") == "betas_b"
