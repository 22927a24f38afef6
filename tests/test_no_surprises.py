import sys

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special
from scipy.integrate import solve_ivp

import epgcontrol as epg
from tests import cases
from tests.processes import run_python
from tests.references import stored


def decades(low, high):
    return st.floats(np.log10(low), np.log10(high)).map(lambda power: 10**power)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("mode", [-1, 0, 1])
def test_the_main_job_is_silent_and_changes_no_setting_in_each_numpy_mode(mode):
    if not hasattr(ca.GlobalOptions, "setNumpyMode") and mode:
        pytest.skip("this CasADi has one mode")
    printed = run_python(f"""
        import signal, warnings
        import casadi as ca, control as ct, matplotlib as mpl, numpy as np
        mpl.use("agg")
        getattr(ca.GlobalOptions, "setNumpyMode", int)({mode})

        def settings():
            numpy_mode = getattr(ca.GlobalOptions, "getNumpyMode", int)()
            return (
                numpy_mode, np.geterr(), np.get_printoptions(), np.random.get_state()[1].tolist(),
                dict(ct.config.defaults), dict(mpl.rcParams), list(warnings.filters),
                signal.getsignal(signal.SIGINT),
            )

        before = settings()
        import epgcontrol as epg
        from tests import cases
        loop, design = cases.designed(cases.game(), epg.PBR(epg.Logit(1), 2), 0.15)
        epg.simulate(loop, cases.days(1000), 0, cases.START).plot()
        report = epg.analyze(loop, cases.START)
        assert settings() == before
        print(round(design.beta, 7), round(report.refined_peak_bound.ratio, 4), report.unassessed)
    """)
    assert printed == f"{cases.BETA_STAR:.7f} {stored.PEAK_RATIO[1]:.4f} {{}}\n"


def build(r0, immunity, mu, money=1.0, time=1.0):
    """The loop with rates per `time` days and costs in units of 1/`money`."""
    top = 0.1 * r0
    betas = time * np.array([0.1 + 0.4 * (top - 0.1), top])
    game = epg.Game(
        epg.SIRS(0.1 * time, time / immunity), betas, lambda I: [money * (0.21 - 0.2 * I), 0]
    )
    rule = epg.PBR(epg.Logit(mu * money), 2, rate=time)
    return cases.designed(game, rule, 0.1 * money, kappa=money, upsilon=3 / time**0.5)


plausible = {"r0": decades(1.01, 20), "immunity": decades(7, 18250), "mu": decades(1e-3, 100)}
units = {"money": st.sampled_from([1e-6, 100, 1e6]), "time": st.sampled_from([1, 365])}


@pytest.mark.slow
@given(first=decades(1e-9, 0.1), **plausible, **units)
def test_the_whole_plausible_range_gives_right_answers(first, r0, immunity, mu, money, time):
    loop, design = build(r0, immunity, mu, money, time)
    betas, target, eta = loop.params["betas"] / time, design.beta / time, 1 / (1 + 0.1 * immunity)
    gap = design.reward[0] / money - 0.21 + 0.2 * eta * (1 - 0.1 / target)
    share = special.expit(gap / mu)
    assert_allclose(
        [betas @ [share, 1 - share], share * design.reward[0] / money], [target, 0.1], rtol=1e-7
    )

    def rates(t, z):
        I, R, B = np.exp(min(z[0], 0)), z[1], betas[1] - np.ptp(betas) * np.clip(z[3], 0, 1)
        I_hat, R_hat = np.array([eta, 1 - eta]) * (1 - 0.1 / B)
        drive = I_hat - I + eta * (z[0] - np.log(I_hat)) + 9 * (target - B)
        drive += B / 0.1 * (R - R_hat) * (1 - eta - R)
        best = special.expit((gap - z[2] * np.ptp(betas)) / mu)
        return [B * (1 - I - R) - 0.1, 0.1 * I - R / immunity, drive, best - z[3]]

    days = cases.days(200, 0.1)
    exact = solve_ivp(
        rates, (0, 200), [np.log(first), 0, 0, 0.5], "LSODA", days, rtol=1e-11, atol=1e-13
    )
    response = epg.simulate(loop, days / time, 0, {"I": first, "R": 0, "q": 0, "x": [0.5, 0.5]})
    assert_allclose(response.states["I"], np.exp(exact.y[0]), rtol=1e-4)
    assert np.isfinite(response.y).all()


@pytest.mark.slow
@settings(max_examples=10)
@given(**plausible, **units)
def test_a_change_of_units_changes_no_verdict(r0, immunity, mu, money, time):
    def verdicts(money, time):
        loop, design = build(r0, immunity, mu, money, time)
        report, level = epg.analyze(loop), time * 1e-3 * (0.03 * (r0 - 1)) ** 2
        checks = (report.stability, report.rule_passivity, report.game_passivity, report.lyapunov)
        assert all(checks)
        return [
            design.infectious,
            report.stability.decay_rate / time,
            report.margins.delay * time,
            epg.peak_bound(loop, level=level).ratio,
            # Nearer to rest, rounding decides how far up the spend bound is rounded.
            epg.spend_bound(loop, level=max(level, 1e-6 * mu * time)).value / money,
        ]

    assert_allclose(verdicts(money, time), verdicts(1, 1), rtol=1e-4)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("money", [1e-6, 1e6])
def test_a_fault_is_caught_in_any_units(money):
    game = epg.Game(epg.SIRS(0.1, 0.005), cases.BETAS, lambda I: [money * (0.2038 - 0.2 * I), 0])
    for gain in (1, 1.01):
        law = cases.typed_in(
            lambda y, x, q, gain=gain: gain * money * cases.paper_update(y, x, q),
            lambda y, x, q: money * cases.paper_reward(y, x, q / money),
            lambda y, x, q: money * cases.paper_storage(y, x, q),
        )
        loop = cases.loop_with(law, epg.PBR(epg.Logit(money), 2), game)
        assert (
            epg.check_passivity(loop.syslist[0]).holds
            == epg.check_lyapunov(loop).holds
            == (gain == 1)
        )


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    response = epg.simulate(cases.example(), [0, 1], 0, cases.START)
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        response.to_pandas()


def test_a_change_that_would_have_no_effect_is_refused():
    for part in (cases.mechanism(), cases.game().epidemic):
        with pytest.raises(TypeError):
            part.params["kappa"] = 10
    for part in (cases.mechanism(), cases.game(), cases.game().epidemic):
        with pytest.raises(AttributeError, match="build a new one"):
            part.cost = 10


def test_likely_slips_get_their_own_advice():
    design = epg.optimal_design(cases.game(), epg.Logit(1), 0.15)
    with pytest.raises(TypeError, match=r"beta_bar = <Design> is not numeric; pass its \.beta"):
        cases.mechanism(beta_bar=design)
    with pytest.raises(TypeError, match="not given the time"):
        epg.CustomMechanism(None, lambda t, x, u, params: [1, 0], 0)
    with pytest.raises(ValueError, match="pass it as initial_state="):
        epg.simulate(cases.example(), [0, 1], cases.START)
    with pytest.raises(ValueError, match="multiply a ratio"):
        epg.tune(cases.example(), cases.START, peak_limit=1.3)
    with pytest.raises(ValueError, match="leave one out"):
        epg.Epidemic(
            lambda y, B: np.array([-1, 1]) * (B * y[0] - 0.1) * y[1],
            lambda B: [0.1 / B, 1 - 0.1 / B],
            ["S", "I"],
        )


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_results_and_errors_print_on_any_console(encoding):
    code = """
        import epgcontrol as epg
        from tests import cases
        wrong = cases.loop_with(cases.typed_in(lambda y, x, q: y[0] - 0.02))
        for loop in (cases.example(), wrong, cases.example(epg.Replicator(2))):
            report = epg.analyze(loop, cases.START)
            print(report, report.unassessed, report.margins, report.peak_bound, report.equilibria)
        check = epg.check_passivity(wrong.syslist[0])
        print(check, check.condition, f"{check.searched}", [check.condition])
        try:
            epg.peak_bound(wrong, cases.START)
        except epg.NotApplicableError as error:
            print(error)
    """
    printed = run_python(code, PYTHONIOENCODING=encoding)
    assert "kappa dS_epg/dt <= -p_dot'x_dot" in printed
    assert "dV/dt <= 0 fails" in printed
    assert "\\u" not in printed.lower()
