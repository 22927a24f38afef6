"""A storage for a game's epidemic, found for the inputs that its strategies reach."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import qmc

from epgcontrol.games.base import GameContract, as_game
from epgcontrol.games.scope import Scope, bistable_level
from epgcontrol.storages.adversary import Adversary
from epgcontrol.storages.forms import CONSTANT, EXTENDED, VARYING, StorageForm
from epgcontrol.storages.linear_program import Solution, is_refuted, solve_for_storage
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.matching import in_order_of
from epgcontrol.support.results import Result, Rows
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_vector
from epgcontrol.symbolic.expressions.building import column, function
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.tracing.entry_points import interruptible

# The margin vanishes at the threshold. In turn, inputs are left out whose endemic I is below these
# shares of the highest.
_FLOORS = (0.02, 0.1, 0.3)
_FORM_REMARKS = {
    VARYING.name: "the weights and P vary with the inputs, and are shown for the riskiest",
    EXTENDED.name: (
        "the weights and P vary with the inputs, and are shown for the riskiest. U has further "
        "terms in ln(I + s)"
    ),
}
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

    If constant c and P will not do, they vary with the inputs, and U may have further terms. The
    `form` says so. Then `weights` and `quadratic` do not give U, and you must call the storage.

    Attributes
    ----------
    weights : mapping
        c, for each compartment. The one that is left out is called ``rest``. If c varies, this
        is its value where everybody takes the riskiest strategy.
    quadratic : ndarray
        P, likewise, in the order of the states.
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
    form : str
        ``"constant"``; ``"varying"`` if c and P vary with the inputs; or ``"extended"`` if U also
        has terms in ln(I + s), for two constants s.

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
    form: str
    _form: StorageForm
    _coefficients: Array

    def expression(self, y: ca.SX, rest: ca.SX) -> ca.SX:
        """U for the state y and the point ŷ."""
        return self._form.storage_of(self._coefficients, y, rest)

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
            raise epidemic.no_equilibrium_error(u)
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
        yield "form", _FORM_REMARKS.get(self.form)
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
    are left out, and the result says which. Constant weights are tried first, then weights that
    vary with the inputs, and then further terms.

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
    return as_game(game).computed_once(_searched)


def _searched(game: GameContract) -> Storage:
    whole = Scope.above(game, game.risk, None)
    cube = qmc.Sobol(whole.dimension, rng=0).random(256)
    ends = game.risk.shares_with(np.array([whole.low, whole.high]))
    inputs = game.inputs_at(np.vstack([ends, whole.shares(cube)]))
    levels = game.endemic_levels(inputs)
    riskiest_inputs = inputs[1]
    highest_level = levels[1]
    if not highest_level > 0:
        raise NotApplicableError(
            "the disease dies out under every strategy, so there is no endemic point to steer to; "
            "check the rates, and that the recovered can fall ill again or are replaced."
        )
    # There is no storage where the epidemic has a second state of rest.
    bistable = bistable_level(game)
    if bistable > (1 - _FLOORS[0]) * highest_level:
        raise NotApplicableError(
            "the epidemic has a second state of rest under all or nearly all shares, so no storage "
            f"exists. {game.second_rest(game.riskiest_shares)} {_STILL_AVAILABLE}"
        )
    _refuse_instability(game, inputs[levels > bistable])

    floors: list[float | None] = [None] if levels.min() > bistable else []
    raised = [bistable + share * (highest_level - bistable) for share in _FLOORS]
    floors += [floor for floor in raised if floor > levels.min()]
    forms = [
        StorageForm(game.epidemic, riskiest_inputs, family)
        for family in (CONSTANT, VARYING, EXTENDED)
    ]
    searchable = [form for form in forms if form.term_count <= form.family.most_terms]
    refuted_forms = []
    for form, floor in _attempts(searchable, floors):
        if form in refuted_forms:
            continue
        scope = Scope.above(game, game.risk, floor)

        def inputs_in(cube: Array, scope: Scope = scope) -> Array:
            return game.inputs_at(scope.shares(cube))

        solution = solve_for_storage(form, Adversary(form, inputs_in, scope.dimension))
        if solution is None:
            continue
        if not is_refuted(solution, Adversary(form, inputs_in, scope.dimension, seed=1)):
            return _result(game, form, solution, inputs_in(cube), floor)
        refuted_forms.append(form)

    if len(searchable) < len(forms):
        cause = (
            "The epidemic has too many compartments for the richer forms of storage to be tried."
        )
    else:
        cause = (
            "Either the epidemic does not return to it from every state, or its storage is of a "
            "form that is not searched."
        )
    raise NotApplicableError(
        f"no storage was found for the inputs {show(_ranges(game, inputs))}, although every "
        f"endemic point tried is stable. {cause} {_STILL_AVAILABLE}"
    )


def _attempts(
    forms: list[StorageForm], floors: list[float | None]
) -> Iterator[tuple[StorageForm, float | None]]:
    """Constant weights give the simplest law, and come first even if they leave inputs out."""
    constant, *richer = forms
    for floor in floors:
        yield constant, floor
    for floor in floors:
        for form in richer:
            yield form, floor


def _refuse_instability(game: GameContract, inputs: Array) -> None:
    growth = game.epidemic.spectral_abscissa_at(inputs)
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
    epidemic = game.epidemic
    shape_weights = form.shape_weights_of(solution.coefficients, column(form.typical))
    scaled = ca.evalf(shape_weights).full().ravel()[: len(form.scales)] * form.scales
    weights, entries = np.split(scaled, [form.logarithms])
    upper = np.zeros((len(epidemic.states),) * 2)
    upper[*np.transpose(form.pairs)] = entries
    left_out = [f"rest_{group}" for group in game.populations.groups] or ["rest"]
    return Storage(
        weights=dict(zip([*epidemic.states, *left_out], weights.tolist(), strict=True)),
        quadratic=(upper + upper.T) / 2,
        inputs=_ranges(game, inputs),
        lowest_level=floor,
        margin=solution.margin,
        samples=solution.samples,
        basis="search",
        form=form.family.name,
        _form=form,
        _coefficients=solution.coefficients,
    )
