"""Search for a storage of a game's epidemic, for the inputs that its strategies reach.

The search tries ever richer forms, and leaves out ever more of the inputs near the threshold. A
*floor* is the endemic I at and below which inputs are left out; None leaves out none.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import casadi as ca
import numpy as np
from scipy.stats import qmc

from epgcontrol.games.base import GameContract, as_game
from epgcontrol.games.bistability import bistable_level
from epgcontrol.games.scope import Scope
from epgcontrol.storages.adversary import Adversary
from epgcontrol.storages.forms import CONSTANT, EXTENDED, VARYING, StorageForm
from epgcontrol.storages.linear_program import Solution, is_refuted, solve_for_storage
from epgcontrol.storages.result import Storage
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.text import show
from epgcontrol.symbolic.expressions.building import column
from epgcontrol.symbolic.tracing.entry_points import interruptible

# The inputs that the strategies reach are surveyed at this many Sobol points.
_SURVEY_POINTS = 256
# The margin vanishes at the threshold. In turn, inputs are left out whose endemic I is below these
# fractions of the highest.
_FLOOR_SHARES = (0.02, 0.1, 0.3)
_STILL_AVAILABLE = (
    "Without one there is no PassivityMechanism or GradientMechanism, and no V. optimal_design, "
    "PIMechanism, ConstantReward, CustomMechanism, simulate, equilibrium, check_stability and "
    "margins still work; or pass storage= to Epidemic."
)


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
    return as_game(game).computed_once(_search)


def _search(game: GameContract) -> Storage:
    all_shares = Scope.above(game, game.risk, None)
    cube_points = qmc.Sobol(all_shares.dimension, rng=0).random(_SURVEY_POINTS)
    safest, riskiest = game.risk.shares_with(np.array([all_shares.low, all_shares.high]))
    inputs = game.inputs_at(np.vstack([safest, riskiest, all_shares.shares(cube_points)]))
    levels = game.endemic_levels(inputs)
    riskiest_inputs = inputs[1]
    floors = _checked_floors(game, inputs, levels, highest_level=levels[1])

    forms = [
        StorageForm(game.epidemic, riskiest_inputs, family)
        for family in (CONSTANT, VARYING, EXTENDED)
    ]
    searchable = [form for form in forms if form.term_count <= form.family.most_terms]
    refuted_forms = []
    for form, floor in _attempts(searchable, floors):
        if form in refuted_forms:  # It gave a false solution, and is not tried at a higher floor.
            continue
        scope = Scope.above(game, game.risk, floor)
        inputs_at = partial(_inputs_in_scope, game, scope)
        solution = solve_for_storage(form, Adversary(form, inputs_at, scope.dimension))
        if solution is None:
            continue
        if not is_refuted(solution, Adversary(form, inputs_at, scope.dimension, seed=1)):
            return _as_storage(game, form, solution, inputs_at(cube_points), floor)
        refuted_forms.append(form)
    raise _not_found_error(game, inputs, tried_all_forms=len(searchable) == len(forms))


def _inputs_in_scope(game: GameContract, scope: Scope, cube_points: Array) -> Array:
    return game.inputs_at(scope.shares(cube_points))


def _checked_floors(
    game: GameContract, inputs: Array, levels: Array, highest_level: float
) -> list[float | None]:
    """Return the floors to try, lowest first, and raise if no storage can exist above any.

    `inputs` are samples of what the strategies reach, one to a row, and `levels` are their endemic
    I. `highest_level` is the endemic I where everybody takes the riskiest strategy.
    """
    if not highest_level > 0:
        raise NotApplicableError(
            "the disease dies out under every strategy, so there is no endemic point to steer to; "
            "check the rates, and that the recovered can fall ill again or are replaced."
        )
    # There is no storage where the epidemic has a second state of rest.
    highest_bistable = bistable_level(game)
    if highest_bistable > (1 - _FLOOR_SHARES[0]) * highest_level:
        raise NotApplicableError(
            "the epidemic has a second state of rest under all or nearly all shares, so no storage "
            f"exists. {game.second_rest(game.riskiest_shares)} {_STILL_AVAILABLE}"
        )
    _refuse_instability(game, inputs[levels > highest_bistable])

    floors: list[float | None] = []
    if levels.min() > highest_bistable:
        floors.append(None)
    for share in _FLOOR_SHARES:
        floor = highest_bistable + share * (highest_level - highest_bistable)
        if floor > levels.min():  # A lower floor would leave nothing out.
            floors.append(floor)
    return floors


def _refuse_instability(game: GameContract, inputs: Array) -> None:
    growth_rates = game.epidemic.spectral_abscissa_at(inputs)
    if growth_rates.max() > 0:
        worst_inputs = game.epidemic.show_inputs(inputs[growth_rates.argmax()])
        raise NotApplicableError(
            f"the endemic point is unstable for {worst_inputs}: a deviation grows by a factor e in "
            f"{1 / growth_rates.max():.4g} days, so no storage exists. {_STILL_AVAILABLE}"
        )


def _attempts(
    forms: list[StorageForm], floors: list[float | None]
) -> Iterator[tuple[StorageForm, float | None]]:
    """Yield the pairs of a form and a floor, in the order in which they are tried.

    Constant weights give the simplest law, and come first even if they leave inputs out.
    """
    constant, *richer = forms
    for floor in floors:
        yield constant, floor
    for floor in floors:
        for form in richer:
            yield form, floor


def _not_found_error(
    game: GameContract, inputs: Array, tried_all_forms: bool
) -> NotApplicableError:
    if tried_all_forms:
        cause = (
            "Either the epidemic does not return to it from every state, or its storage is of a "
            "form that is not searched."
        )
    else:
        cause = (
            "The epidemic has too many compartments for the richer forms of storage to be tried."
        )
    return NotApplicableError(
        f"no storage was found for the inputs {show(_input_ranges(game, inputs))}, although every "
        f"endemic point tried is stable. {cause} {_STILL_AVAILABLE}"
    )


def _input_ranges(game: GameContract, inputs: Array) -> dict[str, tuple[float, float]]:
    """Return each input's lowest and highest value in these rows, to six digits."""
    return {
        name: (float(f"{values.min():.6g}"), float(f"{values.max():.6g}"))
        for name, values in zip(game.epidemic.inputs, inputs.T, strict=True)
    }


def _as_storage(
    game: GameContract, form: StorageForm, solution: Solution, inputs: Array, floor: float | None
) -> Storage:
    """Return the result, with the weights c and the matrix P that hold at the riskiest inputs."""
    states = game.epidemic.states
    shape_weights = form.shape_weights_of(solution.coefficients, column(form.typical_rest))
    scaled = ca.evalf(shape_weights).full().ravel()[: len(form.scales)] * form.scales
    weights = scaled[: form.compartment_count]
    rows, columns = np.transpose(form.pairs)
    upper_triangle = np.zeros((len(states), len(states)))
    upper_triangle[rows, columns] = scaled[form.compartment_count :]
    left_out = [f"rest_{group}" for group in game.populations.groups] or ["rest"]
    return Storage(
        weights=dict(zip([*states, *left_out], weights.tolist(), strict=True)),
        quadratic=(upper_triangle + upper_triangle.T) / 2,
        inputs=_input_ranges(game, inputs),
        lowest_level=floor,
        margin=solution.margin,
        samples=solution.samples,
        basis="search",
        form=form.family.name,
        _form=form,
        _coefficients=solution.coefficients,
    )
