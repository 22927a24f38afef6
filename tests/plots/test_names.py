"""A user's names are drawn letter for letter, and a `label=` as Matplotlib draws it."""

import io
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import pytest

import epgcontrol as epg
from tests import cases

NAMES = ["$5 (10% of $50)", "_none", r"$1 to $2 \$"]
DAYS = range(30)
START = {"I": 0.01, "R": 0.3, "x": [0.2, 0.3, 0.5]}


def drawn_texts(plot):
    """The strings in the saved figure. One that was typeset falls into pieces there."""
    file = io.StringIO()
    with plt.rc_context({"svg.fonttype": "none"}):
        plot.figure.savefig(file, format="svg")
    elements = ElementTree.fromstring(file.getvalue()).iter("{http://www.w3.org/2000/svg}text")
    return {element.text for element in elements}


def named_game(params=None):
    betas = dict(zip(NAMES, [0.12, 0.15, 0.19], strict=True))
    if params is None:
        return epg.Game(epg.SIRS(0.1, 0.005), betas, [0.5, 0.2, 0])
    return epg.Game(
        epg.SIRS(0.1, 0.005),
        betas,
        lambda I, params: [params[NAMES[0]], params[NAMES[1]], 0],
        params=params,
    )


def loop_for(game):
    return cases.loop_with(epg.ConstantReward([0.3, 0.1, 0]), setting=game)


@pytest.mark.parametrize("method", ["plot", "plot_triangle"])
def test_strategies(method):
    response = epg.simulate(loop_for(named_game()), DAYS, 0, START)
    assert set(NAMES) <= drawn_texts(getattr(response, method)())


def test_groups():
    games = {"_young": named_game(), "old": named_game()}
    groups = epg.Groups(games, [0.5, 0.5], [[2, 1], [1, 2]])
    law = epg.ConstantReward({name: [0.3, 0.1, 0] for name in games})
    rules = {name: epg.PBR(epg.Logit(1), 3) for name in games}
    response = epg.simulate(epg.closed_loop(epg.EPG(groups, law), rules), DAYS, 0, START)
    assert {"_young", *NAMES} <= drawn_texts(response.plot())
    assert "_young" in drawn_texts(response.plot_triangle())


def test_policies():
    policies = {name: epg.ConstantReward([k, 0]) for k, name in enumerate(NAMES)}
    start = {"I": 0.01, "R": 0.3, "x": [0.5, 0.5]}
    comparison = epg.compare(cases.loop_with(policies["_none"]), DAYS, start, policies)
    assert set(NAMES) <= drawn_texts(comparison.plot())


def test_parameters_and_metrics():
    grid = {NAMES[0]: [0.5, 0.6], NAMES[1]: [0.1, 0.2]}
    loop = loop_for(named_game({NAMES[0]: 0.5, NAMES[1]: 0.2}))
    table = epg.sweep(loop, DAYS, START, grid, metrics={NAMES[2]: "peak"}, trajectories=["x[0]"])
    assert set(NAMES) <= drawn_texts(table.plot_heatmap(NAMES[2]))
    assert f"Share of {NAMES[0]}" in drawn_texts(table.plot_bands())


def test_names_survive_a_second_plot_on_the_same_axes_whose_label_is_typeset():
    response = epg.simulate(loop_for(named_game()), DAYS, 0, START)
    first = response.plot(label="plain")
    texts = drawn_texts(response.plot(ax=first, label=r"$\kappa = 2$"))
    assert {"plain", *NAMES} <= texts
    assert r"$\kappa = 2$" not in texts
