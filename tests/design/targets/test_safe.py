import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import epgcontrol as epg
from tests import cases
from tests.references import from_paper, stored

# The paper's safe targets for the budget 0.15 and mu_upper = 1.0, 1.1, ..., 4.9, good to 2e-6.
PRINTED = from_paper([
    0.1691258789, 0.1691966797, 0.1692552734, 0.169306543, 0.1693529297,
    0.1693919922, 0.1694261719, 0.1694579102, 0.1694859863, 0.1695116211,
    0.1695335937, 0.1695543457, 0.169573877, 0.1695909668, 0.1696068359,
    0.1696214844, 0.1696361328, 0.1696483398, 0.1696605469, 0.1696715332,
    0.1696825195, 0.1696922852, 0.1697008301, 0.169709375, 0.1697179199,
    0.1697252441, 0.1697325684, 0.1697398926, 0.1697459961, 0.16975271,
    0.1697588135, 0.1697643066, 0.1697697998, 0.169775293, 0.1697801758,
    0.1697850586, 0.1697893311, 0.1697936035, 0.169797876, 0.1698015381,
])  # fmt: skip


def test_the_printed_safe_targets():
    found = [epg.safe_design(cases.game(), epg.Logit(7), 0.15, k / 10).beta for k in range(10, 50)]
    assert_allclose(found, PRINTED, atol=2e-6, rtol=0)


def test_the_safe_design_of_the_scenarios():
    design = epg.safe_design(cases.game(), epg.Logit(1), 1, 5)
    assert design.beta == pytest.approx(stored.SAFE_BETA, rel=1e-8)
    assert_allclose([*design.reward, design.spend], [0.2038 - 0.2 * design.infectious, 0, 1])
    assert not design.is_global
    assert epg.budget_bound(cases.game(), epg.Logit(1), 0.167, 5) == pytest.approx(
        stored.BUDGET_BOUND_OF_FIRST_TARGET, rel=1e-8
    )


@given(st.floats(0.01, 1), st.floats(0.2, 3), st.floats(0.3, 1), st.booleans())
def test_the_simulated_long_run_spend_is_within_the_bound(share, mu_upper, budget, probit):
    game, family = (
        cases.three_strategies(),
        epg.Probit(np.diag([1, 2, 3])) if probit else epg.Logit(1),
    )
    design = epg.safe_design(game, family, budget, mu_upper)
    law = epg.PassivityMechanism(game, design.beta, design.reward, 5, 3, nonnegative=True)
    loop = cases.loop_with(law, epg.PBR(family.with_mu(share * mu_upper), 3), game)
    spend = epg.simulate(loop, [0, 60000], 0, {**cases.START, "x": [1, 0, 0]}).outputs["spend"][-1]
    assert spend <= epg.budget_bound(game, family, design.beta, mu_upper) + 1e-6 <= budget + 2e-6
    worst = epg.worst_spend(
        game, family, design.beta, design.reward, (0, share * mu_upper), nonnegative=True
    )
    assert spend == pytest.approx(worst, abs=1e-5)


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("ends", [(0, 0.5), (0.5, 4), (2, 2)])
def test_the_worst_spend_against_the_logit_formula(ends, nonnegative):
    share, gap = (0.19 - cases.BETA_STAR) / 0.04, cases.R_STAR[0] - 0.2038 + 0.2 * cases.I_STAR
    q = (gap - np.linspace(*ends, 11) * special.logit(share)) / 0.04
    rewards = q[:, None] * cases.BETAS + cases.R_STAR
    spends = rewards @ [share, 1 - share] - nonnegative * rewards.min(axis=1)
    found = epg.worst_spend(
        cases.game(), epg.Logit(1), cases.BETA_STAR, cases.R_STAR, ends, nonnegative=nonnegative
    )
    assert found == pytest.approx(spends.max(), rel=1e-7)


def test_unbounded_noise_and_the_preconditions():
    game, logit = cases.game(), epg.Logit(1)
    assert (
        epg.worst_spend(game, logit, 0.169, [0.2, 0], (1, math.inf), nonnegative=True) == math.inf
    )
    with pytest.raises(ValueError, match=r"beta_bar = 0\.171 must be below 0\.17"):
        epg.budget_bound(game, logit, 0.171, 5)
    with pytest.raises(ValueError, match=r"budget = 0\.09 .* must exceed 0\.0999"):
        epg.safe_design(game, logit, 0.09, 5)
    with pytest.raises(epg.EradicationError) as caught:
        epg.safe_design(epg.Game(game.epidemic, [0.05, 0.19], [0.5, 0]), logit, 3, 1)
    assert caught.value.spend == pytest.approx(9 / 14 * (0.5 + math.log(9 / 5)))
