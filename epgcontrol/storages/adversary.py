"""Search for the points at which a candidate storage does worst.

A point's score is dU/dt, or −U, over the sum of the sizes of the terms that it is made of. The
state is given by the logarithms of its ratios to the endemic point, and the inputs by a point of a
cube. Random samples are followed by climbs, in the state along the gradient, and in the inputs by
clouds. At the endemic point itself, the worst directions are eigenvectors.
"""

from collections.abc import Callable

import casadi as ca
import numpy as np

from epgcontrol.numerics.optimize.local_search import random_local_search, rprop_ascent
from epgcontrol.storages.forms import StorageForm
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SolverError
from epgcontrol.support.text import show
from epgcontrol.symbolic.expressions.building import derivative, function, jacobian, stack
from epgcontrol.symbolic.expressions.evaluation import evaluate

_POOL = 256
# A compartment that is empty at rest is searched from this size.
_EMPTY = 1e-9
# A compartment that is left out is 1 less the others, so below this size even its sign is rounding.
_ROUNDING = 1e-14


class Adversary:
    """`inputs` maps rows of a cube of `dimension` coordinates to inputs with an endemic point.

    What it returns are rows whose products with the coefficients must be negative.
    """

    def __init__(
        self, form: StorageForm, inputs: Callable[[Array], Array], dimension: int, seed: int = 0
    ) -> None:
        self._form, self._inputs, self._generator = form, inputs, np.random.default_rng(seed)
        self._compile()
        self._cubes = self._generator.random((_POOL, dimension))
        self._settings, self.samples = self._settings_at(self._cubes), 0

    def _compile(self) -> None:
        form, epidemic = self._form, self._form.epidemic
        y, rest = (ca.SX.sym(name, len(epidemic.states)) for name in ("y", "rest"))
        u, logs = ca.SX.sym("u", len(epidemic.inputs)), ca.SX.sym("logs", form.logarithms)
        rates, terms = epidemic.rates_of(y, u, epidemic.params), form.terms_of(y, rest)
        setting, coefficients = ca.vertcat(rest, u), ca.SX.sym("c", terms.numel())
        curvature = ca.hessian(ca.dot(coefficients, terms), y)[0]
        local = [ca.substitute(matrix, y, rest) for matrix in (jacobian(rates, y), curvature)]
        self._local = function("local", [setting, coefficients], local)

        whole = ca.fmax(form.whole(rest), _EMPTY) * ca.exp(ca.fmin(ca.fmax(logs, -70), 30))
        pieces = zip(epidemic.groups, ca.vertsplit(whole[y.numel() :]), strict=True)
        state = stack([whole[own] / (ca.sum1(whole[own]) + left_out) for own, left_out in pieces])
        rows = ca.substitute([derivative(terms, y, rates), -terms], [y], [state])
        rows = [row / ca.norm_1(row) for row in rows]
        # Closer to rest than this, every term is rounding error.
        apart = ca.mmax(ca.fabs(state - rest) / (rest + 1e-4)) > 1e-5
        self._rows = function("rows", [logs, setting], [*rows, apart, state])
        scores = [ca.if_else(apart, ca.dot(coefficients, row), -np.inf) for row in rows]
        arguments = [logs, setting, coefficients]
        self._scores = [function("score", arguments, [each]) for each in scores]
        self._slopes = [function("slopes", arguments, [s, ca.gradient(s, logs)]) for s in scores]

    def _settings_at(self, cubes: Array) -> Array:
        """The endemic points and the inputs, side by side."""
        inputs = self._inputs(cubes)
        return np.hstack([self._form.epidemic.endemic_points(inputs), inputs])

    def random_rows(self, count: int) -> Array:
        """Those of dU/dt, and those of −U."""
        return self._rows_at(self._random_logs(count), self._settings[np.arange(count) % _POOL])

    def _random_logs(self, count: int) -> Array:
        """Near rest, far from it, on the edges, and in troughs."""
        random = self._generator.random
        knots = ([0, 0.05, 0.2, 0.8, 0.95, 1], [-30, -4, -0.7, 0.7, 3, 12])
        logs = np.interp(random((count, self._form.logarithms)), *knots)
        logs *= 10 ** np.interp(random((count, 1)), [0, 0.6], [-2, 0])
        knots = ([0, 0.15, 0.4, 0.5, 0.8, 1], [-40, -5, -1, 0, 0, 5])
        logs[:, self._form.epidemic.carriers] += np.interp(random((count, 1)), *knots)
        return logs

    def worst_rows(self, coefficients: Array, thorough: bool) -> Array:
        """Those at the points where these coefficients do worst."""
        starts, found = 24 + self._form.logarithms, []
        for condition, count in enumerate((starts, starts // 4)):
            logs, cubes, settings = self._climbed(condition, coefficients, count, thorough)
            found.append(self._rows_at(logs, settings, coefficients))
            # Later searches start from the worst inputs too.
            places = self._generator.choice(_POOL, count // 4, replace=False)
            self._cubes[places] = cubes[: len(places)]
            self._settings[places] = settings[: len(places)]
            found.append(self._rows_at(*self._beside_rest(coefficients, settings[::4])))
        return np.vstack(found)

    def _climbed(
        self, condition: int, coefficients: Array, starts: int, thorough: bool
    ) -> tuple[Array, Array, Array]:
        """The logarithms, the cubes and the settings that the climbs end at."""

        def score(logs: Array, settings: Array) -> Array:
            self.samples += len(logs)
            return evaluate(self._scores[condition], logs, settings, coefficients)[0][:, 0]

        def with_slopes(logs: Array) -> list[Array]:
            self.samples += len(logs)
            return evaluate(self._slopes[condition], logs, settings, coefficients)

        def by_inputs(trials: Array) -> Array:
            return score(logs.repeat(len(trials) // starts, axis=0), self._settings_at(trials))

        # The worst samples tend to be neighbours, so each start is the worst of a batch of its own.
        batch = 64 if thorough else 8
        logs = self._random_logs(starts * batch)
        places = self._generator.integers(_POOL, size=starts * batch)
        heights = score(logs, self._settings[places]).reshape(starts, batch)
        best = batch * np.arange(starts) + heights.argmax(axis=1)
        logs, cubes, settings = logs[best], self._cubes[places[best]], self._settings[places[best]]
        for stage in range(3 if thorough else 1):
            if stage:
                clouds = (self._cloud(cubes.shape, radius) for radius in (0.6, 0.3, 0.1))
                cubes = random_local_search(by_inputs, cubes, heights, clouds)[0]
                settings = self._settings_at(cubes)
            steps = 0.2 * np.minimum(np.abs(logs).mean(axis=1, keepdims=True), 2) / (1 + stage)
            logs, heights = rprop_ascent(with_slopes, logs, steps + 0 * logs, 25)
        return logs, cubes, settings

    def _cloud(self, shape: tuple[int, ...], radius: float) -> Array:
        """In many dimensions, a step in all of them at once is hardly ever uphill."""
        size = (shape[0], 4, shape[1])
        chosen = self._generator.random(size) < max(0.25, 2 / shape[1])
        return chosen * self._generator.normal(0, radius, size)

    def _beside_rest(self, coefficients: Array, settings: Array) -> tuple[Array, Array]:
        """The logarithms and the settings for the two worst directions of each condition."""
        epidemic, size = self._form.epidemic, len(self._form.epidemic.states)
        slopes, curvatures = (
            matrix.reshape(-1, size, size)
            for matrix in evaluate(self._local, settings, coefficients)
        )
        rests, rates = np.maximum(settings[:, None, :size], _EMPTY), slopes @ curvatures
        units = np.sqrt(rests * rests.swapaxes(1, 2))
        forms = np.nan_to_num([rates + rates.swapaxes(1, 2), -curvatures]) * units
        steps = np.linalg.eigh(forms)[1].swapaxes(2, 3)[:, :, -2:] * np.sqrt(rests)
        left_out = np.maximum(1 - epidemic.totals(rests), _EMPTY)
        logs = np.concatenate([steps / rests, -epidemic.totals(steps) / left_out], axis=3)
        logs *= 1e-3 / np.abs(logs).max(axis=3, keepdims=True)
        places = np.broadcast_to(np.arange(len(settings))[:, None], logs.shape[:3]).ravel()
        return logs.reshape(len(places), -1), settings[places]

    def _rows_at(self, logs: Array, settings: Array, coefficients: Array | None = None) -> Array:
        """Without the points at which these `coefficients` fail by rounding alone."""
        of_rate, of_value, apart, states = evaluate(self._rows, logs, settings)
        kept, epidemic = apart[:, 0] > 0, self._form.epidemic
        for row in np.flatnonzero(kept & np.isnan(of_rate).any(axis=1))[:1]:
            where = dict(zip(epidemic.states, states[row], strict=True))
            raise SolverError(
                f"the epidemic has no finite rates at {show(where)}, for "
                f"{epidemic.show_inputs(settings[row, len(where) :])}; define its flows for all "
                "fractions."
            )
        if coefficients is not None:
            is_rounded = (1 - epidemic.totals(states)).min(axis=1) < _ROUNDING
            kept &= ~(is_rounded & (of_rate @ coefficients > 0))
        return np.vstack([of_rate[kept], of_value[kept]])
