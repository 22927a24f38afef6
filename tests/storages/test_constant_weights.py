"""Storages that are found, held to their own formula typed in, a new search, and long runs."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import epgcontrol as epg
from epgcontrol.games.scope import Scope
from epgcontrol.storages.adversary import Adversary
from tests import cases, folds
from tests.cases import infection, leaving


def stages(count, waning=1 / 250):
    """SIRS whose immunity passes through several stages."""
    names = ["I", *(f"R{k}" for k in range(count)), None]
    flows = {(None, "I"): infection(0), ("I", "R0"): leaving(0, 1 / 7)}
    flows |= {(names[k], names[k + 1]): leaving(k, count * waning) for k in range(1, count + 1)}
    return epg.Epidemic(flows, states=names[:-1])


def hospital():
    flows = {
        (None, "E"): infection(1),
        ("E", "I"): leaving(0, 1 / 3),
        ("I", "H"): leaving(1, 0.05 / 7),
        ("I", "R"): leaving(1, 0.95 / 7),
        ("H", "R"): leaving(2, 0.1),
        ("R", None): leaving(3, 1 / 250),
    }
    return epg.Epidemic(flows, states=["E", "I", "H", "R"])


def between(epidemic, low=0.16, high=0.4):
    return epg.Game(epidemic, [low, high], [1, 0])


GAMES = {
    "SIRS": lambda: between(stages(1)),
    "SEIRS": lambda: between(epg.SEIRS(1 / 7, 1 / 3, 1 / 250)),
    "SEIRS, wide": lambda: between(epg.SEIRS(1 / 7, 1 / 3, 1 / 250), 0.145, 0.6),
    "hospital": lambda: between(hospital()),
    "vaccination": lambda: epg.Game(
        cases.vaccination(),
        effects={"B": [0.25, 0.25, 0.4, 0.4], "v": [0.002, 0, 0.002, 0]},
        cost=[3, 2, 1, 0],
    ),
    "three stages": lambda: between(stages(3)),
    "2 groups": cases.ages,
    "5 groups": lambda: cases.many_groups(5),
    "16 groups": lambda: cases.many_groups(16),
}
built = cache(lambda name: GAMES[name]())


def typed_in(storage, epidemic, states, rest):
    """The formula of the docstring, for rows of states."""
    weights = np.array(list(storage.weights.values()))
    shifts = [0 if name.partition("_")[0] in ("E", "I") else 1e-3 for name in storage.weights]
    a, b = (np.concatenate([y, 1 - epidemic.totals(y)], axis=-1) + shifts for y in (states, rest))
    quadratic = np.einsum("ri,ij,rj->r", states - rest, storage.quadratic, states - rest)
    return (a - b - b * np.log(a / b)) @ weights + quadratic


def fresh_margin(game, coefficients=None):
    storage, scope = epg.find_storage(game), Scope.above(game, game.risk, None)
    form, own = storage._form, storage._coefficients / np.abs(storage._coefficients).max()
    adversary = Adversary(form, lambda cube: game.inputs_at(scope.shares(cube)), scope.dimension, 7)
    tried = own if coefficients is None else coefficients(own.copy())
    return -(adversary.worst_rows(tried, thorough=True) @ tried).max()


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("name", GAMES)
def test_a_found_storage_stands_a_new_search_and_falls_from_extreme_starts(name):
    game, generator = built(name), np.random.default_rng(1)
    storage, epidemic = epg.find_storage(game), game.epidemic
    assert (storage.basis, storage.form, storage.lowest_level) == ("search", "constant", None)
    assert fresh_margin(game) > 0

    block = epg.EPG(game, epg.ConstantReward(np.zeros(game.strategies)))
    days, size = (
        np.r_[0, np.geomspace(0.01, 6000, 400)],
        len(epidemic.states) // len(epidemic.groups),
    )
    for trial in range(6):
        shares = np.concatenate([np.eye(n)[generator.integers(n)] for n in game.populations.counts])
        start = generator.dirichlet(np.full(size + 1, 0.1), len(epidemic.groups))[:, 1:].ravel()
        start[epidemic.carriers] = (start[epidemic.carriers] + 1e-9) * [1e-12, 1, 1e-4][trial % 3]
        states = epg.simulate(block, days, shares, 0.99999 * start).x.T
        inputs = game.inputs_at(shares)
        values = typed_in(storage, epidemic, states, epidemic.endemic_points(inputs)[0])
        assert values[0] == pytest.approx(storage(states[0], inputs), rel=1e-9)
        assert values.min() > -1e-14
        assert np.diff(values).max() < 1e-12
        assert values[-1] < 0.5 * values[0]


def test_the_search_catches_a_storage_that_is_slightly_wrong():
    def spoilt(coefficients):
        coefficients[0] *= 1.1
        return coefficients

    assert fresh_margin(built("SEIRS"), spoilt) < 0
    assert fresh_margin(built("5 groups"), lambda c: c * (np.arange(len(c)) != 4)) < 0


@pytest.mark.slow
def test_plain_sirs_by_its_flows_passes_the_checks_and_has_the_closed_form():
    game = built("SIRS")
    assert_allclose(game.epidemic.endemic(0.3), epg.SIRS(1 / 7, 1 / 250).endemic(0.3), rtol=1e-13)
    loop, design = cases.designed(game, epg.PBR(epg.Logit(0.4), 2), 0.3, upsilon=1)
    start = {"I": 0.01, "R0": 0.4, "q": 0, "x": [0.3, 0.7]}
    report, response = epg.analyze(loop, start), epg.simulate(loop, cases.days(6000), 0, start)
    assert report.game_passivity
    assert report.lyapunov
    assert {report.lyapunov.basis, report.game_passivity.basis, report.peak_bound.basis} == {
        "search"
    }
    assert "found by a search, for B in [0.16, 0.4]" in str(report)
    assert response.outputs["I"].max() <= report.refined_peak_bound.value <= report.peak_bound.value
    assert response.outputs["I"][-1] == pytest.approx(design.infectious, rel=1e-5)
    # The weight of I is the target's B, as in the paper's storage.
    rest = game.epidemic.endemic(design.beta)
    value = loop.syslist[0].storage([1e-200, rest[1], 0], design.shares)
    assert value == pytest.approx(design.beta * rest[0] * np.log(1e200 * rest[0]), rel=0.01)


def test_it_is_deterministic_found_once_and_printable():
    first, again = epg.find_storage(built("SEIRS")), epg.find_storage(GAMES["SEIRS"]())
    assert first is epg.find_storage(built("SEIRS"))
    assert first.weights == again.weights
    assert (first.quadratic == again.quadratic).all()
    assert all(text in str(first) for text in ("search", "B in [0.16, 0.4]", "P, row R"))


@pytest.mark.slow
def test_inputs_near_the_threshold_are_left_out_and_named():
    game = between(epg.SEIRS(1 / 7, 1 / 3, 1 / 250), 0.05)
    storage = epg.find_storage(game)
    assert 1 / 7 < storage.inputs["B"][0] < 0.16
    assert "where the endemic I is above" in str(storage)
    loop = cases.loop_with(epg.PassivityMechanism(game, 0.143, [1, 0], 1, 1), setting=game)
    with pytest.raises(epg.NotApplicableError, match="leaves out the target"):
        epg.peak_bound(loop, level=1e-6)


def test_an_unstable_endemic_point_is_refused_and_the_rest_still_works():
    game = between(stages(8), 0.18, 0.25)
    with pytest.raises(epg.NotApplicableError, match=r"unstable for B = .*PIMechanism"):
        epg.PassivityMechanism(game, 0.2, [1, 0], 1, 1)
    design = epg.optimal_design(game, epg.Logit(1), 0.1)
    assert "UNSTABLE" in str(design)
    loop = cases.loop_with(epg.ConstantReward(design.reward), setting=game)
    assert not epg.check_stability(loop)


@pytest.mark.slow
def test_when_none_is_found_the_error_says_so():
    """With five stages the endemic point is stable, but only just."""
    with pytest.raises(epg.NotApplicableError, match=r"no storage was found.*stable.*simulate"):
        epg.find_storage(between(stages(5), 0.2, 0.4))


def test_the_storage_leaves_out_the_inputs_with_a_second_state_of_rest():
    model = folds.model("strong reinfection")
    storage = epg.find_storage(epg.Game(model.epidemic, [0.1, 0.4], [1, 0]))
    assert model.invasion() < storage.inputs["B"][0] < 0.2
    with pytest.raises(epg.NotApplicableError, match="second state of rest under all"):
        epg.find_storage(epg.Game(model.epidemic, [0.1, 0.14], [1, 0]))
