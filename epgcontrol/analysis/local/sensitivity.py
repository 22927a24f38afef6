"""How the equilibrium moves if the true epidemic differs from the one that was assumed.

At rest f(z, θ) = 0, so dz/dθ = −(∂f/∂z)⁻¹ ∂f/∂θ, with the sums of shares held fixed.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from epgcontrol.analysis.local.equilibrium import find_equilibrium
from epgcontrol.analysis.local.newton import rest_near
from epgcontrol.analysis.local.stability import dynamics_matrix
from epgcontrol.loop.parts import LoopParts
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.populations import consecutive
from epgcontrol.support.results import TabularResult
from epgcontrol.symbolic.expressions.evaluation import derivative, evaluate, function, jacobian
from epgcontrol.symbolic.solvers.integration import Settings
from epgcontrol.symbolic.solvers.trajectories import follow

ERROR = 0.1


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(TabularResult):
    """How the long-run spend and I depend on the true epidemic. It is a field of `Report`.

    Attributes
    ----------
    spend, infectious : mapping
        The exact derivative of each at the equilibrium, by each parameter of the epidemic, by
        ``betas`` and by ``reporting``. At a kink, it is that of the steeper side.
    spend_after_error : mapping
        For each of those that is not zero, the long-run spend if it is 10% lower, and 10% higher.
        Where no equilibrium is found near by, the loop is simulated; a spend that runs away is
        infinite.
    fragile : tuple of str
        The parameters for which such an error raises the spend by more than 10%, the worst first.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, [0.2, 0], kappa=1, upsilon=3, washout=100)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> found = epg.analyze(loop).sensitivity
    >>> round(found.infectious["recovery_rate"], 4), found.fragile
    (-0.4669, ())
    """

    spend: Mapping[str, Array | float]
    infectious: Mapping[str, Array | float]
    spend_after_error: Mapping[str, tuple[float, float]]
    fragile: tuple[str, ...]
    _changes: Mapping[str, tuple[float, float]]

    def printed_title(self) -> str:
        return "Sensitivity: to first order, the change for a parameter that is 10% higher"

    def printed_columns(self) -> Mapping[str, list[str]]:
        spends, levels = (
            [f"{pair[k] + 0.0:+.3g}" for pair in self._changes.values()] for k in (0, 1)
        )
        return {"parameter": list(self._changes), "spend": spends, "I": levels}

    @property
    def verdict(self) -> str:
        def largest(k: int) -> str:
            name = max(self._changes, key=lambda name: abs(self._changes[name][k]))
            change = abs(self._changes[name][k])
            return f"about {change:.2g} ({name})" if change else "nothing"

        moves = f"the long-run spend by {largest(0)}, and I by {largest(1)}"
        return f"to first order, a 10% error moves {moves}"


def sensitivity_of(loop: LoopParts) -> Sensitivity:
    rest, values, places = find_equilibrium(loop), loop.compiled.values, _places(loop)
    wanted = np.concatenate([np.empty(0, dtype=int), *places.values()])
    if not values[wanted].any():
        raise NotApplicableError(
            "the epidemic has no parameters; give Epidemic its rates as params, and read those in "
            "its flows."
        )
    moves, slopes = np.zeros((len(values), len(rest))), np.zeros((len(values), 2))
    moves[wanted] = _moves(loop, rest, wanted)
    slopes[wanted] = _along(loop, rest, moves[wanted], np.eye(len(values))[wanted])
    spend, level = (float(loop.call(signal, rest)[0]) for signal in (loop.spend, loop.level))
    changes, after = {}, {}
    for name, own in places.items():
        if not (step := ERROR * np.where(np.isin(range(len(values)), own), values, 0)).any():
            continue
        (change,) = _along(loop, rest, (step @ moves)[None], step[None])
        changes[loop.game.argument_behind(name)] = tuple(
            change * (np.abs(change) > 1e-9 * np.array([loop.game.cost_scale, level]))
        )
        low, high = (
            _spend_at(loop, values + sign * step, rest, sign * step @ moves) for sign in (-1, 1)
        )
        after[name] = low, high
    allowed = spend + ERROR * abs(spend) + 1e-9 * loop.game.cost_scale
    fragile = sorted((n for n in after if max(after[n]) > allowed), key=lambda n: -max(after[n]))
    params = loop.population.params
    of_spend, of_level = (
        {
            name: slopes[own, k] if np.ndim(params[name]) else slopes[own, k].item()
            for name, own in places.items()
        }
        for k in (0, 1)
    )
    return Sensitivity(of_spend, of_level, after, tuple(fragile), changes)


def _places(loop: LoopParts) -> dict[str, Array]:
    """Where the parameters that describe the disease lie among the loop's values."""
    part, people = loop.population, loop.game.populations
    sizes = [int(np.size(value)) for value in part.system.defaults.values()]
    known = {*loop.game.epidemic.params, *people.each_of("betas"), "reporting"}
    return {
        name: np.arange(own.start, own.stop)
        for name, own in zip(
            part.system.defaults, consecutive(sizes, part.parameters.start), strict=True
        )
        if name in known
    }


def _moves(loop: LoopParts, rest: Array, wanted: Array) -> Array:
    """dz/dθ, with a row for each parameter."""
    symbols, sizes = loop.model.symbols, loop.sizes_at(rest)
    pushes = loop.expression(
        "rates_by_epidemic",
        lambda: jacobian(loop.model.rates(*symbols), symbols.parameters[wanted.tolist()]),
    )
    forces = np.pad(loop.call(pushes, rest).reshape(len(wanted), -1), ((0, 0), (0, len(loop.sums))))
    dynamics = dynamics_matrix(loop)
    movable = sizes * dynamics.any(axis=1)
    matrix = np.vstack([dynamics, loop.sums]) * movable
    terms = np.abs(matrix).sum(axis=1, keepdims=True)
    terms += terms == 0
    return np.linalg.lstsq(matrix / terms, -forces.T / terms, rcond=1e-14)[0].T * movable


def _along(loop: LoopParts, rest: Array, moves: Array, steps: Array) -> Array:
    """The derivatives of the spend and of I along rows of moves of states and parameters."""
    symbols = loop.model.symbols

    def build() -> ca.Function:
        both = ca.vertcat(symbols.states, symbols.parameters)
        direction = ca.SX.sym("d", both.numel())
        signals = ca.vertcat(loop.spend(*symbols), loop.level(*symbols))
        return function("along", [*symbols, direction], [derivative(signals, both, direction)])

    along, directions = loop.model.derived("signals along", build), np.hstack([moves, steps])
    nudge = 1e-7 / (1 + np.abs(moves / loop.sizes_at(rest)).max(axis=1, keepdims=True))
    left, centre, right = (
        evaluate(
            along,
            0,
            rest + side * nudge * moves,
            0,
            loop.compiled.values + side * nudge * steps,
            directions,
        )[0]
        for side in (-1, 0, 1)
    )
    steeper = np.where(np.abs(left) > np.abs(right), left, right)
    return np.where(np.isclose(left, right, rtol=1e-4, atol=0), centre, steeper)


def _spend_at(loop: LoopParts, values: Array, rest: Array, move: Array) -> float:
    other = LoopParts(replace(loop.compiled, values=values))
    for guess in (rest + move, rest):
        if (found := rest_near(other, guess, iterations=12)) is not None:
            return float(other.call(other.spend, found)[0])
    times = np.r_[0, 20 * 2.0 ** np.arange(13)] / loop.pace
    no_input = np.zeros((1, loop.compiled.system.ninputs))
    run = follow(other.compiled, rest, times, no_input, Settings({"rtol": 1e-6}, 20_000))
    spends = other.call(other.spend, np.vstack([rest, rest, run.states]))[-3:, 0]
    earlier, later = np.diff(spends)
    runs_away = earlier * later > 0 and abs(later) > max(
        0.9 * abs(earlier), 1e-3 * loop.game.cost_scale
    )
    return float(np.copysign(np.inf, later) if runs_away else spends[-1])
