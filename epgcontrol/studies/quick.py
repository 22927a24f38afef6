"""The runs of a large sweep in machine code, with as little as possible done for each in Python."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from epgcontrol.analysis.local.equilibrium import has_one_level
from epgcontrol.analysis.local.newton import rest_near, would_stay
from epgcontrol.analysis.performance import Performance
from epgcontrol.loop.beliefs import beliefs_in
from epgcontrol.loop.parts import LoopParts
from epgcontrol.numerics.jit.native import native_for
from epgcontrol.studies.cases import Cases
from epgcontrol.support.aliases import Array, Numbers, Params, System
from epgcontrol.symbolic.expressions.building import stack
from epgcontrol.symbolic.systems.compilation import Compiled

# So many runs repay the compilation.
MANY_RUNS = 1000
_MOST_CORNERS = 64
# Under the theory, none of these moves the endemic level.
_GAINS = ("kappa", "upsilon", "damping", "r_bar")


def is_valid_throughout(loop: System, params: Params, cases: Cases, names: Sequence[str]) -> bool:
    """Whether the parameters are single numbers that can occur at each corner of their ranges.

    The corners say nothing of one that the user's functions for the game read.
    """
    game = LoopParts.of(loop, params).game
    codes = (*game.user_code, *game.cost_code, *game.epidemic.user_code)
    read = tuple(name for code in codes for name in code.parameter_names)
    if any(name.startswith(read) for name in names):  # A group's name may follow.
        return False
    columns = [{**cases.grid, **cases.sample}[name] for name in names]
    if 2 ** len(names) > _MOST_CORNERS or not all(map(_are_numbers, columns)):
        return False
    try:
        for corner in product(*((np.min(column), np.max(column)) for column in columns)):
            LoopParts.of(loop, {**params, **dict(zip(names, corner, strict=True))})
    except (ValueError, TypeError):
        return False
    return True


def _are_numbers(values: Numbers) -> bool:
    if isinstance(values, np.ndarray):
        return values.ndim == 1 and values.dtype.kind in "iuf"
    return all(type(value) in (int, float) or isinstance(value, np.floating) for value in values)


class QuickRuns:
    """True if the loop could be compiled, for these `varied` parameters and kept `outputs`."""

    def __init__(
        self, loop: LoopParts, varied: Sequence[str], outputs: Sequence[str], times: Array
    ) -> None:
        self.loop, self._times, self._level = loop, times, None
        places = loop.compiled.parameter_masks(varied)
        self._places = dict(zip(varied, map(np.flatnonzero, places), strict=True))
        signals = [loop.signal(name)(*loop.model.symbols) for name in ("I", "spend", *outputs)]
        self._native = native_for(loop.compiled, places.any(axis=0), stack(signals))
        if self._native and set(varied) <= {*loop.rule.params, *_GAINS} and has_one_level(loop):
            self._level = beliefs_in(loop).target

    def __bool__(self) -> bool:
        return self._native is not None

    def unchecked(self, case: Mapping[str, Numbers]) -> Compiled:
        """The loop at parameters that are known to be valid."""
        values = self.loop.compiled.values.copy()
        for name, places in self._places.items():
            values[places] = case[name]
        return replace(self.loop.compiled, values=values)

    def run(
        self, compiled: Compiled, start: Array, needs_level: bool
    ) -> tuple[Performance, Array] | None:
        """With the rows of the outputs; or None, if the run has to take the ordinary path."""
        if not self._native or not (found := self._native.run(compiled, start, self._times)):
            return None
        (signals, last), level = found, self._level
        is_idle = "kappa" in self._places and not compiled.values[self._places["kappa"]].all()
        if needs_level and (level is None or is_idle):
            loop = LoopParts(compiled)
            if (rest := rest_near(loop, last)) is None or not would_stay(loop, rest):
                return None
            level = float(loop.prevalence(rest))
        return Performance.of_signals(self._times, signals[0], signals[1], level), signals[2:]
