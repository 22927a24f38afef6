"""Choose non-negative inputs, period by period, at the least cost that keeps the excesses at zero.

It is sequential quadratic programming in a trust region. Each period's worst excess has a price,
so every subproblem has a solution, and every accepted step lowers the cost plus those charges. With
prices high enough, limits that can be held are held, and the others are missed by the least.
"""

from dataclasses import dataclass, replace

import numpy as np

from epgcontrol.numerics.ode.shooting import Path, Shooting, Tangent
from epgcontrol.numerics.optimize.quadratic import least_quadratic
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SolverError

MOST_ITERATIONS = 150
_TOLERANCE, _FLATTEST, _WIDEST = 1e-4, 1e-3, 8.0
# An excess further below zero than this is left out where that saves work.
_REMOTE = -0.5
# The tail must keep its excesses this far below zero. Without room to spare, the next plan would
# need the tail's extreme inputs exactly, and the least error would change its cost a great deal.
_TAIL_ROOM = 2e-3


@dataclass(frozen=True)
class Plan:
    """`excesses` are by period, step and limit, and minus infinity where they do not count."""

    inputs: Array
    path: Path
    cost: float
    excesses: Array
    is_optimal: bool = False

    def charge(self, prices: Array) -> float:
        """The cost, plus the price of the excesses; infinite if the path has no value."""
        total = self.cost + _overruns(self.excesses, len(self.inputs)).sum(axis=0) @ prices
        return float(total) if np.isfinite(total) else np.inf


def _overruns(excesses: Array, free: int) -> Array:
    """Each limit's worst in each free period, and in all later ones together."""
    worst = excesses.max(axis=1, initial=0)
    return np.vstack([worst[:free], worst[free:].max(axis=0, initial=0)])


@dataclass(frozen=True)
class Horizon:
    """The problem from one `start`. The rows of `tail` are inputs that follow the free ones.

    `counts` says which excesses count, by period, step and limit; `prices` has one for each limit.
    The inputs and the cost should be scaled to about 1.
    """

    shooting: Shooting
    start: Array
    data: Array
    period: float
    tail: Array
    counts: Array
    prices: Array

    @property
    def _weights(self) -> Array:
        """Of the cost at each step: the mean over a period, by the trapezoid rule."""
        weights = np.r_[0.5, np.ones(self.counts.shape[1] - 2), 0.5]
        return weights / weights.sum()

    def plan(self, inputs: Array) -> Plan:
        lengths, steps = np.full(len(self.counts), self.period), self.counts.shape[1] - 1
        path = self.shooting.path(
            self.start, np.vstack([inputs, self.tail]), lengths, steps, self.data
        )
        cost = (path.values[: len(inputs), :, 0] @ self._weights).sum()
        excesses = np.where(self.counts, path.values[..., 1:], -np.inf)
        excesses[len(inputs) :] += _TAIL_ROOM
        return Plan(inputs, path, float(cost), excesses)

    def improved(self, plan: Plan) -> Plan:
        """A local optimum; or, if the search gets stuck, the best that it reached."""
        multipliers, prices, radius, model = None, np.ones_like(self.prices), 1.0, None
        for _ in range(MOST_ITERATIONS if plan.charge(self.prices) < np.inf else 0):
            model = model or _Model(self, plan, self._weights, multipliers)
            try:
                step, found = model.step(model.excesses, radius)
                if multipliers is None:  # Only now is the curvature of the limits known.
                    model.bend(multipliers := found)
                    step, found = model.step(model.excesses, radius)
                needed = 2 * model.sums_by_slack(found).max(axis=0)
                prices = np.minimum(np.maximum(needed, prices / 2), self.prices)
                present, length = plan.charge(prices), np.abs(step).max()
                promised = present - model.charge(step, prices)
                if promised < _TOLERANCE * (1 + abs(plan.cost) + (present - plan.cost) / 10):
                    return replace(plan, is_optimal=length < 0.99 * radius or radius > 0.01)
                trial = self.plan(plan.inputs + step.reshape(plan.inputs.shape))
                if np.inf > trial.charge(prices) > present - 0.7 * promised:
                    # The limits are curved, so aim again with what this step ran into.
                    again, _ = model.step(model.shifted_by(trial, step), radius)
                    second = self.plan(plan.inputs + again.reshape(plan.inputs.shape))
                    trial = min(trial, second, key=lambda each: each.charge(prices))
            except SolverError:
                radius /= 4
                continue
            if (share := (present - trial.charge(prices)) / promised) > 0.02:
                plan, model, multipliers = trial, None, found
            radius = (
                length / 3 if share < 0.2 else min(max(radius, 2 * length * (share > 0.6)), _WIDEST)
            )
        return plan


class _Model:
    """The problem near a plan, with a quadratic cost and linear excesses."""

    def __init__(
        self, horizon: Horizon, plan: Plan, weights: Array, multipliers: Array | None
    ) -> None:
        self._plan, self._prices, self._free = plan, horizon.prices, len(plan.inputs)
        near = np.flatnonzero((plan.excesses > _REMOTE).any(axis=(1, 2)))
        self._periods = periods = max(self._free, near.max(initial=0) + 1)
        step = horizon.period / (len(weights) - 1)
        self._tangent = Tangent(
            horizon.shooting, plan.path.points[:periods], step, self._free, horizon.data
        )
        self._weights = np.outer(np.arange(periods) < self._free, weights)
        self._slope = np.tensordot(self._weights, self._tangent.slopes[:, :, 0])
        self._rows, self.excesses = self._tangent.slopes[:, :, 1:], plan.excesses[:periods]
        period, _, limit = np.indices(self.excesses.shape)
        self._slacks = np.minimum(period, self._free) * len(self._prices) + limit
        self._watched = _highest(self.excesses) & (self.excesses > _REMOTE)
        self.bend(np.zeros(plan.excesses.shape) if multipliers is None else multipliers)

    def bend(self, multipliers: Array) -> None:
        """Take the curvature of the Lagrangian, with any that is negative turned around."""
        own = multipliers[: self._periods]
        self._watched |= own > 0
        curvature = self._tangent.curvature(np.concatenate([self._weights[..., None], own], axis=2))
        levels, axes = np.linalg.eigh(curvature)
        self._curvature = (axes * np.maximum(np.abs(levels), _FLATTEST)) @ axes.T

    def step(self, excesses: Array, radius: float) -> tuple[Array, Array]:
        """The best step, and the multipliers. Excesses are taken in as they turn out to matter."""
        size, prices = len(self._slope), np.tile(self._prices, self._free + 1)
        curvature = np.diag(np.r_[np.zeros(size), prices])
        curvature[:size, :size] = self._curvature
        lower = np.r_[np.maximum(-self._plan.inputs.ravel(), -radius), 0 * prices]
        upper = np.r_[np.full(size, radius), np.inf * prices]
        while True:
            watched = self._watched
            rows = np.hstack([self._rows[watched], -np.eye(len(prices))[self._slacks[watched]]])
            solution, found = least_quadratic(
                curvature, np.r_[self._slope, prices], rows, -excesses[watched], (lower, upper)
            )
            beyond = excesses + self._rows @ solution[:size] - solution[size:][self._slacks]
            if not (missed := (beyond > 1e-5) & _highest(beyond) & ~watched).any():
                break
            self._watched = watched | missed
        multipliers = np.zeros(self._plan.excesses.shape)
        multipliers[: self._periods][watched] = found
        return solution[:size], multipliers

    def sums_by_slack(self, multipliers: Array) -> Array:
        sums = multipliers.sum(axis=1)
        return np.vstack([sums[: self._free], sums[self._free :].sum(axis=0)])

    def charge(self, step: Array, prices: Array) -> float:
        cost = self._plan.cost + self._slope @ step + step @ self._curvature @ step / 2
        return float(
            cost + _overruns(self.excesses + self._rows @ step, self._free).sum(axis=0) @ prices
        )

    def shifted_by(self, trial: Plan, step: Array) -> Array:
        """The excesses from which the linear model would have foreseen those of the trial."""
        return trial.excesses[: self._periods] - self._rows @ step


def _highest(excesses: Array) -> Array:
    """Where each has a local maximum within its period."""
    padded = np.pad(excesses, ((0, 0), (1, 1), (0, 0)), constant_values=-np.inf)
    return (excesses > padded[:, :-2]) & (excesses >= padded[:, 2:])
