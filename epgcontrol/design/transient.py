"""The lowest peak that any schedule of rewards achieves: the yardstick for a mechanism.

    minimise  max I(t)   subject to   r(t) ≥ 0,  r(t)'x(t) ≤ limit

The rewards are piecewise linear, the dynamics are collocated at Radau points, and IPOPT solves
the program. The schedule is then replayed, and the figures reported are those of the replay.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import control as ct
import numpy as np

from epgcontrol.analysis.local.equilibrium import reference_level
from epgcontrol.loop.closing import open_loop
from epgcontrol.loop.parts import LoopParts
from epgcontrol.numerics.ode.right_hand_side import coordinate_rates
from epgcontrol.numerics.optimize.nlp import Program
from epgcontrol.simulation.continuous import simulate
from epgcontrol.simulation.response import Response
from epgcontrol.support.aliases import Array, AxesLike, Numbers, Params, StateLike, System
from epgcontrol.support.errors import SolverError
from epgcontrol.support.results import Result, Rows
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_count, as_positive
from epgcontrol.symbolic.tracing.entry_points import interruptible

_DEGREE = 3
_REPLAYS_PER_INTERVAL = 24
_AGREEMENT = 1e-3


@dataclass(frozen=True, repr=False, eq=False)
class Transient(Result):
    """The result of `optimal_transient`: a local optimum.

    ``simulate(system, timepts, rewards, state)`` replays it.

    Attributes
    ----------
    peak : float
        The highest infectious fraction within the horizon.
    ratio : float
        `peak` over the loop's endemic level.
    highest_spend : float
    timepts : ndarray
    rewards : ndarray
        A row for each strategy and a column for each time, joined by straight lines.
    system : control.InterconnectedSystem
        The population and its rule, with the rewards as inputs.
    state : dict
        The start, as a state of `system`.
    response : Response
        The replay.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> start = {"I": 0.016, "R": 0.32, "q": 0, "x": [0.5, 0.5]}
    >>> epg.optimal_transient(loop, start, spend_limit=0.5, horizon=300).highest_spend <= 0.5
    True
    """

    peak: float
    ratio: float
    highest_spend: float
    timepts: Array
    rewards: Array
    system: ct.InterconnectedSystem
    state: dict[str, Numbers]
    response: Response

    def printed_rows(self) -> Rows:
        return [
            ("peak", f"I = {show(self.peak)}, {self.ratio:.5g} times the endemic level"),
            ("highest spend", self.highest_spend),
            ("optimum", f"local, over {show(self.timepts[-1])} days; I may rise after them"),
        ]

    def plot(self, ax: AxesLike = None, label: str | None = None) -> ct.ControlPlot:
        """Draw the replay, as `Response.plot` does."""
        return self.response.plot(ax=ax, label=label)


@interruptible
def optimal_transient(
    loop: System,
    state: StateLike,
    spend_limit: float,
    horizon: float,
    *,
    intervals: int = 60,
    params: Params | None = None,
    ipopt_options: Params | None = None,
) -> Transient:
    """Find non-negative rewards that make the peak lowest while the spend keeps to a limit.

    Parameters
    ----------
    loop : control.InterconnectedSystem
        Its game and its rule are used. Its mechanism only sets the endemic level for `ratio`.
    state : array_like or mapping
        The start, as a state of the loop.
    spend_limit : float
        The highest spend allowed at any time.
    horizon : float
        The days over which the peak counts.
    intervals : int, optional
        The pieces of the schedule, shortest at the start. Their number is doubled, up to twice,
        if the replay disagrees with the program.
    params : mapping, optional
        Overrides of the blocks' parameters.
    ipopt_options : mapping, optional
        Passed on to IPOPT.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> start = {"I": 0.016, "R": 0.32, "q": 0, "x": [0.5, 0.5]}
    >>> round(epg.optimal_transient(loop, start, spend_limit=0.5, horizon=300).ratio, 2)
    1.31
    """
    closed = LoopParts.of(loop, params)
    point, limit = closed.read(state), as_positive("spend_limit", spend_limit)
    horizon, count = as_positive("horizon", horizon), as_count("intervals", intervals, 4, 2000)
    endemic = reference_level(closed)
    system = open_loop(closed.game, closed.rule)
    system.params.update({name: closed.params[name] for name in system.params})
    plant, start = LoopParts.of(system), np.concatenate([point[closed.y], point[closed.x]])
    for pieces in (count, 2 * count, 4 * count):
        knots = horizon * np.sinh(np.linspace(0, 5, pieces + 1)) / np.sinh(5)
        knots[-1] = horizon
        rewards, promised = _solve(plant, start, knots, limit, dict(ipopt_options or {}))
        steps = np.linspace(0, pieces, pieces * _REPLAYS_PER_INTERVAL + 1)
        times = np.interp(steps, np.arange(pieces + 1), knots)
        schedule = np.array([np.interp(times, knots, row) for row in rewards])
        # Between the collocation points the spend may be a little over.
        for attempt in range(12):
            response = simulate(system, times, schedule, start)
            peak, spend = (float(response.outputs[name].max()) for name in ("I", "spend"))
            if spend <= limit:
                break
            over = response.outputs["spend"] if attempt < 4 else spend
            schedule *= limit / np.maximum(np.asarray(over) * (1 + 1e-6), limit)
        if spend <= limit and abs(peak / promised - 1) < _AGREEMENT:
            named = plant.by_name(start)
            return Transient(peak, peak / endemic, spend, times, schedule, system, named, response)
    raise SolverError(
        f"the schedule's replay peaks at {show(peak)}, not at the program's {show(promised)}; "
        f"pass more than intervals = {4 * count}, or a shorter horizon."
    )


def _solve(
    plant: LoopParts, start: Array, knots: Array, limit: float, options: Params
) -> tuple[Array, float]:
    """Return the rewards at the knots, in columns, and the peak that the program expects."""
    compiled, count = plant.compiled, plant.game.strategies
    fractions = np.array(ca.collocation_points(_DEGREE, "radau"))
    slopes = ca.collocation_coeff(fractions.tolist())[0]
    times = (knots[:-1, None] + np.diff(knots)[:, None] * fractions).ravel()
    guess = np.tile(limit * plant.risk.shares_with(np.array([plant.risk.low])), (len(knots), 1))
    weights = ca.DM(plant.game.populations.weights)
    path = simulate(compiled.system, np.r_[0, times], guess[0], start).x
    path[compiled.positive_states] = np.log(path[compiled.positive_states])

    rewards, inner = ca.SX.sym("r", count, len(knots)), ca.SX.sym("z", len(start), len(times))
    ceiling, points = ca.SX.sym("ceiling"), ca.horzcat(ca.DM(path[:, 0]), inner)
    rates = coordinate_rates(compiled)
    defects = []
    spends = [ca.dot(weights * rewards[:, 0], start[plant.x])]
    for k, length in enumerate(np.diff(knots)):
        block = points[:, k * _DEGREE : (k + 1) * _DEGREE + 1]
        for j, fraction in enumerate(fractions):
            reward = (1 - fraction) * rewards[:, k] + fraction * rewards[:, k + 1]
            rate = rates(block[:, j + 1], 0, 0, limit * reward, 0, compiled.values)
            defects.append(block @ slopes[:, j] - length * rate)
            spends.append(ca.dot(weights * reward, block[plant.x, j + 1]))
    # After the peak the rewards are free; a faint price on them and on their jumps settles them.
    tidiness = ca.sumsqr(rewards) + 10 * ca.sumsqr(rewards[:, 1:] - rewards[:, :-1])
    equalities = ca.vertcat(*defects)
    levels = ca.log(ca.exp(points[plant.infectious, :].T) @ ca.DM(plant.game.epidemic.sizes))
    inequalities = ca.vertcat(ca.vertcat(*spends) - 1, levels - ceiling)
    program = Program(
        "optimal_transient",
        ca.vertcat(ca.vec(rewards), ca.vec(inner), ceiling),
        ceiling + 1e-5 * tidiness / len(knots),
        ca.vertcat(equalities, inequalities),
        {"tol": 1e-8, "mu_init": 1e-4, "max_iter": 1000, **options},
    )
    first = np.r_[guess.ravel() / limit, path[:, 1:].T.ravel(), path[plant.infectious].max()]
    lower = np.r_[np.zeros(guess.size), np.full(len(first) - guess.size, -np.inf)]
    floor = np.r_[np.zeros(equalities.numel()), np.full(inequalities.numel(), -np.inf)]
    solution = program.solve(first, (lower, np.inf), (floor, 0))
    return limit * solution[: guess.size].reshape(guess.shape).T, float(np.exp(solution[-1]))
