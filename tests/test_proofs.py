"""Symbolic proofs of the storages' identities, on the package's own expressions.

These are what lets a verdict on built-in parts say "theorem". The proofs for rules are for two to
four strategies; nothing in them depends on that number.
"""

import itertools

import casadi as ca
import numpy as np
import pytest
import sympy as sp

import epgcontrol as epg
from epgcontrol.learning.noiseless import switching_integral, switching_rate
from epgcontrol.symbolic.expressions.sympy_form import as_sympy

B = sp.Symbol("B", positive=True)


def is_zero(expression):
    numerator = sp.together(expression).as_numer_denom()[0]
    return sp.expand(numerator) == 0


def formulas(epidemic, storage=None, **fixed):
    """y, the parameters, f, ŷ and U, with symbols for every parameter that is not `fixed`."""
    free = [name for name in epidemic.params if name not in fixed]
    y, u, values = (ca.SX.sym("s", size) for size in (len(epidemic.states), 1, len(free)))
    params = dict(zip(free, ca.vertsplit(values), strict=True)) | fixed
    states, constants = (
        sp.symbols(names, positive=True) for names in (list(epidemic.states), free)
    )
    found = (
        as_sympy(expression, ca.vertcat(y, u, values), [*states, B, *constants], {})
        for expression in (
            epidemic.rates_of(y, u, params),
            epidemic.endemic_of(u, params),
            (storage or epidemic.storage_of)(y, u, params),
        )
    )
    return states, constants, next(found), next(found), next(found)[0]


def rate_of(storage, states, rates):
    return sum(storage.diff(state) * rate for state, rate in zip(states, rates, strict=True))


def assert_least_at_rest(storage, states, rest):
    """It is zero and flat there, and strictly convex, since its Hessian is a positive diagonal."""
    at_rest = dict(zip(states, rest, strict=True))
    assert is_zero(storage.subs(at_rest))
    assert all(is_zero(storage.diff(state).subs(at_rest)) for state in states)
    assert all(storage.diff(a, b) == 0 for a, b in itertools.combinations(states, 2))


def test_sis():
    (I,), _, f, (I_hat,), U = formulas(epg.SIS(0.1))
    assert is_zero(rate_of(U, [I], f) + B**2 * (I - I_hat) ** 2)
    assert not is_zero(rate_of(2 * U, [I], f) + B**2 * (I - I_hat) ** 2)
    assert_least_at_rest(U, [I], [I_hat])
    assert is_zero(U.diff(I, 2) - B * I_hat / I**2)


def test_sirs():
    (I, R), (gamma, psi, theta), f, (I_hat, R_hat), U = formulas(epg.SIRS(0.1, 0.1), death_rate=0)
    dissipation = B**2 * ((I - I_hat) ** 2 + (psi + theta) / gamma * (R - R_hat) ** 2)
    assert is_zero(rate_of(U, [I, R], f) + dissipation)
    assert_least_at_rest(U, [I, R], [I_hat, R_hat])
    assert is_zero(U.diff(I, 2) - B * I_hat / I**2)
    assert is_zero(U.diff(R, 2) - B**2 / gamma)


def test_sirs_with_deaths():
    """The endemic I is a root of a quadratic. Shown to be one, it can stand as a symbol."""
    (I, R), (gamma, psi, theta, delta), f, (I_hat, R_hat), U = formulas(epg.SIRS(0.1, 0.1))
    (root,) = {power for power in I_hat.atoms(sp.Pow) if power.exp == sp.S.Half}
    s, level, omega = sp.Symbol("s"), sp.Symbol("level", positive=True), psi + theta
    a, b = delta * (B - delta), B * (omega + gamma) + delta * (B - gamma - delta - theta - omega)
    c = (B - gamma - delta - theta) * omega
    assert is_zero(root.base - (sp.Rational(1, 4) - a * c / b**2))
    assert is_zero(I_hat.subs(root, s) - c / b / (s + sp.S.Half))  # So a Î² − b Î + c = 0.
    assert is_zero((R_hat * (omega - delta * I_hat) - gamma * I_hat).subs(root, s))

    immune = gamma * level / (omega - delta * level)
    at_rest = f.subs({I: level, R: immune})
    assert is_zero(at_rest[1])
    assert is_zero(at_rest[0] * (omega - delta * level) / level - (a * level**2 - b * level + c))
    # The package's U is the usual one in Î and R̂.
    slopes = [B * (1 - I_hat / I), B**2 * (R - R_hat) / (gamma + delta * R_hat)]
    assert all(
        is_zero((U.diff(y) - slope).subs(root, s)) for y, slope in zip((I, R), slopes, strict=True)
    )
    rate = B * (1 - level / I) * (f[0] - I * at_rest[0] / level)
    rate += B**2 * (R - immune) / (gamma + delta * immune) * f[1]
    dissipation = B * (B - delta) * (I - level) ** 2
    dissipation += B**2 * (omega - delta * I) * (R - immune) ** 2 / (gamma + delta * immune)
    assert is_zero(rate + dissipation)  # Both terms are positive, since δ < γ < B and δ < ω.


def test_seir():
    """The three ratios multiply to 1, so their sum is at least 3."""
    (S, E, I), (_, _, theta), f, (S_hat, E_hat, I_hat), U = formulas(epg.SEIR(0.1, 0.2, 0.01))
    ratios = [S_hat / S, S * I * E_hat / (S_hat * I_hat * E), E * I_hat / (E_hat * I)]
    assert is_zero(sp.prod(ratios) - 1)
    dissipation = theta * (S - S_hat) ** 2 / S + B * S_hat * I_hat * (sum(ratios) - 3)
    assert sp.cancel(rate_of(U, [S, E, I], f) + dissipation) == 0
    assert_least_at_rest(U, [S, E, I], [S_hat, E_hat, I_hat])


@pytest.mark.parametrize(
    "epidemic",
    [epg.SIS(0.1), epg.SIRS(0.1, 0.1), epg.SEIR(0.1, 0.2, 0.01)],
    ids=["SIS", "SIRS", "SEIR"],
)
def test_below_the_threshold(epidemic):
    """Each rate is a sum of terms that are not positive while B is at most the threshold."""
    y, constants, f, _, U = formulas(epidemic, storage=epidemic.disease_free_storage_of)
    gamma, *others = constants
    if len(y) == 1:
        expected = B * y[0] * (B - sum(constants) - B * y[0])
    elif len(y) == 2:
        (I, R), (psi, theta, delta) = y, others
        sigma = gamma + delta + theta
        expected = B * I * ((1 - I) * (B - sigma) + I * (delta - sigma))
        expected -= B**2 * (psi + theta - delta * I) * R**2 / gamma
    else:
        (S, _, I), (epsilon, theta) = y, others
        expected = (B - (epsilon + theta) * (gamma + theta) / epsilon) * I - theta * (
            1 - S
        ) ** 2 / S
    assert is_zero(rate_of(U, y, f) - expected)
    state, rate = np.array([0.3, 0.2, 0.1])[: len(y)], epidemic.threshold
    below = U.subs(
        dict(zip([*y, B, *constants], [*state, rate, *epidemic.params.values()], strict=True))
    )
    assert epidemic.storage(state, rate * (1 + 1e-10)) == pytest.approx(float(below), rel=1e-7)


@pytest.mark.parametrize("damping", [None, 7])
@pytest.mark.parametrize("nonnegative", [False, True])
def test_the_mechanism_adds_nothing_to_the_epidemics_rate(damping, nonnegative):
    """κ d𝒮/dt + ṗ'ẋ = κ ∇U·f − damping · (dB/dt)². These numbers are exact in binary."""
    game = epg.Game(epg.SIS(0.25), [0.5, 0.75, 1], lambda I: [2 - I, 1 - I / 2, 0])
    arguments = (game, 0.75, [1, 0, 0], 1, 1, *[damping] * bool(damping), nonnegative)
    law = (epg.DampedMechanism if damping else epg.PassivityMechanism)(*arguments)
    model, (v, w) = epg.to_sympy(epg.EPG(game, law)), sp.symbols("v w")
    (I, q), motion, kappa = model.states, sp.Matrix([v, w, -v - w]), sp.Symbol("kappa")
    variables, rates = [I, q, *model.inputs], [*model.dynamics, *motion]
    gaps = [sp.expand(p - model.output[2]) for p in model.output[:3]]
    supply = sum(rate_of(gap, variables, rates) * dx for gap, dx in zip(gaps, motion, strict=True))
    extra = kappa * (rate_of(model.storage, variables, rates) - model.storage.diff(I) * rates[0])
    damped = sp.Symbol("damping") * (v / 2 + w / 4) ** 2 if damping else 0
    assert is_zero(extra + supply + damped)


@pytest.mark.parametrize("count", [2, 3, 4])
def test_logit(count):
    """With C = x + ẋ/λ, the rate is −λ²μ Σ (C − x)(ln C − ln x), which is never positive."""
    model = epg.to_sympy(epg.PBR(epg.Logit(1), count))
    x, mu, rate, shift = sp.symbols(f"x:{count}", positive=True), *sp.symbols("mu rate shift")
    weights = sp.symbols(f"w:{count}", positive=True)

    def plain(expression):
        """Every maximum of payoffs is a shift against overflow, which must cancel."""
        floors = {
            sp.Max(sp.Float(1e-300), old): new for old, new in zip(model.states, x, strict=True)
        }
        expression = expression.xreplace(floors).xreplace(dict(zip(model.states, x, strict=True)))
        return expression.replace(lambda node: isinstance(node, sp.Max), lambda _: shift)

    def on_simplex(expression):
        logarithms = {p: mu * sp.log(w) for p, w in zip(model.inputs, weights, strict=True)}
        expression = sp.expand(expression.subs(logarithms)).subs(
            sp.exp(shift), sp.Symbol("k", positive=True)
        )
        return sp.expand_log(sp.expand(expression), force=True).subs(x[-1], 1 - sum(x[:-1]))

    storage, field = plain(model.storage), plain(model.dynamics)
    assert is_zero(on_simplex(storage.diff(shift)))
    for k, p in enumerate(model.inputs):
        assert is_zero(on_simplex(storage.diff(p) - field[k]))
        assert is_zero(on_simplex(field[k] - rate * (weights[k] / sum(weights) - x[k])))
        slope = storage.diff(x[k]) - rate * mu * (sp.log(x[k]) - p / mu)
        assert is_zero(slope - rate * mu * (1 + shift))  # The same for all, so it drops out.


def test_the_switching_rate_and_its_integral():
    """Φ(s) = φ (s − φ / 2 gain). On each piece of φ, Φ' = φ ≥ 0, and Φ = 0 where s ≤ 0."""
    variables, symbols = ca.SX.sym("v", 3), sp.symbols("s gain cap")
    params = {"gain": variables[1], "max_rate": variables[2]}
    both = ca.vertcat(
        switching_rate(variables[0], params), switching_integral(variables[0], params)
    )
    (phi, integral), (s, gain, cap) = as_sympy(both, variables, symbols, {}), symbols
    assert phi == sp.Min(cap, gain * sp.Max(0, s))
    for piece in (sp.S.Zero, gain * s, cap):
        assert is_zero(integral.subs(phi, piece).diff(s) - piece)
    assert integral.subs(phi, 0) == 0


def with_rates_as_symbols(model):
    """By the test above, φ may be held fixed when Φ is differentiated."""
    rates = {
        rate: sp.Dummy(nonnegative=True) for rate in model.storage.atoms(sp.Min) if rate.has(sp.Max)
    }
    gaps = {symbol: sum(rate.atoms(sp.Max).pop().args) for rate, symbol in rates.items()}
    rates[sp.Min(0, sp.Symbol("max_rate"))] = 0  # From a strategy to itself.
    return model.storage.xreplace(rates), model.dynamics.xreplace(rates), gaps


@pytest.mark.parametrize("count", [2, 3, 4])
def test_smith(count):
    """The rate is Σ x_i φ_ij (Ψ_j − Ψ_i), with Ψ_i = Σ_k Φ(p_k − p_i).

    Φ does not fall, so Ψ_j ≤ Ψ_i wherever p_j > p_i, and elsewhere φ_ij = 0.
    """
    model, gain = epg.to_sympy(epg.Smith(count, max_rate=1)), sp.Symbol("gain")
    (storage, field, gaps), x, p = with_rates_as_symbols(model), model.states, model.inputs
    phi = {
        (i, j): symbol
        for symbol, gap in gaps.items()
        for i, j in itertools.permutations(range(count), 2)
        if gap == p[j] - p[i]
    }
    psi = [
        sum(f * (gaps[f] - f / (2 * gain)) for (i, _), f in phi.items() if i == k)
        for k in range(count)
    ]
    assert all(is_zero(storage.diff(p[k]) - field[k]) for k in range(count))
    assert is_zero(
        rate_of(storage, x, field) - sum(x[i] * f * (psi[j] - psi[i]) for (i, j), f in phi.items())
    )


@pytest.mark.parametrize("count", [2, 3, 4])
def test_bnn(count):
    """The rate is −(Σ φ_j)(Σ φ_j s_j), with s_j = p_j − x'p, and φ_j s_j is never negative."""
    model = epg.to_sympy(epg.BNN(count, max_rate=1))
    (storage, field, gaps), x, p = with_rates_as_symbols(model), model.states, model.inputs
    on_simplex = {x[-1]: 1 - sum(x[:-1])}
    assert len(gaps) == count
    assert all(is_zero((storage.diff(p[k]) - field[k]).subs(on_simplex)) for k in range(count))
    dissipation = sum(gaps) * sum(rate * gap for rate, gap in gaps.items())
    assert is_zero((rate_of(storage, x, field) + dissipation).subs(on_simplex))
