"""Several populations, each with a game of its own, who infect each other."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

from epgcontrol.epidemics.coupled import CoupledEpidemic
from epgcontrol.games.base import GameContract
from epgcontrol.games.game import Game
from epgcontrol.support.aliases import Array, Numbers, Params
from epgcontrol.support.immutable import read_only
from epgcontrol.support.matching import labels_of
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
    as_array,
    as_instance,
    as_vector,
    refuse_shared_names,
)
from epgcontrol.symbolic.expressions.building import stack
from epgcontrol.symbolic.tracing.entry_points import interruptible

MAX_GROUPS, MAX_STATES = 20, 64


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
        self._games = members = _checked_games(games)
        self.sizes, self.contacts = _shares(sizes, list(members)), _matrix(contacts, list(members))
        self.populations = Populations(
            replace(game.populations[0], group=group, size=float(size))
            for (group, game), size in zip(members.items(), self.sizes, strict=True)
        )
        names = {
            f"group {g!r}": [suffixed(n, g) for n in game.params] for g, game in members.items()
        }
        refuse_shared_names("parameter", names)
        mixing = self.contacts / np.abs(np.linalg.eigvals(self.contacts)).max()
        epidemics = {group: game.epidemic for group, game in members.items()}
        self.epidemic = CoupledEpidemic(epidemics, self.sizes, mixing)
        self.cost_scale = max(game.cost_scale for game in members.values())
        self.user_code = tuple(dict.fromkeys(c for g in members.values() for c in g.user_code))
        self.cost_code = tuple(code for game in members.values() for code in game.cost_code)

    @property
    def games(self) -> Mapping[str, Game]:
        return MappingProxyType(self._games)

    @property
    def params(self) -> Params:
        return MappingProxyType(
            merge_group_params({group: game.params for group, game in self._games.items()})
        )

    def _each(self, params: Params | None) -> list[tuple[Game, Params]]:
        return [
            (game, params_of_group(params, group, game.params) if params else game.params)
            for group, game in self._games.items()
        ]

    def checked_params(self, params: Params) -> Params:
        checked = {}
        for group, (game, own) in zip(self._games, self._each(params), strict=True):
            try:
                checked[group] = game.checked_params(own)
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
        members = zip(self._each(params), self.populations.slices, strict=True)
        return stack([game.input_of(x[piece], own) for (game, own), piece in members])

    def costs_of(self, infectious: ca.SX, params: Params) -> ca.SX:
        members = enumerate(self._each(params))
        return stack([game.costs_of(infectious[k], own) for k, (game, own) in members])

    def costs_at(self, levels: Array, params: Params | None = None) -> Array:
        columns = np.broadcast_to(levels.T, (len(self._games), len(levels)))
        members = zip(self._each(params), columns, strict=True)
        return np.hstack([game.costs_at(column, own) for (game, own), column in members])

    def ranking(self) -> Array:
        return np.concatenate([game.ranking() for game in self._games.values()])

    def __repr__(self) -> str:
        return f"Groups({show(list(self._games))}, sizes={show(self.sizes)})"


def _checked_games(games: Mapping[str, Game]) -> dict[str, Game]:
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
    for what, count, most in (
        ("compartments", sum(len(game.epidemic.states) for game in games.values()), MAX_STATES),
        ("strategies", sum(game.strategies for game in games.values()), MAX_STRATEGIES),
    ):
        if count > most:
            raise ValueError(f"games has {count} {what} in all; merge groups, to at most {most}.")
    return {str(group): game for group, game in games.items()}


def _shares(sizes: Numbers, groups: Sequence[str]) -> Array:
    values = as_vector("sizes", in_group_order("sizes", sizes, groups), len(groups))
    if not values.min() > 0:
        raise ValueError(f"sizes = {show(values)} must be positive; leave an empty group out.")
    return read_only(values / values.sum())


def _matrix(contacts: Numbers, groups: Sequence[str]) -> Array:
    if labels_of(contacts) and not isinstance(contacts, Mapping):
        if contacts.ndim == 1:
            raise ValueError("contacts is a Series; pass a square table, such as its unstack().")
        if tuple(contacts.index) == tuple(range(len(contacts))):
            # Rows without labels stand in the order of the columns, as in any square table.
            contacts = contacts.set_axis(contacts.columns[-len(contacts) :])
        elif tuple(contacts.columns) == tuple(range(len(contacts))):
            contacts = contacts.set_axis(contacts.index, axis=1)
        ordered = in_group_order("contacts", contacts.T, groups)
        rows = ordered if isinstance(ordered, list) else contacts.to_numpy()
    else:
        rows = in_group_order("contacts", contacts, groups)
    if isinstance(rows, list | tuple):
        rows = [in_group_order("a row of contacts", row, groups) for row in rows]
    matrix = as_array("contacts", rows)
    if matrix.shape != (len(groups),) * 2:
        raise ValueError(
            f"contacts has shape {matrix.shape}; pass a row and a column for each of "
            f"{show(groups)}."
        )
    if matrix.min() < 0 or not matrix.any():
        raise ValueError(f"contacts = {show(matrix)} must count contacts: 0 or more, not all 0.")
    count, parts = connected_components(matrix > 0, connection="strong")
    if count > 1:
        split = [
            [g for g, part in zip(groups, parts, strict=True) if part == k] for k in range(count)
        ]
        raise ValueError(
            "contacts splits the population into parts that never meet, or only one way: "
            f"{show(split)}. Model each part by itself, or give them some contacts."
        )
    return read_only(matrix)
