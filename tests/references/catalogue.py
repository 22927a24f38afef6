"""The function that makes each stored value."""

from tests.references import (
    example_2,
    first_wave,
    fits,
    general_games,
    hard_runs,
    noises,
    revisions,
    variants,
)

_MODULES = (example_2, variants, noises, revisions, first_wave, general_games, fits, hard_runs)

RECIPES = {recipe.__name__.upper(): recipe for module in _MODULES for recipe in module.RECIPES}
