"""Example 2 as one would write it without epgcontrol."""

import control as ct
import numpy as np
from scipy.integrate import odeint

GAMMA, OMEGA, BETAS = 0.1, 0.005, np.array([0.15, 0.19])
ETA = OMEGA / (OMEGA + GAMMA)
BETA_BAR, R_BAR, UPSILON = 0.1691253347, np.array([0.2874297586, 0.0]), 3.0
I_BAR = ETA * (1 - GAMMA / BETA_BAR)
START = np.array([0.0158, 0.317, 0.0, 1.0, 0.0])


def cost(I):
    return np.array([0.2038 - 0.2 * I, 0.0])


def logit(p):
    weights = np.exp(p - p.max())
    return weights / weights.sum()


def game_rates(I, R, B):
    I_hat, R_hat = ETA * (1 - GAMMA / B), (1 - ETA) * (1 - GAMMA / B)
    drive = I_hat - I + ETA * np.log(I / I_hat) + UPSILON**2 * (BETA_BAR - B)
    drive += B / GAMMA * (R - R_hat) * (1 - ETA - R)
    return (B * (1 - I - R) - GAMMA) * I, GAMMA * I - OMEGA * R, drive


def numpy_blocks():
    def outputs(t, state, x, params):
        I, R, q = state
        r = q * BETAS + R_BAR + cost(I) - cost(I_BAR)
        return np.concatenate([r - cost(I), r, [I, R, BETAS @ x, q, r @ x]])

    shares, payoffs = ["x[0]", "x[1]"], ["p[0]", "p[1]"]
    signals = [*payoffs, "r[0]", "r[1]", "I", "R", "B", "q", "spend"]
    game = ct.nlsys(
        lambda t, state, x, params: np.array(game_rates(*state[:2], BETAS @ x)),
        outputs,
        inputs=shares,
        outputs=signals,
        states=3,
    )
    rule = ct.nlsys(
        lambda t, x, p, params: logit(p) - x, None, inputs=payoffs, outputs=shares, states=2
    )
    return ct.interconnect([game, rule], inplist=payoffs, outlist=signals + shares)


def under_python_control(system, times, start=START, rtol=1e-8):
    options = {"method": "LSODA", "rtol": rtol, "atol": rtol * 1e-3}
    return ct.input_output_response(system, times, 0, start, solve_ivp_kwargs=options)


def flat_odeint(times, choice=logit, rtol=1e-8):
    def rates(state, t):
        I, R, q = state[:3]
        x = state[3:]
        p = q * BETAS + R_BAR - cost(I_BAR)
        return np.concatenate([game_rates(I, R, BETAS @ x), choice(p) - x])

    return odeint(rates, START, times, rtol=rtol, atol=rtol * 1e-3, mxstep=100_000)
