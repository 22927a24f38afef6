import math

import pytest

import epgcontrol as epg
from tests import cases
from tests.references import stored

MODEST = {"beta_bar": cases.BETA_STAR, "r_bar": cases.R_STAR}


def test_a_revision_that_keeps_q():
    design = epg.optimal_design(cases.game(), epg.Logit(1), 0.15)
    revision = epg.revise(cases.example(**cases.GENEROUS), design)
    assert revision.level == pytest.approx(stored.REVISION_THAT_KEEPS_Q["level"], rel=1e-7)
    assert revision.peak.ratio == pytest.approx(
        stored.REVISION_THAT_KEEPS_Q["peak_bound_ratio"], rel=1e-6
    )


@pytest.mark.parametrize("upsilon", stored.BUMPLESS_REVISIONS)
def test_a_bumpless_revision_and_the_inverse_questions(upsilon):
    expected = stored.BUMPLESS_REVISIONS[upsilon]
    level = expected["level"]
    ratio = expected["peak_bound_ratio"]
    loop = cases.example(**cases.GENEROUS)
    revision = epg.revise(loop, {**MODEST, "upsilon": upsilon}, bumpless=True)
    assert revision.state["q"] == pytest.approx(expected["q"], rel=1e-7)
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
