"""Every true/false argument means the same however the truth value is spelt."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest

import epgcontrol as epg
from tests import cases


def simulated(**options):
    return epg.simulate(cases.example(), [0, 1, 2], 0, cases.START, **options)


def through_a_pole(ignore_errors):
    rule = epg.LearningRule(2, field=lambda x, p: np.array([1, -1]) / np.sqrt(0.6 - x[0]))
    try:
        epg.simulate(rule, [0, 1], 0, [0.5, 0.5], ignore_errors=ignore_errors)
    except epg.SimulationError:
        return False
    return True


def has_a_legend(show_legend):
    plot = simulated().plot(show_legend=show_legend)
    plt.close(plot.figure)
    return plot.axes[0, 0].get_legend() is not None


def copies_names(flag):
    linear = epg.PBR(epg.Logit(1), 2).linearize([0.5, 0.5], [0, 0], copy_names=flag)
    return linear.input_labels == ["p[0]", "p[1]"]


def has_one_output_axis(squeeze):
    decay = epg.simulate(ct.ss(-1, 1, 1, 0), [0, 1], 1, squeeze=squeeze)
    return decay.outputs.ndim == 1


def halves(**options):
    return cases.example().syslist[0].split(**options)[0]


# Each function says whether its flag took effect.
TAKES_EFFECT = {
    "ignore_errors": through_a_pole,
    "transpose": lambda flag: len(simulated(transpose=flag).states) == 3,
    "return_states": lambda flag: len(tuple(simulated(return_states=flag))) == 3,
    "squeeze": has_one_output_axis,
    "show_legend": has_a_legend,
    "copy_names": copies_names,
    "reduced": lambda flag: epg.linearize(cases.example(), reduced=flag).nstates == 4,
    "nonnegative": lambda flag: cases.mechanism(nonnegative=flag).nonnegative is True,
    "forcing": lambda flag: halves(forcing=flag).ninputs > halves().ninputs,
    "incidence": lambda flag: "incidence" in halves(incidence=flag).output_labels,
    "per_respondent": lambda flag: epg.count_answers([0, 1], 2, per_respondent=flag).ndim == 2,
}


@pytest.mark.parametrize("name", TAKES_EFFECT)
def test_numpys_truth_values_and_one_and_zero_are_flags(name):
    for flag in (True, np.True_, 1, np.int64(1), False, np.False_, 0):
        assert TAKES_EFFECT[name](flag) == bool(flag), flag


@pytest.mark.parametrize("name", TAKES_EFFECT)
@pytest.mark.parametrize("value", ["False", 2])
def test_anything_else_is_refused_by_name(name, value):
    with pytest.raises(TypeError, match=f"{name} = {value!r} is not a truth value"):
        TAKES_EFFECT[name](value)


def test_a_sweep_shows_its_progress_bar_only_for_a_true_flag(capsys):
    def sweep(progress):
        epg.sweep(cases.example(), [0, 1], cases.START, {"kappa": [1]}, progress=progress)
        return capsys.readouterr().err

    assert "1/1" in sweep(np.True_)
    assert sweep(0) == ""
    with pytest.raises(TypeError, match="progress = 'no' is not a truth value"):
        sweep("no")
