import gc
import pickle

import casadi as ca
import control as ct
import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from scipy import special, stats

import epgcontrol as epg
from tests import cases

STATE = np.array([0.03, 0.2, 2.0, 0.3, 0.7])


def by_hand(state):
    (I, R), q, x = state[:2], state[2:3], state[3:]
    best = special.softmax(cases.paper_reward(state[:2], x, q) - [0.2038 - 0.2 * I, 0])
    rates = [(cases.BETAS @ x * (1 - I - R) - 0.1) * I, 0.1 * I - 0.005 * R]
    level = special.rel_entr(x, best).sum() / 4 + cases.paper_storage(state[:2], x, q)
    return [*rates, 4 * cases.paper_update(state[:2], x, q), *(best - x)], level


def test_casadi_functions_serve_a_users_optimiser():
    model, (rates, level) = epg.to_casadi(cases.example(), {"kappa": 4}), by_hand(STATE)
    assert_allclose(model.dynamics(0, STATE, 0).full().ravel(), rates, rtol=1e-8)
    assert float(model.storage(t=0, x=STATE, u=0)["storage"]) == pytest.approx(level)
    assert float(model.output(0, STATE, 0)[model.output_labels.index("B")]) == pytest.approx(0.178)
    x = ca.MX.sym("x", 5)
    rest = ca.rootfinder("rest", "newton", ca.Function("f", [x], [model.dynamics(0, x, 0)]))
    assert float(rest([0.02, 0.39, 0, 0.5, 0.5])[0]) == pytest.approx(cases.I_STAR)


def test_sympy_expressions_are_in_named_states_and_parameters():
    model, (rates, level) = epg.to_sympy(cases.example(), {"kappa": 4}), by_hand(STATE)
    at = model.params | dict(zip(model.states, STATE, strict=True)) | dict.fromkeys(model.inputs, 0)
    assert_allclose(np.array(model.dynamics.subs(at), dtype=float).ravel(), rates, rtol=1e-8)
    assert float(model.storage.subs(at)) == pytest.approx(level)
    law = epg.CustomMechanism(
        lambda y, x, q, k: k["gain"] * (0.02 - y[0]), lambda y, x, q: [q, 0], 1, params={"gain": 2}
    )
    assert (
        sp.latex(epg.to_sympy(epg.EPG(cases.game(), law)).dynamics[2])
        == r"gain \left(0.02 - I\right)"
    )


def stepped(t, x, u, params):
    steps = sum(np.where(u[0] > k / 10, x[0], -k) for k in range(20))
    return np.sqrt(np.clip(steps + 150, 0, 100)) + np.interp(t, range(-9, 9), np.arange(18) % 3)


def kinked(t, x, u, params):
    first = np.maximum(np.clip(x[0], -0.5, 0.5), np.where((u[0] > 0) & (t > 0), x[1], -1))
    return [first * (first > 0.1), max(abs(x[0]), x[1] % 0.3) + special.expit(u[0]) + np.sign(t)]


@pytest.mark.slow_after(2)
@pytest.mark.parametrize(
    "make",
    [
        lambda: ct.nlsys(kinked, inputs=1, states=2),
        lambda: ct.tf(1, [1, 2, 3]),
        lambda: ct.nlsys(stepped, inputs=1, states=1),
        lambda: cases.example(epg.BNN(2, max_rate=0.1), q_limits=(0.2, 0.4), nonnegative=True),
        lambda: cases.measured_through(ct.ss(-0.1, 0.1, 1, 0)),
    ],
)
def test_the_two_forms_agree_on_branches(make):
    symbolic, numeric = epg.to_sympy(system := make()), epg.to_casadi(system)
    whole = sp.Matrix([*symbolic.dynamics, *symbolic.output]).subs(symbolic.params)
    code = sp.lambdify([symbolic.time, symbolic.states, symbolic.inputs], list(whole), "math")
    generator = np.random.default_rng(0)
    for _ in range(30):
        point = [
            generator.normal(),
            generator.uniform(0.3, 0.6, len(symbolic.states)),
            generator.normal(size=len(symbolic.inputs)),
        ]
        assert_allclose(
            code(*point),
            ca.vertcat(numeric.dynamics(*point), numeric.output(*point)).full().ravel(),
            atol=1e-10,
        )


def test_a_maximum_is_written_as_one():
    block = ct.nlsys(lambda t, x, u, _: np.maximum(x, 0) + np.minimum(x, u), inputs=1, states=1)
    model = epg.to_sympy(block)
    (x,), (u,) = model.states, model.inputs
    assert model.dynamics[0] == sp.Max(x, 0) + sp.Min(x, u)


@pytest.mark.slow
def test_what_has_no_storage_or_no_expression():
    for export in (epg.to_casadi, epg.to_sympy):
        assert export(cases.example(kappa=0)).storage is export(epg.Replicator(2)).storage is None
        with (
            pytest.warns(epg.TracingWarning),
            pytest.raises(epg.NotApplicableError, match="traced"),
        ):
            export(ct.nlsys(lambda t, x, u, params: float(x[0]), inputs=0, states=1))
    with pytest.raises(epg.NotApplicableError, match="to_casadi"):
        epg.to_sympy(epg.PBR(epg.IIDNoise(stats.norm()), 2))
    dynamics = epg.to_casadi(epg.PBR(epg.Perturbation(lambda z: z @ np.log(z)), 2)).dynamics
    gc.collect()
    assert float(dynamics(0, [0, 1], [1, 0])[0]) == pytest.approx(special.expit(1))


def test_an_input_with_a_states_label_gets_its_own_symbol():
    model = epg.to_sympy(ct.ss(-2, 1, 1, 0, inputs="x[0]"))
    (x,), (u,) = model.states, model.inputs
    assert (model.dynamics[0].coeff(x), model.dynamics[0].coeff(u)) == (-2, 1)


NOISES = {
    "perturbation": lambda: epg.Perturbation(lambda z: z @ np.log(z)),
    "gumbel": lambda: epg.IIDNoise(stats.gumbel_r()),
}
POINT = (0, [0.3, 0.7], [1, 0])


def logit_rate_and_storage():
    """Both noises above are logit's, for which S is the Kullback-Leibler divergence."""
    shares, best = np.array(POINT[1]), special.softmax(POINT[2])
    return [best[0] - shares[0], special.rel_entr(shares, best).sum()]


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("noise", NOISES)
def test_a_users_function_outlives_the_model_that_it_calls(noise):
    model = epg.to_casadi(epg.PBR(NOISES[noise](), 2))
    x = ca.MX.sym("x", 2)
    both = ca.vertcat(model.dynamics(0, x, POINT[2])[0], model.storage(0, x, POINT[2]))
    users = ca.Function("users", [x], [both])
    del model, both
    for gain in range(100):  # These push the model out of the package's cache.
        epg.to_casadi(ct.ss(-1, gain, 1, 0))
    gc.collect()
    assert_allclose(users(POINT[1]).nonzeros(), logit_rate_and_storage(), rtol=1e-6)


@pytest.mark.parametrize("noise", NOISES)
def test_a_model_pickles_under_any_noise_as_it_was_when_exported(noise):
    rule = epg.PBR(NOISES[noise](), 2, rate=5)
    model = epg.to_casadi(rule, params={"rate": 1})
    rule.params["mu"] = 9
    copy = pickle.loads(pickle.dumps(model))
    values = [float(copy.dynamics(*POINT)[0]), float(copy.storage(*POINT))]
    assert_allclose(values, logit_rate_and_storage(), rtol=1e-6)


def test_the_advice_of_to_sympy_on_a_computed_endemic_point_works():
    game = epg.Game(epg.SEIRS(0.1, 0.3, 0.005), cases.BETAS, [0.2, 0])
    block = epg.EPG(game, epg.PassivityMechanism(game, 0.17, [0.2, 0], 1, 3))
    with pytest.raises(epg.NotApplicableError, match="endemic point that is computed") as refusal:
        epg.to_sympy(block)
    assert "Logit" not in str(refusal.value)
    assert epg.to_casadi(block).state_labels == ["E", "I", "R", "q"]
    assert epg.to_sympy(block.split()[0]).state_labels == ["E", "I", "R"]
