"""Redraw every figure of the paper, and print its numbers beside ours.

S. Park, J. Certorio, N. C. Martins and R. J. La, "Epidemic Population Games and Perturbed Best
Response Dynamics", arXiv:2401.15475.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats
from setting import DAYS, DESIGN, GAME, LOGIT, START, loop_with, paper_loop

import epgcontrol as epg

NOISES = {
    "Cauchy": stats.cauchy(scale=0.5),
    "logistic": stats.logistic(scale=0.5),
    "Laplace": stats.laplace(scale=0.5),
    "normal": stats.norm(scale=0.5),
    "Gumbel": stats.gumbel_r(scale=0.3898484006),
}


def two_panels():
    return plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")


def finish_ratios(axes, budget, name):
    axes[0].axhline(1, color="0.35", linestyle="--", linewidth=1)
    axes[1].axhline(budget, color="0.35", linestyle="--", linewidth=1, label="budget")
    for panel, label in zip(axes, ("I / I*", "Spend (per person per day)"), strict=True):
        panel.set(xlabel="Time (days)", ylabel=label)
        panel.grid(alpha=0.25)
    axes[1].legend(fontsize="small")
    axes[0].figure.savefig(name)


def draw_ratio(axes, response, design, label):
    axes[0].plot(response.time, response.outputs["I"] / design.infectious)
    axes[1].plot(response.time, response.outputs["spend"], label=label)


def varying_kappa():
    _, axes = two_panels()
    for kappa in (0, 1, 4, 10):
        response = epg.simulate(paper_loop(), DAYS, 0, START, params={"kappa": kappa})
        draw_ratio(axes, response, DESIGN, f"κ = {kappa}")
    finish_ratios(axes, 0.15, "paper_kappa.png")
    yield "beta*, budget 0.15", "0.1691", DESIGN.beta
    yield "r*[0]", "0.287", DESIGN.reward[0]
    yield "x*[0]", "0.522", DESIGN.shares[0]
    yield "I*", "0.019", DESIGN.infectious
    yield "R*", "0.389", GAME.epidemic.endemic(DESIGN.beta)[1]


def five_noises():
    _, axes = two_panels()
    start = [*GAME.epidemic.endemic(0.15), 0, 1, 0]
    for name, distribution in NOISES.items():
        choice = epg.IIDNoise(distribution)
        design = epg.optimal_design(GAME, choice, budget=0.15)
        loop = loop_with(epg.PassivityMechanism(GAME, design.beta, design.reward, 1, 2), choice)
        draw_ratio(axes, epg.simulate(loop, np.linspace(0, 800, 1601), 0, start), design, name)
    finish_ratios(axes, 0.15, "paper_noise.png")


def cost_bound():
    figure, axes = plt.subplots(1, 4, figsize=(12, 3.2), layout="constrained")
    targets = np.linspace(0.165, 0.16999, 60)
    for panel, mu_upper in zip(axes, (1, 2, 5), strict=False):
        panel.plot(targets, [epg.budget_bound(GAME, LOGIT, beta, mu_upper) for beta in targets])
        panel.plot(DESIGN.beta, 0.15, "o", label="optimum at μ = 1")
        panel.set(title=f"μ ≤ {mu_upper}", xlabel="Target rate (per day)", ylim=(0, 1.8))
    axes[0].set_ylabel("Bound on the long-run spend")
    axes[0].legend(fontsize="small")
    uppers = np.arange(10, 50) / 10
    safe = [epg.safe_design(GAME, LOGIT, 0.15, mu_upper).beta for mu_upper in uppers]
    axes[3].plot(uppers, safe)
    axes[3].set(title="Budget 0.15", xlabel="Upper limit of μ", ylabel="Safe target (per day)")
    figure.savefig("paper_cost_bound.png")
    yield "safe target, mu <= 1", "0.169126", safe[0]
    yield "safe target, mu <= 2", "0.169534", safe[10]
    yield "safe target, mu <= 4.9", "0.169802", safe[-1]


def scenarios():
    design, safe = epg.optimal_design(GAME, LOGIT, 1), epg.safe_design(GAME, LOGIT, 1, 5)
    start = {"I": 0.0159, "R": 0.318, "q": 0, "x": [0.997, 0.003]}
    polling = {"poll_payoffs": [2, 0], "method": "chebyshev", "switch_day": 240}
    _, axes = two_panels()
    for label, transition in (
        ("scenario 1: at once", {}),
        ("scenario 2: gradual", {"transition": "gradual", "level": 0.0004}),
    ):
        run = epg.rollout(paper_loop(), 1.5 * DAYS, start, 1, 5, **polling, **transition)
        draw_ratio(axes, run.response, design, label)
    for panel in axes:
        panel.axvline(240, color="0.35", linestyle="-.", linewidth=1, label="switch")
    finish_ratios(axes, 1, "paper_scenarios.png")
    at_level = epg.peak_bound(paper_loop(), level=0.0004, params={"beta_bar": design.beta})
    yield "beta*, budget 1", "0.1598", design.beta
    yield "r*[0], budget 1", "1.3248", design.reward[0]
    yield "I*, budget 1", "0.0178", design.infectious
    yield "safe target, budget 1, mu <= 5", "0.167", safe.beta
    yield "bound on I / I* at V = 0.0004", "1.15", at_level.ratio


# Okabe and Ito's colours, as in the package's own plots.
plt.rc("axes", prop_cycle=plt.cycler(color=["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00"]))
five_noises()
print("| quantity | paper | epgcontrol |\n| --- | --- | --- |")
for quantity, printed, ours in (*varying_kappa(), *cost_bound(), *scenarios()):
    print(f"| {quantity} | {printed} | {ours:.6g} |")
