import math

import pytest

import epgcontrol as epg
from tests import cases

MODEST = {"beta_bar": cases.BETA_STAR, "r_bar": cases.R_STAR}


def test_a_revision_that_keeps_q():
    design = epg.optimal_design(cases.game(), epg.Logit(1), 0.15)
    revision = epg.revise(cases.example(**cases.GENEROUS), design)
    assert revision.level == pytest.approx(0.1152291168, rel=1e-7)
    assert revision.peak.ratio == pytest.approx(42.19772508, rel=1e-6)


@pytest.mark.parametrize(
    ("upsilon", "level", "ratio"),
    [
        (3, 0.0003907696776, 1.574340046),
        (1, 4.341885307e-05, 1.188038161),
        (0.5, 1.085471327e-05, 1.113398478),
    ],
)
def test_a_bumpless_revision_and_the_inverse_questions(upsilon, level, ratio):
    loop = cases.example(**cases.GENEROUS)
    revision = epg.revise(loop, {**MODEST, "upsilon": upsilon}, bumpless=True)
    assert revision.state["q"] == pytest.approx(-25.92593309, rel=1e-7)
    assert revision.level == pytest.approx(level, rel=1e-7)
    assert revision.peak.ratio == pytest.approx(ratio, rel=1e-6)
    response = epg.simulate(loop, cases.days(2000), 0, revision.state, revision.params)
    assert response.states["I"].max() < revision.peak.value
    assert level * (1 - 2e-5) < epg.max_level(loop, ratio, revision.params) <= level
    assert upsilon * (1 - 1e-5) < epg.max_upsilon(loop, revision.state, ratio, MODEST) <= upsilon


def test_the_ends_of_the_inverse_questions():
    loop = cases.example()
    assert epg.max_level(loop, 60) == math.inf
    assert epg.max_upsilon(loop, epg.equilibrium(loop), 1.1) == math.inf
    with pytest.raises(epg.NotApplicableError, match="no upsilon guarantees"):
        epg.max_upsilon(loop, cases.START, 1.2)
    with pytest.raises(ValueError, match=r"pass 1\.15"):
        epg.max_level(loop, 0.15)
    with pytest.raises(epg.NotApplicableError, match="no finite q"):
        epg.revise(loop, MODEST, cases.START, bumpless=True)
