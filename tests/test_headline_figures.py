"""The README's headline figures, read from the README itself."""

import re

import pytest

import epgcontrol as epg
from tests import cases
from tests.processes import ROOT
from tests.references import stored


def figures_in_readme(sentence):
    """Return the README's figures as printed, where they stand for each {} of the sentence."""
    text = " ".join((ROOT / "README.md").read_text("utf-8").split())
    pattern = r"(\d+(?:\.\d+)?)".join(map(re.escape, sentence.split("{}")))
    match = re.search(pattern, text)
    assert match, f"The README no longer says: {sentence}"
    return match.groups()


def rounded_like(value, printed):
    """Return the value as text, with as many decimals as the printed figure has."""
    _, _, decimals = printed.partition(".")
    return f"{value:.{len(decimals)}f}"


def test_the_papers_designs_to_every_printed_digit():
    figures_in_readme("(docs/theory.md#the-papers) to every printed digit")
    theory = (ROOT / "docs/theory.md").read_text("utf-8")
    in_paper = dict(re.findall(r"^\| (.+?) \| ([\d.]+) \| [\d.]+ \|$", theory, re.MULTILINE))
    modest = epg.optimal_design(cases.game(), epg.Logit(1), 0.15)
    generous = epg.optimal_design(cases.game(), epg.Logit(1), 1)
    ours = {
        "beta*, budget 0.15": modest.beta,
        "r*[0]": modest.reward[0],
        "x*[0]": modest.shares[0],
        "I*": modest.infectious,
        "R*": cases.game().epidemic.endemic(modest.beta)[1],
        "beta*, budget 1": generous.beta,
        "r*[0], budget 1": generous.reward[0],
        "I*, budget 1": generous.infectious,
    }
    for quantity, value in ours.items():
        assert rounded_like(value, in_paper[quantity]) == in_paper[quantity], quantity


def test_the_spends_with_a_wrong_recovery_rate():
    percent_off, plain, budget, washed = figures_in_readme(
        "recovery rate that is {}% off](docs/robust.md), the paper's mechanism spends {} on a "
        "budget of {}. With a washout it spends {}."
    )
    truth = {"recovery_rate": 0.1 * (1 + float(percent_off) / 100)}
    rule = epg.PBR(epg.Logit(1), 2)
    references = stored.WRONG_MODELS["faster recovery"]
    for washout, printed, reference in (
        (None, plain, references["final_spend"]),
        (100, washed, references["final_spend_with_washout"]),
    ):
        loop, _ = cases.designed(
            cases.game(), rule, float(budget), nonnegative=True, washout=washout
        )
        spend = epg.equilibrium(loop, params=truth).outputs["spend"]
        assert rounded_like(spend, printed) == printed
        assert rounded_like(reference, printed) == printed


def test_the_spends_in_a_first_wave():
    """The mechanism's spend has a reference. The predictive policy's is only a pin."""
    of_policy, of_mechanism = figures_in_readme(
        "holds the same peak as the mechanism for a total spend of {} against {}."
    )
    loop = cases.wave_loop()
    policy = epg.PredictivePolicy(loop, limits={"I": 0.033})
    table = epg.compare(loop, [0, 730], cases.WAVE_START, {"predictive": policy})
    assert rounded_like(table.total_spend["predictive"], of_policy) == of_policy
    assert rounded_like(table.total_spend["mechanism"], of_mechanism) == of_mechanism
    assert rounded_like(stored.FIRST_WAVE["total_spend"], of_mechanism) == of_mechanism
    assert table.peak["predictive"] == pytest.approx(table.peak["mechanism"], rel=0.01)
