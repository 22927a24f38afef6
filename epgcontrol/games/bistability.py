"""Search a game's shares for those at which the epidemic has a second stable equilibrium.

A storage falls until the epidemic rests at its endemic point, so none exists for such shares.
"""

import numpy as np
from scipy.stats import qmc

from epgcontrol.games.base import GameContract
from epgcontrol.games.scope import Scope, bisect_shares
from epgcontrol.support.aliases import Array

# How many shares are tried along the risk, and how many more at random.
_TRIALS = 16
# The first trial lies this far into the endemic range: just above a fold, if there is one.
_FIRST_TRIAL = 1e-6


def bistable_level(game: GameContract) -> float:
    """Return the highest endemic I of shares that are bistable; 0 if the search finds none."""
    if game.epidemic.is_proven:
        return 0.0

    def is_bistable(shares: Array) -> Array:
        return game.epidemic.is_bistable_at(game.inputs_at(shares))

    trials = _trial_shares(game)
    bistable = trials[is_bistable(trials)]
    if not len(bistable):
        return 0.0
    # Follow each bistable trial toward the riskiest shares, to where bistability ends.
    riskiest = np.tile(game.riskiest_shares, (len(bistable), 1))
    _, just_beyond = bisect_shares(is_bistable, bistable, riskiest)
    return float(game.endemic_levels(game.inputs_at(just_beyond)).max())


def _trial_shares(game: GameContract) -> Array:
    """Return rows of shares across the endemic range, and random ones if the game is not scalar."""
    low, high = game.risk.endemic_range
    if low < high:
        shares = game.risk.shares_with(low + (high - low) * np.linspace(_FIRST_TRIAL, 1, _TRIALS))
    else:
        shares = game.riskiest_shares[None]
    if game.is_scalar:
        return shares
    all_shares = Scope.above(game, game.risk, None)
    cube = qmc.Sobol(all_shares.dimension, rng=0).random(_TRIALS)
    return np.vstack([shares, all_shares.shares(cube)])
