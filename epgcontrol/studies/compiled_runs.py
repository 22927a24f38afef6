"""The runs of a large sweep in machine code, with as little as possible done for each in Python."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from epgcontrol.analysis.local.equilibrium_choice import has_unique_endemic_level
from epgcontrol.analysis.local.newton import equilibrium_near, resists_invasion
from epgcontrol.analysis.performance import Performance
from epgcontrol.loop.beliefs import beliefs_in
from epgcontrol.loop.parts import LoopParts
from epgcontrol.numerics.jit.native import native_for
from epgcontrol.studies.sweep_cases import Case, Cases, Values
from epgcontrol.support.aliases import Array, Params, System
from epgcontrol.symbolic.expressions.building import stack
from epgcontrol.symbolic.systems.compiled import Compiled

# From this many runs on, machine code repays the time that it takes to compile.
RUNS_WORTH_COMPILING = 1000
# If the parameters' ranges have more corners than this, each run's values are checked instead.
_MOST_CORNERS = 64
# Under the theory, none of these parameters moves the endemic level.
_GAINS = ("kappa", "upsilon", "damping", "r_bar")


def are_valid_throughout(loop: System, params: Params, cases: Cases, names: Sequence[str]) -> bool:
    """Return whether the varied parameters `names` are valid in every case, and need no checks.

    That is taken to hold if they are single numbers, and valid at each corner of their ranges. It
    is never assumed if a user's function for the game reads one, since that may fail in between.
    """
    if _are_read_by_user_code(LoopParts.of(loop, params), names):
        return False
    columns = [cases.values_of(name) for name in names]
    if 2 ** len(names) > _MOST_CORNERS or not all(_are_numbers(column) for column in columns):
        return False
    try:
        ranges = [(np.min(column), np.max(column)) for column in columns]
        for corner in product(*ranges):
            LoopParts.of(loop, {**params, **dict(zip(names, corner, strict=True))})
    except (ValueError, TypeError):
        return False
    return True


def _are_read_by_user_code(loop: LoopParts, names: Sequence[str]) -> bool:
    """Return whether a user's function for the game or its epidemic reads any of the parameters."""
    game = loop.game
    functions = (*game.user_code, *game.cost_code, *game.epidemic.user_code)
    names_read = tuple(name for function in functions for name in function.parameter_names)
    # A group's own parameter has the group's name as a suffix.
    return any(name.startswith(names_read) for name in names)


def _are_numbers(values: Values) -> bool:
    """Return whether each value is one integer or float."""
    if isinstance(values, np.ndarray):
        return values.ndim == 1 and values.dtype.kind in "iuf"
    return all(type(value) in (int, float) or isinstance(value, np.floating) for value in values)


class CompiledRuns:
    """Runs a loop in machine code at the output `times`, for any values of the `varied` parameters.

    The code computes I, the spend, and the `outputs` whose trajectories are kept. It `is_available`
    only if the loop could be compiled.
    """

    def __init__(
        self, loop: LoopParts, varied: Sequence[str], outputs: Sequence[str], times: Array
    ) -> None:
        self.loop = loop
        self._times = times
        masks = loop.compiled.parameter_masks(varied)
        # Where each varied parameter lies in the vector of all parameters' values.
        self._indices = {
            name: np.flatnonzero(mask) for name, mask in zip(varied, masks, strict=True)
        }
        signals = [loop.signal(name)(*loop.model.symbols) for name in ("I", "spend", *outputs)]
        self._native = native_for(loop.compiled, masks.any(axis=0), stack(signals))
        self.is_available = self._native is not None

        # The endemic level, if it is known to be the same in every run.
        self._common_level = None
        only_gains_vary = set(varied) <= {*loop.rule.params, *_GAINS}
        if self.is_available and only_gains_vary and has_unique_endemic_level(loop):
            self._common_level = beliefs_in(loop).target

    def with_unchecked_params(self, case: Case) -> Compiled:
        """Return the loop at the case's parameters, which must be known to be valid."""
        values = self.loop.compiled.values.copy()
        for name, indices in self._indices.items():
            values[indices] = case[name]
        return replace(self.loop.compiled, values=values)

    def run(
        self, compiled: Compiled, start: Array, needs_endemic_level: bool
    ) -> tuple[Performance, Array] | None:
        """Return the run's performance, and a row for each of the `outputs`.

        None means that the run has to be simulated without machine code.
        """
        if self._native is None:
            return None
        result = self._native.run(compiled, start, self._times)
        if result is None:
            return None
        signals, final_state = result
        level = self._common_level
        if needs_endemic_level and (level is None or self._has_no_feedback(compiled)):
            level = _endemic_level_near(compiled, final_state)
            if level is None:
                return None
        performance = Performance.of_signals(
            self._times, infectious=signals[0], spend=signals[1], endemic_level=level
        )
        return performance, signals[2:]

    def _has_no_feedback(self, compiled: Compiled) -> bool:
        """Return whether kappa is zero in this run, so that I does not go to the target."""
        return "kappa" in self._indices and not compiled.values[self._indices["kappa"]].all()


def _endemic_level_near(compiled: Compiled, state: Array) -> float | None:
    """Return I at the equilibrium near that state; None if there is none that resists invasion."""
    loop = LoopParts(compiled)
    equilibrium = equilibrium_near(loop, state)
    if equilibrium is None or not resists_invasion(loop, equilibrium):
        return None
    return float(loop.prevalence(equilibrium))
