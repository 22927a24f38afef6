"""Folds that Newton's method passes over: reinfection, with treatment that speeds up abruptly."""

import re

import numpy as np
import pytest

import epgcontrol as epg
from tests import folds

KINK = 0.012


def surge(I):
    return folds.RECOVERY * I + 0.3 * np.maximum(I - KINK, 0)


def smooth_step(I):
    return I * (folds.RECOVERY + 0.15 * (1 + np.tanh(100 * (I - 0.05))))


def test_the_threshold_is_a_fold_at_a_kink():
    model = folds.sirs(surge, reinfection=5)
    assert model.epidemic.threshold == pytest.approx(model.rate_for(KINK), rel=1e-9)


def test_the_threshold_is_a_smooth_fold():
    model = folds.sirs(smooth_step, reinfection=2)
    assert model.epidemic.threshold == pytest.approx(model.fold()[0], rel=1e-9)


def test_an_endemic_point_is_right_or_refused():
    model = folds.sirs(smooth_step, reinfection=2)
    refusals = []
    for rate in np.linspace(1.001 * model.fold()[0], model.invasion(), 20, endpoint=False):
        try:
            level = model.epidemic.endemic(rate)[0]
        except epg.SolverError as error:
            refusals.append(str(error))
        else:
            assert level == pytest.approx(model.highest_level(rate), rel=1e-8)
    assert refusals
    assert all("passed over that endemic point" in message for message in refusals)


def test_a_game_above_the_invasion_threshold_works_and_is_told_the_fold():
    model = folds.sirs(smooth_step, reinfection=2)
    game = epg.Game(model.epidemic, [1.01 * model.invasion(), 0.2], [1, 0])
    design = epg.optimal_design(game, epg.Logit(0.3), 0.3)
    assert design.infectious == pytest.approx(model.highest_level(design.beta), rel=1e-8)
    fold = re.search(r"from the fold at ([\d.]+)", design.note).group(1)
    assert float(fold) == pytest.approx(model.fold()[0], rel=1e-5)


@pytest.mark.filterwarnings("ignore:.*trace")
def test_a_function_for_the_endemic_point_serves_where_it_is_refused():
    model = folds.sirs(smooth_step, reinfection=2)

    def endemic(B):
        I = model.highest_level(min(float(B), 100))
        return [I, smooth_step(I) / (folds.WANING + 2 * B * I)]

    epidemic = epg.Epidemic(lambda y, B: model.epidemic.dynamics(y, B), endemic, ["I", "R"])
    rate = 1.001 * model.fold()[0]
    assert epidemic.endemic(rate)[0] == pytest.approx(model.highest_level(rate))
