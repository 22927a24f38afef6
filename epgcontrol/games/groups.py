"""Several populations, each with a game of its own, who infect each other."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.epidemics.coupled import CoupledEpidemic
from epgcontrol.games.base import GameContract
from epgcontrol.games.contacts import read_contacts
from epgcontrol.games.game import Game
from epgcontrol.support.aliases import Array, MaybeLabelled, Params
from epgcontrol.support.immutable import read_only
from epgcontrol.support.populations import (
    Populations,
    in_group_order,
    merge_group_params,
    params_of_group,
    suffixed,
)
from epgcontrol.support.text import show
from epgcontrol.support.validation import (
    MAX_STRATEGIES,
    as_instance,
    as_vector,
    refuse_shared_names,
)
from epgcontrol.symbolic.expressions.building import stack
from epgcontrol.symbolic.tracing.entry_points import interruptible
from epgcontrol.symbolic.tracing.user_code import UserCode

# The most groups that a game may have.
MAX_GROUPS = 20
# The most compartments that its groups may have together.
MAX_STATES = 64


class Groups(GameContract):
    """Games that are coupled by their contacts. It goes wherever a `Game` goes.

    The susceptibles of group k fall ill at the rate B_k Σ_j M_kj I_j, where M is `contacts` over
    its spectral radius. A group's fractions, and the I in its costs, are those within the group.
    Its signals and parameters carry its name, as ``I_young``, ``x_young[0]`` and ``betas_young``
    do. ``I`` and ``spend`` are means over everybody.

    Parameters
    ----------
    games : mapping
        A `Game` for each group's name. Their epidemics must be given by flows.
    sizes : array_like or mapping
        How many people each group has, or its share of everybody.
    contacts : array_like, mapping of mappings or pandas.DataFrame
        ``contacts[k][j]`` is the number of contacts a day that one person of group k has with group
        j; in a DataFrame, k is the row. Labels are matched to the groups' names, and an axis
        without any stands in the other's order.

    Attributes
    ----------
    games : mapping
    sizes : ndarray
        As shares, in the order of `games`.
    contacts : ndarray
        In that order too.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> groups = epg.Groups({"young": game, "old": game}, [0.6, 0.4], [[9, 3], [4.5, 4]])
    >>> epg.EPG(groups, epg.ConstantReward([0.2, 0])).state_labels
    ['I_young', 'R_young', 'I_old', 'R_old']
    """

    sizes: Array
    contacts: Array

    @interruptible
    def __init__(
        self,
        games: Mapping[str, Game],
        sizes: ArrayLike | Mapping[str, float],
        contacts: ArrayLike | Mapping[str, Mapping[str, float]],
    ) -> None:
        games = _read_games(games)
        self._games = games
        self.sizes = _read_sizes(sizes, list(games))
        self.contacts = read_contacts(contacts, list(games))
        self.populations = Populations(
            replace(game.populations[0], group=group, size=float(size))
            for (group, game), size in zip(games.items(), self.sizes, strict=True)
        )
        _check_parameter_names(games)

        spectral_radius = np.abs(np.linalg.eigvals(self.contacts)).max()
        epidemics = {group: game.epidemic for group, game in games.items()}
        self.epidemic = CoupledEpidemic(epidemics, self.sizes, self.contacts / spectral_radius)
        self.cost_scale = max(game.cost_scale for game in games.values())

        effect_code: list[UserCode] = []
        cost_code: list[UserCode] = []
        for game in games.values():
            effect_code += game.user_code
            cost_code += game.cost_code
        self.user_code = tuple(dict.fromkeys(effect_code))  # Groups may share one game.
        self.cost_code = tuple(cost_code)

    @property
    def games(self) -> Mapping[str, Game]:
        return MappingProxyType(self._games)

    @property
    def params(self) -> Params:
        return MappingProxyType(
            merge_group_params({group: game.params for group, game in self._games.items()})
        )

    def _params_of(self, group: str, params: Params | None) -> Params:
        """Return one group's parameters without their suffix; its defaults if there are none."""
        defaults = self._games[group].params
        return params_of_group(params, group, defaults) if params else defaults

    def checked_params(self, params: Params) -> Params:
        checked = {}
        for group, game in self._games.items():
            try:
                checked[group] = game.checked_params(self._params_of(group, params))
            except ValueError as error:
                raise ValueError(f"in group {group!r}, {error}") from None
        return merge_group_params(checked)

    def argument_behind(self, parameter: str) -> str:
        for group, game in self._games.items():
            for name in game.params:
                if suffixed(name, group) == parameter and game.argument_behind(name) != name:
                    return f"{game.argument_behind(name)} of group {group!r}"
        return parameter

    def input_of(self, x: ca.SX, params: Params) -> ca.SX:
        inputs = []
        for index, (group, game) in enumerate(self._games.items()):
            shares = x[self.populations.slices[index]]
            inputs.append(game.input_of(shares, self._params_of(group, params)))
        return stack(inputs)

    def costs_of(self, infectious: ca.SX, params: Params) -> ca.SX:
        costs = []
        for index, (group, game) in enumerate(self._games.items()):
            costs.append(game.costs_of(infectious[index], self._params_of(group, params)))
        return stack(costs)

    def costs_at(self, levels: Array, params: Params | None = None) -> Array:
        levels_by_group = np.broadcast_to(levels.T, (len(self._games), len(levels)))
        costs = []
        for index, (group, game) in enumerate(self._games.items()):
            costs.append(game.costs_at(levels_by_group[index], self._params_of(group, params)))
        return np.hstack(costs)

    def relative_risks(self) -> Array:
        return np.concatenate([game.relative_risks() for game in self._games.values()])

    def __repr__(self) -> str:
        return f"Groups({show(list(self._games))}, sizes={show(self.sizes)})"


def _read_games(games: Mapping[str, Game]) -> dict[str, Game]:
    """Return a copy of the argument `games`, after checking its names, its types and its size."""
    as_instance("games", games, Mapping, "a dict, such as {'young': game, 'old': game}")
    if not 1 <= len(games) <= MAX_GROUPS:
        raise ValueError(f"games has {len(games)} groups; pass 1 to {MAX_GROUPS}.")
    for group, game in games.items():
        if not isinstance(group, str) or not group or set(group) & set(".[]"):
            raise ValueError(
                f"games has the name {group!r}, which cannot be part of a signal's; use text "
                "without dots or square brackets."
            )
        as_instance(f"games[{group!r}]", game, Game, "Game(epidemic, betas, cost)")
    compartments = sum(len(game.epidemic.states) for game in games.values())
    _check_total("compartments", compartments, MAX_STATES)
    strategies = sum(game.strategies for game in games.values())
    _check_total("strategies", strategies, MAX_STRATEGIES)
    return {str(group): game for group, game in games.items()}


def _check_total(what: str, total: int, limit: int) -> None:
    if total > limit:
        raise ValueError(f"games has {total} {what} in all; merge groups, to at most {limit}.")


def _read_sizes(sizes: MaybeLabelled, groups: Sequence[str]) -> Array:
    """Return the argument `sizes` as each group's share of everybody."""
    values = as_vector("sizes", in_group_order("sizes", sizes, groups), len(groups))
    if not values.min() > 0:
        raise ValueError(f"sizes = {show(values)} must be positive; leave an empty group out.")
    return read_only(values / values.sum())


def _check_parameter_names(games: Mapping[str, Game]) -> None:
    """Raise if the groups' suffixes give two parameters the same name."""
    names_by_owner = {}
    for group, game in games.items():
        names_by_owner[f"group {group!r}"] = [suffixed(name, group) for name in game.params]
    refuse_shared_names("parameter", names_by_owner)
