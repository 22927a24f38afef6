"""A storage for a game's epidemic, found for the inputs that its strategies reach."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import qmc

from epgcontrol.epidemics.adversary import Adversary
from epgcontrol.epidemics.storage_form import StorageForm
from epgcontrol.epidemics.storage_search import Solution, solve_for_storage
from epgcontrol.games.base import GameContract, as_game
from epgcontrol.games.scope import Scope
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.matching import in_order_of
from epgcontrol.support.results import Result, Rows
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_vector
from epgcontrol.symbolic.expressions.building import function
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.tracing.entry_points import interruptible

# The margin vanishes at the threshold. In turn, inputs are left out whose endemic I is below these
# shares of the highest.
_FLOORS = (0.02, 0.1, 0.3)
_STILL_AVAILABLE = (
    "Without one there is no PassivityMechanism or GradientMechanism, and no V. optimal_design, "
    "PIMechanism, ConstantReward, CustomMechanism, simulate, equilibrium, check_stability and "
    "margins still work; or pass storage= to Epidemic."
)


@dataclass(frozen=True, repr=False, eq=False)
class Storage(Result):
    """The result of `find_storage`. Call it on a state y and the inputs u to get

    U = Σ_i c_i h(y_i, ŷ_i) + (y − ŷ)' P (y − ŷ),   where h(a, â) = a − â − â ln(a/â).

    Here ŷ is the endemic point of u. For a compartment that does not carry the disease, 0.001 is
    added to both arguments of h. The weights of the groups' I sum to 1; a mechanism multiplies U by
    the transmission rate at its target.

    Attributes
    ----------
    weights : mapping
        c, for each compartment. The one that is left out is called ``rest``.
    quadratic : ndarray
        P, in the order of the states.
    inputs : mapping
        The lowest and the highest value of each input that was searched.
    lowest_level : float or None
        Inputs whose endemic I is at most this were left out. None if all were searched.
    margin : float
        The least share of the size of their terms by which U was positive and dU/dt negative.
    samples : int
        How many points it was tried at.
    basis : str
        ``"search"``: it is evidence, and no proof.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SEIRS(0.1, 0.2, 0.1), betas=[0.15, 0.3], cost=[0.2, 0])
    >>> storage = epg.find_storage(game)
    >>> storage.inputs, storage([0.1, 0.1, 0.1], 0.2) > 0
    ({'B': (0.15, 0.3)}, True)
    """

    weights: Mapping[str, float]
    quadratic: Array
    inputs: Mapping[str, tuple[float, float]]
    lowest_level: float | None
    margin: float
    samples: int
    basis: str
    _form: StorageForm
    _coefficients: Array

    def expression(self, y: ca.SX, rest: ca.SX) -> ca.SX:
        """U for the state y and the point ŷ."""
        return ca.dot(ca.DM(self._coefficients), self._form.terms_of(y, rest))

    def __call__(self, state: ArrayLike, inputs: ArrayLike) -> float:
        epidemic = self._form.epidemic
        y, u = (
            as_vector(name, in_order_of(labels, name, value), len(labels))
            for name, labels, value in (
                ("state", epidemic.states, state),
                ("inputs", epidemic.inputs, inputs),
            )
        )
        rest = epidemic.rest_of(given := ca.SX.sym("u", len(u)), epidemic.params)
        value = self.expression(ca.SX(epidemic.checked_state(y.copy())), rest)
        if np.isnan(found := evaluate(function("storage", [given], [value]), u)[0].item()):
            raise epidemic.lost_at(u)
        return found

    @property
    def searched(self) -> str:
        """The inputs, in words."""
        ranges = ", ".join(f"{name} in {show(ends)}" for name, ends in self.inputs.items())
        if self.lowest_level is None:
            return ranges
        return f"{ranges}, where the endemic I is above {self.lowest_level:.3g}"

    def printed_rows(self) -> Rows:
        yield "basis", f"search: no counterexample in {self.samples:,} points"
        yield "searched", f"all states, for {self.searched}"
        yield "margin", f"{100 * self.margin:.2g}% of the terms' size"
        yield "weights", ", ".join(f"{name}: {c:.4g}" for name, c in self.weights.items())
        epidemic = self._form.epidemic
        for own in epidemic.groups:
            for name, row in zip(epidemic.states[own], self.quadratic[own, own], strict=True):
                yield f"P, row {name}", " ".join(f"{entry:.4g}" for entry in row)


@interruptible
def find_storage(game: GameContract) -> Storage:
    """Find a storage for the epidemic, for all inputs that the game's strategies can set.

    A mechanism calls this if the epidemic has no storage of its own. The search is deterministic,
    and is done once for a game. If the strategies reach the threshold, the inputs near and below it
    are left out, and the result says which.

    Parameters
    ----------
    game : Game or Groups

    Raises
    ------
    NotApplicableError
        If an endemic point is unstable, so that there is no storage, or if none is found.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SEIRS(0.1, 0.2, 0.1), betas=[0.15, 0.3], cost=[0.2, 0])
    >>> epg.find_storage(game).basis
    'search'
    """
    if "storage" not in as_game(game).found:
        game.found["storage"] = _searched(game)
    return game.found["storage"]


def _searched(game: GameContract) -> Storage:
    whole = Scope.above(game, game.risk, None)
    cube = qmc.Sobol(whole.dimension, rng=0).random(256)
    ends = game.risk.between(np.array([whole.low, whole.high]))
    levels = game.endemic_levels(inputs := game.inputs_at(np.vstack([ends, whole.shares(cube)])))
    if not levels[1] > 0:
        raise NotApplicableError(
            "the disease dies out under every strategy, so there is no endemic point to steer to; "
            "check the rates, and that the recovered can fall ill again or are replaced."
        )
    _refuse_instability(game, inputs[levels > 0])
    form = StorageForm(game.epidemic, game.epidemic.endemic_points(inputs[1])[0])
    floors = [share * levels[1] for share in _FLOORS if share * levels[1] > levels.min()]
    for floor in [None] * bool(levels.min() > 0) + floors:
        scope = Scope.above(game, game.risk, floor)

        def inputs_in(cube: Array, scope: Scope = scope) -> Array:
            return game.inputs_at(scope.shares(cube))

        if solution := solve_for_storage(form, Adversary(form, inputs_in, scope.dimension)):
            return _result(game, form, solution, inputs_in(cube), floor)
    ranges = _ranges(game, inputs)
    raise NotApplicableError(
        f"no storage was found for the inputs {show(ranges)}, although every endemic point tried "
        f"is stable. One may exist for a narrower range. {_STILL_AVAILABLE}"
    )


def _refuse_instability(game: GameContract, inputs: Array) -> None:
    growth = game.epidemic.growth_at(inputs)
    if growth.max() > 0:
        raise NotApplicableError(
            "the endemic point is unstable for "
            f"{game.epidemic.show_inputs(inputs[growth.argmax()])}"
            f": a deviation grows by a factor e in {1 / growth.max():.4g} days, so no storage "
            f"exists. {_STILL_AVAILABLE}"
        )


def _ranges(game: GameContract, inputs: Array) -> dict[str, tuple[float, float]]:
    return {
        name: (float(f"{values.min():.6g}"), float(f"{values.max():.6g}"))
        for name, values in zip(game.epidemic.inputs, inputs.T, strict=True)
    }


def _result(
    game: GameContract, form: StorageForm, solution: Solution, inputs: Array, floor: float | None
) -> Storage:
    epidemic, scales = game.epidemic, form.scales
    coefficients = (
        solution.coefficients / (solution.coefficients * scales)[epidemic.infectious].sum()
    )
    weights, entries = np.split(coefficients * scales, [form.logarithms])
    upper = np.zeros((len(epidemic.states),) * 2)
    upper[*np.transpose(form.pairs)] = entries
    left_out = [f"rest_{group}" for group in game.populations.groups] or ["rest"]
    return Storage(
        dict(zip([*epidemic.states, *left_out], weights.tolist(), strict=True)),
        (upper + upper.T) / 2,
        _ranges(game, inputs),
        floor,
        solution.margin,
        solution.samples,
        "search",
        form,
        coefficients,
    )
