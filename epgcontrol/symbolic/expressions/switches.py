"""Where an expression can jump or bend, read off its operations.

A comparison, a maximum or a floor changes its formula where one function of its arguments, its
switch, changes sign. Newton's method finds that place, however small the region behind it is.
"""

import math
from collections.abc import Callable, Iterable, Mapping

import casadi as ca
import numpy as np

from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.expressions.building import function, jacobian, stack
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.expressions.stop_gradient import is_lifted

Reader = Mapping[int, Callable[..., ca.SX]]

_SWITCHES: Reader = {
    **dict.fromkeys((ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE), lambda a, b: a - b),
    **dict.fromkeys((ca.OP_FMIN, ca.OP_FMAX), lambda a, b: a - b),
    ca.OP_FABS: lambda a: a,
    ca.OP_SIGN: lambda a: a,
    ca.OP_FLOOR: lambda a: ca.SX(1) if is_lifted(a) else ca.sin(math.pi * a),
    ca.OP_CEIL: lambda a: ca.sin(math.pi * a),
    ca.OP_FMOD: lambda a, b: ca.sin(math.pi * a / b),
    ca.OP_REMAINDER: lambda a, b: ca.cos(math.pi * a / b),
    ca.OP_COPYSIGN: lambda a, b: b,
    ca.OP_ATAN2: lambda a, b: a,
    ca.OP_HYPOT: lambda a, b: a + b,
}
# A smooth step or spike lies where the argument of one of these is zero.
_FRONTS: Reader = dict.fromkeys((ca.OP_TANH, ca.OP_ERF, ca.OP_EXP, ca.OP_SQ), lambda a: a)
_NEWTON_STEPS = 40


def read_operations(expression: ca.SX, reader: Reader) -> ca.SX:
    """Apply `reader` to the arguments of each operation that it knows, and stack the results."""
    if expression.is_empty():
        return stack([])
    whole = function("whole", ca.symvar(expression), [expression])
    places = [k for k in range(whole.n_instructions()) if whole.instruction_id(k) in reader]
    nodes = ca.vertsplit(whole.instructions_sx()[places]) if places else []
    found = (reader[node.op()](*map(node.dep, range(node.n_dep()))) for node in nodes)
    distinct = {item.element_hash(): item for item in ca.vertsplit(ca.cse(stack(list(found))))}
    return stack([item for item in distinct.values() if not item.is_constant()])


def can_switch(whole: ca.Function) -> bool:
    return any(whole.instruction_id(k) in _SWITCHES for k in range(whole.n_instructions()))


def switches_of(expression: ca.SX) -> ca.SX:
    """A column of functions, between whose zeros the expression keeps to one formula."""
    return read_operations(expression, _SWITCHES)


def thresholds_of(expression: ca.SX, sources: Iterable[ca.Function]) -> ca.SX:
    """Its switches and fronts, of those kinds that occur in the `sources` that it was made from."""
    kinds = {each.instruction_id(k) for each in sources for k in range(each.n_instructions())}
    reader = {kind: read for kind, read in {**_SWITCHES, **_FRONTS}.items() if kind in kinds}
    # A square is narrow only inside one of the others.
    return read_operations(expression, reader) if reader.keys() - {ca.OP_SQ} else stack([])


class Surfaces:
    """The zeros of a column of switches, in the space of `variables`.

    A point moves in proportion to the size of each entry, and keeps the sum of those entries fixed
    at which a row of `conserved` is 1.
    """

    def __init__(
        self, switches: ca.SX, variables: ca.SX, conserved: Array | tuple[()] = ()
    ) -> None:
        self.count, self._conserved = switches.numel(), conserved
        which = ca.SX.sym("which")
        chosen = ca.sum1(ca.if_else(which == ca.DM(range(self.count)), switches, 0))
        self._chosen = function("switch", [variables, which], [chosen, jacobian(chosen, variables)])

    def reach(self, points: Array, which: Array) -> tuple[Array, Array]:
        """Move each row onto its surface. Also return a step across it, of relative length 1.

        The step is NaN for a row that did not get there.
        """
        points, which, first_sizes = points.copy(), which[:, None], np.abs(points) + (points == 0)
        values, slopes = evaluate(self._chosen, points, which)
        lengths = np.ones_like(values)
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                sizes = np.maximum(np.abs(points), 1e-3 * first_sizes)
                across = self._direction(slopes, sizes)
                distance = values / (slopes * across).sum(axis=1, keepdims=True)
                if not ((np.abs(distance) > 1e-14) & (lengths > 1e-6)).any():
                    break
                trials = points - np.nan_to_num(lengths * distance * across)
                found, found_slopes = evaluate(self._chosen, trials, which)
                better = np.abs(found) < np.abs(values)
                points, values = np.where(better, trials, points), np.where(better, found, values)
                slopes = np.where(better, found_slopes, slopes)
                lengths = np.where(better, np.minimum(2 * lengths, 1), lengths / 4)
        return points, np.where(np.abs(distance) < 1e-12, across, np.nan)

    def _direction(self, slopes: Array, sizes: Array) -> Array:
        direction = sizes**2 * slopes
        for summed in self._conserved:
            along = sizes**2 * summed
            direction -= along * (direction @ summed / (along @ summed))[:, None]
            # The largest entry takes up the rounding, so that the sum is kept exactly.
            rows, largest = np.arange(len(sizes)), along.argmax(axis=1)
            direction[rows, largest] = 0
            direction[rows, largest] = -direction @ summed
        return direction / np.abs(direction / sizes).max(axis=1, keepdims=True)

    def wander(
        self, points: Array, rounds: int, inside: Callable[[Array], Array] | None = None
    ) -> tuple[Array, Array, Array]:
        """Go from surface to surface, which gets into corners that several of them cut off.

        Return the places visited, the steps across them, and the numbers of their switches.
        """
        generator, visits = np.random.default_rng(0), []
        points = np.resize(points, (max(len(points), 4 * self.count), points.shape[1]))
        for _ in range(rounds):
            which = generator.permutation(len(points)) % self.count
            places, across = self.reach(points, which)
            arrived = np.isfinite(across.sum(axis=1))
            if inside is not None:
                arrived &= inside(places)
            visits.append((places[arrived], across[arrived], which[arrived]))
            beyond = places + 1e-7 * generator.choice([-1, 1], (len(points), 1)) * across
            points = np.where(arrived[:, None], beyond, points)
        places, across, which = map(np.concatenate, zip(*visits, strict=True))
        return places, across, which
