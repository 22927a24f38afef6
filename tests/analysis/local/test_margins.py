import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import epgcontrol as epg
from tests import cases


def with_payoffs_through(loop, filter_):
    """The loop with the same filter on every payoff."""
    game, rule = loop.syslist
    filters = [
        ct.ss(filter_, inputs=f"raw[{i}]", outputs=f"p[{i}]", name=f"filter{i}")
        for i in range(rule.strategies)
    ]
    raw = game.copy(name="game")
    raw.update_names(outputs=[label.replace("p[", "raw[") for label in game.output_labels])
    signals = {"inputs": game.input_labels, "outputs": rule.input_labels}
    filtered = ct.interconnect([raw, *filters], check_unused=False, **signals)
    return epg.closed_loop(filtered, rule)


def three_with_pi():
    game = epg.Game(epg.SIRS(0.1, 0.005), [0.12, 0.15, 0.19], lambda I: [4 - 3 * I, 0.2, 0])
    return cases.loop_with(epg.PIMechanism(game, 0.16, [4, 0.2, 0], 50, 3), setting=game)


@pytest.mark.parametrize(("kappa", "delay", "crossovers"), [(1, 446, 1), (4, 75, 3), (10, 30, 1)])
def test_example_2(kappa, delay, crossovers):
    loop = cases.example(kappa=kappa)
    margins, transfer = epg.margins(loop), epg.loop_transfer(loop)
    assert margins.delay == pytest.approx(delay, abs=0.5)
    assert len(margins.crossovers) == crossovers
    _, phases, _, _, frequencies, _ = ct.stability_margins(transfer, returnall=True)
    assert_allclose(margins.crossovers, np.sort(frequencies), rtol=1e-6)
    assert margins.phase == pytest.approx(min(phases, key=abs), rel=1e-6)
    assert margins.gain == np.inf
    assert_allclose(
        np.sort_complex(ct.feedback(transfer).poles()), epg.check_stability(loop).eigenvalues
    )


@pytest.mark.slow_after(2)
@pytest.mark.parametrize(
    "build",
    [cases.example, lambda: cases.example(kappa=4), lambda: cases.example(kappa=10), three_with_pi],
)
def test_a_pade_delay_on_either_side_of_the_margin(build):
    loop = build()
    delay = epg.margins(loop).delay
    for factor in (0.98, 1.02):
        delayed = with_payoffs_through(loop, ct.tf(*ct.pade(factor * delay, 8)))
        assert epg.check_stability(delayed).holds == (factor < 1)


@pytest.mark.parametrize(("build", "channels"), [(cases.example, 1), (three_with_pi, 2)])
def test_a_gain_on_either_side_of_the_margin(build, channels):
    loop = with_payoffs_through(build(), ct.tf(1, [400, 40, 1]))
    gain, plain = epg.margins(loop).gain, epg.loop_transfer(loop)
    assert plain.ninputs == channels
    assert 1 < gain < np.inf
    for factor in (0.999, 1.001):
        poles = ct.feedback(factor * gain * plain, np.eye(channels)).poles()
        assert (poles.real.max() < 0) == (factor < 1)


def test_a_reporting_delay_between_the_halves():
    game, rule = cases.example().syslist
    delay = ct.tf(*ct.pade(14, 3), inputs="I", outputs="I_measured")
    parts = [*game.split(measured=["I"]), delay, rule]
    loop = ct.interconnect(parts, inplist=[], outputs=["I", "I_measured"], check_unused=False)
    now, late = epg.simulate(loop, cases.days(300), 0, cases.START).outputs
    assert late[0] == pytest.approx(now[0])
    assert_allclose(late[44:], now[30:-14], rtol=1e-4)
    report = epg.analyze(loop, cases.START)
    assert report.equilibrium.outputs["I_measured"] == pytest.approx(cases.I_STAR)
    assert report.stability
    assert "other blocks" in report.unassessed["lyapunov"]
