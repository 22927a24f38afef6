"""Policies side by side."""

import control as ct
import numpy as np
import pytest
from scipy.integrate import odeint
from scipy.special import softmax

import epgcontrol as epg
from tests import cases
from tests.cases import WAVE_START
from tests.references import stored


def test_the_first_wave_under_four_policies():
    loop = cases.wave_loop()
    table = epg.compare(
        loop, [0, 730], WAVE_START, {"MPC": epg.PredictivePolicy(loop, {"I": 0.033})}
    )
    row = table.to_pandas().loc["mechanism"]
    assert row["peak"] == pytest.approx(stored.FIRST_WAVE["peak"], abs=1e-4)
    for column in ("highest_spend", "total_spend"):
        assert row[column] == pytest.approx(stored.FIRST_WAVE[column], rel=1e-3)

    def unpaid(state, t):
        (I, R, _), x = state[:3], state[3:]
        new = x @ [0.16, 0.25, 0.4] * (1 - I - R) * I
        return [new - I / 7, I / 7 - R / 250, new, *(softmax(-np.array([3, 0.8, 0]) / 0.4) - x)]

    path = odeint(unpaid, [1e-4, 0, 0, 0, 0, 1], cases.days(730, 10), rtol=1e-10, atol=1e-14)
    assert table.peak["nothing"] == pytest.approx(path[:, 0].max(), rel=1e-4)
    assert table.infections["nothing"] == pytest.approx(path[-1, 2], rel=1e-6)
    assert table.total_spend["constant reward"] == pytest.approx(365, rel=0.01)
    assert table.peak["MPC"] <= 0.033
    labels = [text.get_text() for text in table.plot().axes.flat[0].get_legend().get_texts()]
    assert labels[:5] == ["nothing", "constant reward", "mechanism", "MPC", "limit"]


def test_overrides_reach_every_policy_and_a_period_samples_the_mechanisms():
    params, washed = {"recovery_rate": 0.09, "kappa": 4}, cases.mechanism(washout=100)
    table = epg.compare(
        cases.example(),
        [0, 4000],
        cases.START,
        {"washout": washed},
        period=7,
        delay=7,
        params=params,
    )
    for name, loop, own in (
        ("mechanism", cases.example(), params),
        ("washout", cases.loop_with(washed), {"recovery_rate": 0.09}),
    ):
        I = epg.simulate_sampled(loop, cases.days(4000), cases.START, 7, 7, own).outputs["I"]
        assert table.peak[name] == pytest.approx(I.max(), rel=1e-3)
        assert table.settling_time[name] == pytest.approx(
            np.flatnonzero(np.abs(I / I[-1] - 1) > 0.02)[-1], abs=1
        )
    idle = {"idle": ct.tf([0], [1, 0], 7, inputs="I", outputs="r[0]")}
    late = epg.compare(cases.example(), [0, 400], cases.START, idle, delay=7, params=params)
    assert late.peak["mechanism"] == pytest.approx(table.peak["mechanism"], rel=1e-4)
    with pytest.raises(ValueError, match="pass period too"):
        epg.compare(cases.example(), [0, 1], cases.START, delay=7)


@pytest.mark.slow
def test_the_report_sets_the_first_year_beside_the_budget():
    loop = cases.wave_loop()
    for params in ({}, {"recovery_rate": 0.15}):
        report = epg.analyze(loop, WAVE_START, params)
        run = epg.simulate(loop, cases.days(365, 20), 0, WAVE_START, params)
        recovered = params.get("recovery_rate", 1 / 7) * np.trapezoid(I := run.outputs["I"], run.t)
        expected = {
            "spend": np.trapezoid(run.outputs["spend"], run.t),
            "infections": recovered + I[-1] - I[0],
            "budget": 0.5 * 365,
        }
        assert report.first_year == pytest.approx(
            {k: float(v) for k, v in expected.items()}, rel=1e-4
        )
        assert "against 182.5 a year at rest" in str(report)
