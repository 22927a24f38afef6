"""Against a loop written by hand in numba, and against diffrax."""

from functools import partial

import numba
import numpy as np
from scipy.integrate import RK45

import epgcontrol as epg
from epgcontrol.studies.compiled_runs import RUNS_WORTH_COMPILING
from tests import cases
from tests.benchmarks import baselines
from tests.benchmarks.baselines import BETA_BAR, ETA, GAMMA, I_BAR, OMEGA, R_BAR
from tests.benchmarks.timing import compare, error_in, median_times

DAYS, START = cases.days(3000), np.array([np.log(0.0158), 0.317, 0, 1])
OFFSET = R_BAR[0] - baselines.cost(I_BAR)[0]
WEIGHTS, ERRORS, DENSE = np.vstack([np.c_[RK45.A, np.zeros(6)], RK45.B]), RK45.E, RK45.P


def rates_in(lib):
    """Example 2 in ln I, R, q and the first share."""

    def rates(log_I, R, q, x):
        I, B = lib.exp(log_I), 0.19 - 0.04 * x
        level = 1 - GAMMA / B
        drive = ETA * (level + log_I - lib.log(ETA * level)) - I + 9 * (BETA_BAR - B)
        drive += B / GAMMA * (R - (1 - ETA) * level) * (1 - ETA - R)
        choice = 1 / (1 + lib.exp(0.04 * q - OFFSET))
        return B * (1 - I - R) - GAMMA, GAMMA * I - OMEGA * R, drive, choice - x

    return rates


rates = numba.njit(rates_in(np))


@numba.njit
def by_hand(start, times, tolerance):
    """Dormand and Prince's method with dense output, for the states only."""
    path, k, z, trial = np.empty((len(times), 4)), np.empty((7, 4)), start.copy(), start.copy()
    path[0], now, step, row = z, times[0], 1e-3, 1
    k[0, 0], k[0, 1], k[0, 2], k[0, 3] = rates(z[0], z[1], z[2], z[3])
    while row < len(times):
        for s in range(1, 7):
            for i in range(4):
                trial[i] = z[i]
                for j in range(s):
                    trial[i] += step * WEIGHTS[s, j] * k[j, i]
            k[s, 0], k[s, 1], k[s, 2], k[s, 3] = rates(trial[0], trial[1], trial[2], trial[3])
        error = 1e-10
        for i in range(4):
            own = 0.0
            for j in range(7):
                own += ERRORS[j] * k[j, i]
            error = max(error, abs(step * own) / (tolerance * (1 + abs(z[i]))))
        if error <= 1:
            while row < len(times) and times[row] <= now + step:
                t = (times[row] - now) / step
                path[row, 0], path[row, 1], path[row, 2], path[row, 3] = z[0], z[1], z[2], z[3]
                for j in range(7):
                    weight = t * (
                        DENSE[j, 0] + t * (DENSE[j, 1] + t * (DENSE[j, 2] + t * DENSE[j, 3]))
                    )
                    for i in range(4):
                        path[row, i] += step * weight * k[j, i]
                row += 1
            now += step
            for i in range(4):
                z[i], k[0, i] = trial[i], k[6, i]
        step *= min(5.0, max(0.2, 0.9 * error**-0.2))
    return path


def by_diffrax():
    import diffrax
    import jax

    jax.config.update("jax_enable_x64", True)
    field = rates_in(jax.numpy)
    solve = partial(
        diffrax.diffeqsolve,
        diffrax.ODETerm(lambda t, z, _: jax.numpy.array(field(*z))),
        diffrax.Tsit5(),
        *(0, 3000, None),
        saveat=diffrax.SaveAt(ts=DAYS),
        stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-8),
    )
    run = jax.jit(lambda start: solve(start).ys)
    return lambda: np.asarray(run(START))


def rows():
    loop, exact, runs = cases.example(), baselines.flat_odeint(DAYS, rtol=1e-13)[:, 0], 10_000
    options = {"sample": {"kappa": (0.5, 2), "upsilon": (2, 4)}, "runs": runs, "workers": 1}
    swept, handmade, theirs = (
        partial(epg.sweep, loop, DAYS, cases.START),
        partial(by_hand, START, DAYS, 1e-8),
        by_diffrax(),
    )
    ours = partial(epg.simulate, loop, DAYS, 0, cases.START)
    levels = swept(
        {"kappa": np.ones(RUNS_WORTH_COMPILING)}, trajectories="I", workers=1
    ).trajectories["I"][0]
    errors = [
        f"{error_in(I, exact):.0e}"
        for I in (levels, np.exp(handmade()[:, 0]), np.exp(theirs()[:, 0]), ours().x[0])
    ]

    def as_often_by_hand():
        for _ in range(runs):
            handmade()

    times = median_times(partial(swept, **options), as_often_by_hand, rounds=5) / runs
    name = "a run of a large `sweep` / a loop written by hand in numba"
    yield compare(name, *times, f"; errors {errors[0]}, {errors[1]}", most=1.5)
    name = "diffrax, once compiled / `simulate`"
    yield compare(name, *median_times(theirs, ours), f"; errors {errors[2]}, {errors[3]}", least=1)
