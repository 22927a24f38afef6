"""Reference values, from plain SciPy.

Each is made by the function of this folder that has its name in lower case. To renew this file:

    python -m tests.references | ruff format - > tests/references/stored.py
"""

# Example 2's optimal design, by (mu, budget).
OPTIMAL_DESIGNS = {
    (1, 0.15): {"beta": 0.1691253347, "reward": [0.2874297586, 0.0]},
    (1, 1): {"beta": 0.1598066596, "reward": [1.324795451, 0.0]},
    (1, 0): {"beta": 0.171991514, "reward": [0.0, 0.0]},
    (0.001, 0.1): {"beta": 0.1699879955, "reward": [0.1998800274, 0.0]},
}

# Example 2's state (I, R, q, x[0], x[1]), by kappa and then by day.
STATES = {
    0: {
        10: [0.01770439698, 0.317794962, 0.0, 0.521888339, 0.478111661],
        100: [0.02930039969, 0.3944110302, 0.0, 0.5218666319, 0.4781333681],
        1000: [0.01930514235, 0.3885033237, 0.0, 0.5218666318, 0.4781333682],
    },
    1: {
        10: [0.01769805661, 0.3177940035, -0.558290387, 0.5266820727, 0.4733179273],
        100: [0.02848844802, 0.390723779, -2.714495541, 0.5490999701, 0.4509000299],
        1000: [0.01937277552, 0.3889029032, -0.02759369714, 0.5221387184, 0.4778612816],
    },
    4: {
        10: [0.01767941252, 0.3177911269, -2.148835134, 0.5404357722, 0.4595642278],
        100: [0.02741952431, 0.3841882782, -4.765329137, 0.5701621331, 0.4298378669],
        1000: [0.01944461994, 0.3895145744, 0.04892563598, 0.5213773594, 0.4786226406],
    },
    10: {
        10: [0.01764388652, 0.3177853963, -4.969632013, 0.5651829463, 0.4348170537],
        100: [0.02713636607, 0.3793648694, -3.526908995, 0.5585804729, 0.4414195271],
        1000: [0.01952598809, 0.3899630932, 0.1382670898, 0.5204947998, 0.4795052002],
    },
}

# Example 2's highest I over I*, by kappa.
PEAK_RATIO = {0: 1.53547649, 1: 1.49285206, 4: 1.425224516, 10: 1.396028928}

# Example 2's lowest spend, by kappa.
LOWEST_SPEND = {0: 0.1489122246, 1: -0.3554957215, 4: -1.121640622, 10: -1.693055212}

# Example 2's highest spend, by kappa.
HIGHEST_SPEND = {0: 0.2881623541, 1: 0.2881623541, 4: 0.7371300324, 10: 1.047315612}

# Example 2's V on day 0, by kappa.
V_AT_START = {1: 0.6519892704, 4: 0.1642318566, 10: 0.06668037387}

# Example 2's V on day 30, by kappa.
V_ON_DAY_30 = {1: 0.0005668452183, 4: 0.0004914705553, 10: 0.0004480833252}

# The bound on I over I* that Example 2's V on day 0 gives, by kappa.
PEAK_BOUND_FROM_START = {1: 51.37959973, 4: 51.37959973, 10: 25.91248914}

# The bound on I over I* that Example 2's V on day 30 gives, by kappa.
PEAK_BOUND_FROM_DAY_30 = {1: 1.712329183, 4: 1.655473747, 10: 1.621337785}

# The bounds at V = 0.0004 for a budget of 1: on I over I*, and on the spend.
GENEROUS_BOUNDS = {"peak_ratio": 1.634620947, "spend": 5.128801325}

# The eigenvalues at Example 2's equilibrium, with the slowest last, by kappa.
EIGENVALUES = {
    1: [
        (-0.9950136191 + 0j),
        (-0.004834490008 - 0.01795687921j),
        (-0.004834490008 + 0.01795687921j),
        (-0.003609083486 + 0j),
    ],
    4: [
        (-0.9797432332 + 0j),
        (-0.0172766882 + 0j),
        (-0.005635880609 - 0.01617739445j),
        (-0.005635880609 + 0.01617739445j),
    ],
    10: [
        (-0.9476404036 + 0j),
        (-0.05174042158 + 0j),
        (-0.004455428704 - 0.01527846287j),
        (-0.004455428704 + 0.01527846287j),
    ],
}

# The shortest delay in the payoffs, in days, that makes Example 2 unstable for kappa = 1.
DELAY_MARGIN = 446.1421277

# Example 2's highest I over I*, if the first strategy is paid a spend of 0.5 throughout.
PEAK_RATIO_AT_FULL_SPEND = 1.344061898

# Smith's rule from the endemic point of B = 0.15, by upsilon: I over I*, and its bound.
SMITH = {
    0.806: {"peak_ratio": 1.129185512, "peak_bound_ratio": 1.343592118},
    0.316: {"peak_ratio": 1.036933762, "peak_bound_ratio": 1.190903953},
}

# The optimal design for four strategies with mu = 0.1, by budget.
FOUR_STRATEGY_DESIGNS = {
    0.05: {"beta": 0.1681200524, "reward": [0.303759348, 0.2124588396, 0.0602913295, 0.0]},
    0.2: {"beta": 0.1505334546, "reward": [0.5509323243, 0.3840581962, 0.1059346515, 0.0]},
    0.5: {"beta": 0.1313321765, "reward": [0.8829976449, 0.5433715096, 0.0, 0.0]},
}

# The highest spend when the cost of care rises by 0.3 between I = 0.022 and I = 0.023.
HIGHEST_SPEND_PAST_A_KINK = 0.2630627083

# The peak of I, and the bound that V suggests, if care costs 0.5 more above I = 0.02.
COST_WITH_A_JUMP = {"peak": 0.02347351676, "peak_bound": 0.0215020085}

# The levels at which an SIS epidemic rests, if the cost of care rises steeply at I = 0.44.
THREE_EQUILIBRIA = [0.3416618214, 0.4495887267, 0.4657183499]

# Ten years of non-negative rewards, by truth: without a washout, and with one of 100 days.
WRONG_MODELS = {
    "as modelled": {
        "final_spend": 0.1500000837,
        "final_spend_with_washout": 0.1499999408,
        "peak": 0.029055184,
        "peak_with_washout": 0.02930781511,
    },
    "faster recovery": {
        "final_spend": 0.7919868896,
        "final_spend_with_washout": 0.1504453026,
        "peak": 0.01686387463,
        "peak_with_washout": 0.01693050893,
    },
    "slower waning": {
        "final_spend": 0.2479797706,
        "final_spend_with_washout": 0.1509860925,
        "peak": 0.02284933249,
        "peak_with_washout": 0.02292074677,
    },
    "less transmission": {
        "final_spend": 8.232200841,
        "final_spend_with_washout": 0.1507351902,
        "peak": 0.0158,
        "peak_with_washout": 0.0158,
    },
}

# The shares at the payoffs (0.3, 0, −0.4), by distribution.
NOISE_SHARES = {
    "cauchy": [0.4859357403, 0.3233748482, 0.1906894115],
    "logistic": [0.5006748208, 0.3261101953, 0.1732149839],
    "laplace": [0.5687971295, 0.3053340909, 0.1258687797],
    "norm": [0.6070797303, 0.2988099905, 0.09411027917],
    "gumbel_r": [0.6137742195, 0.2843191122, 0.1019066683],
}

# The design for a budget of 0.15, and the peak over I* for upsilon = 2, by distribution.
NOISE_DESIGNS = {
    "cauchy": {"beta": 0.1689233601, "reward": [0.2846753572, 0.0], "peak_ratio": 1.470325987},
    "logistic": {"beta": 0.1688789159, "reward": [0.2840763277, 0.0], "peak_ratio": 1.466272726},
    "laplace": {"beta": 0.1684389488, "reward": [0.2782795673, 0.0], "peak_ratio": 1.433473458},
    "norm": {"beta": 0.168280982, "reward": [0.2762555838, 0.0], "peak_ratio": 1.420760321},
    "gumbel_r": {"beta": 0.1681050956, "reward": [0.2740363649, 0.0], "peak_ratio": 1.408240988},
}

# A revision from a budget of 1 to 0.15, in which q stays at 0.
REVISION_THAT_KEEPS_Q = {"q": 0.0, "level": 0.1152291168, "peak_bound_ratio": 42.19772508}

# A revision from a budget of 1 to 0.15, with the q that keeps the payoffs' gap, by upsilon.
BUMPLESS_REVISIONS = {
    3: {"q": -25.92593309, "level": 0.0003907696776, "peak_bound_ratio": 1.574340046},
    1: {"q": -25.92593309, "level": 4.341885307e-05, "peak_bound_ratio": 1.188038161},
    0.5: {"q": -25.92593309, "level": 1.085471327e-05, "peak_bound_ratio": 1.113398478},
}

# The lowest target that keeps to a budget of 1 for every mu up to 5.
SAFE_BETA = 0.166952746

# The bound on the long-run spend at the paper's first target, 0.167, for mu up to 5.
BUDGET_BOUND_OF_FIRST_TARGET = 0.9840454721

# The paper's switch at once on day 240. The peaks are over the I* of a budget of 1.
SCENARIO_1 = {
    "peak_ratio_before": 1.636664726,
    "state_at_switch": [0.01578016175, 0.3963900667, -3.582852799, 0.5356521257, 0.4643478743],
    "jump_in_reward": 1.124559678,
    "peak_ratio_after": 1.139203677,
}

# The paper's gradual switch, from day 240. The peak is over the I* of a budget of 1.
SCENARIO_2 = {
    "level_at_switch": 0.0004215027851,
    "peak_ratio_after": 1.038822879,
    "lowest_spend": -2.062574961,
    "day_of_last_move": 840.0,
}

# The design's reward for a budget of 0.5, and two years under the paper's mechanism.
FIRST_WAVE = {
    "reward": [1.901632193, 0.8562449649, 0.0],
    "peak": 0.03315450782,
    "highest_spend": 7.780805426,
    "total_spend": 1969.175349,
}

# The lowest B and the peak of I, when a budget of 1 takes B below the epidemic's threshold.
LOCKDOWN = {"lowest_beta": 0.1149193223, "peak": 0.03702744268}

# The endemic I and the rewards for two age groups, on a budget of 0.4.
AGE_GROUP_DESIGN = {
    "infectious": 0.01347767403,
    "young": [1.330447498, 0.5280848868, 0.0],
    "old": [1.171317815, 0.4094746545, 0.0],
}

# The endemic I and the rewards for four mixes of care and vaccination, on a budget of 0.3.
VACCINATION_DESIGN = {"infectious": 0.01157260713, "reward": [0.9594882488, 0.0, 0.4351519238, 0.0]}

# Logit's mu and its 95% Chebyshev interval, if 7046 of 8000 choose a payoff of 2 over 0.
SURVEY = {"mu": 1.000224207, "lower": 0.8838558197, "upper": 1.123323906}

# The SIR rates and the negative binomial's size that make IN_BED most likely.
BOARDING_SCHOOL = {"beta": 1.726641272, "gamma": 0.541045927, "size": 11.97394959}

# The likeliest B before and from 16 March, if a tenth of 60 million people's cases count.
FIRST_WAVE_IN_ITALY = {"transmission": [0.4125570679, 0.1184122305], "size": 5.303879508}

# I on day 1095 under the replicator rule, with kappa = 4 and upsilon = 1.
INFECTIOUS_UNDER_IMITATION = 0.01570632171

# I on day 300 of Example 2 under the replicator rule, if carelessness is fined by 0.2.
INFECTIOUS_UNDER_IMITATION_AND_A_FINE = 0.0177921014

# Example 2's peak of I, if the planner sees I a tenth of a day late.
PEAK_WITH_A_SHORT_DELAY = 0.02905498467

# The highest I after the first wave, in an SIR epidemic whose people live for 70 years.
PEAK_AFTER_A_DEEP_TROUGH = 0.04524638491

# The first day on which B is below the recovery rate, against the paper's Remark 1.
DAY_OF_FALL_THROUGH_THE_THRESHOLD = 1.18
