"""Search for the points at which a candidate storage does worst.

A storage must meet two conditions: dU/dt < 0 and −U < 0. Both are linear in its coefficients, so
each gives a *row* at each point, whose product with the coefficients must be negative. A row is
scaled so that the sizes of its entries sum to 1, and that product is the point's *score*.

A point has two parts. Its state is given by *log-ratios*: the logarithms of the compartments'
ratios to the endemic point. Its *setting* is the endemic point and the inputs, side by side; the
inputs are given by a point of the unit cube.

The search is a multistart. Random samples are followed by local ascent, with Rprop in the
log-ratios and a random local search in the cube. Beside the endemic point both conditions are
quadratic forms, and the worst directions are eigenvectors.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import casadi as ca
import numpy as np

from epgcontrol.numerics.optimize.local_search import random_local_search, rprop_ascent
from epgcontrol.storages.forms import StorageForm
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SolverError
from epgcontrol.support.text import show
from epgcontrol.symbolic.expressions.building import derivative, function, jacobian, stack
from epgcontrol.symbolic.expressions.evaluation import evaluate

# Samples take their settings from a pool of this size, since each costs an endemic point.
_POOL_SIZE = 256
# A compartment that is empty at rest is searched from this size.
_EMPTY = 1e-9
# A compartment that is left out is 1 less the others, so below this size even its sign is rounding.
_ROUNDING = 1e-14
# Log-ratios are clipped to this range.
_LOWEST_LOG_RATIO = -70
_HIGHEST_LOG_RATIO = 30
# A state counts as at rest if |y − ŷ| ≤ tolerance · (ŷ + offset) in every compartment. The terms of
# U are then mostly rounding error, so the state is not scored.
_AT_REST_TOLERANCE = 1e-5
_AT_REST_OFFSET = 1e-4

# The distributions of the random samples, each as probabilities and the quantiles at them.
# One compartment's log-ratio is mostly moderate, and sometimes at an edge of the domain.
_LOG_RATIO_QUANTILES = ([0, 0.05, 0.2, 0.8, 0.95, 1], [-30, -4, -0.7, 0.7, 3, 12])
# All of a sample's log-ratios are multiplied by 10 to this power, which brings many near rest.
_SHRINKAGE_QUANTILES = ([0, 0.6], [-2, 0])
# This is added to the log-ratios of all carriers, which gives troughs and waves.
_CARRIER_SHIFT_QUANTILES = ([0, 0.15, 0.4, 0.5, 0.8, 1], [-40, -5, -1, 0, 0, 5])

# The ascent on dU/dt has this many starts, plus one for each compartment. That on −U has a quarter.
_BASE_STARTS = 24
# Each start is the worst of a batch of this many samples.
_QUICK_BATCH = 8
_THOROUGH_BATCH = 64
# A thorough search runs Rprop this many times, and moves the inputs in between.
_THOROUGH_STAGES = 3
_RPROP_ROUNDS = 25
# Rprop's first step is this multiple of the log-ratios' mean size,
_FIRST_STEP_SHARE = 0.2
# or of this, if that is less.
_LARGEST_COUNTED_SIZE = 2
# The inputs move in rounds of so many trials, with steps of these standard deviations.
_TRIALS_PER_ROUND = 4
_STEP_DEVIATIONS = (0.6, 0.3, 0.1)
# A trial moves about this many coordinates, and at least this share of them.
_MOVED_COORDINATES = 2
_LEAST_MOVED_SHARE = 0.25
# A point beside rest has log-ratios up to this size.
_BESIDE_REST = 1e-3


class _Condition(NamedTuple):
    """The score of one condition, as functions of the log-ratios, setting and coefficients."""

    score: ca.Function
    score_and_gradient: ca.Function


class _Points(NamedTuple):
    """Points of the search, one to a row."""

    log_ratios: Array
    cube_points: Array
    settings: Array


class Adversary:
    """Finds rows that the coefficients of a `form` satisfy least.

    `inputs_at` maps rows of the unit cube, of `dimension` coordinates, to inputs with an endemic
    point. `samples` counts the points that have been scored, and may be reset.
    """

    def __init__(
        self, form: StorageForm, inputs_at: Callable[[Array], Array], dimension: int, seed: int = 0
    ) -> None:
        self._form = form
        self._epidemic = form.epidemic
        self._inputs_at = inputs_at
        self._generator = np.random.default_rng(seed)
        self._compile()
        self._pool_cube_points = self._generator.random((_POOL_SIZE, dimension))
        self._pool_settings = self._settings_at(self._pool_cube_points)
        self.samples = 0

    def random_rows(self, count: int) -> Array:
        """Return the rows of both conditions at `count` random points."""
        settings = self._pool_settings[np.arange(count) % _POOL_SIZE]
        return self._rows_at(self._random_log_ratios(count), settings)

    def worst_rows(self, coefficients: Array, thorough: bool) -> Array:
        """Return the rows of both conditions at the points where these coefficients do worst."""
        starts = _BASE_STARTS + self._form.compartment_count
        rows = []
        for condition, count in ((self._decrease, starts), (self._positivity, starts // 4)):
            worst = self._ascend(condition, coefficients, count, thorough)
            rows.append(self._rows_at(worst.log_ratios, worst.settings, coefficients))
            # A quarter of the settings go into the pool, and a quarter are tried beside rest.
            self._add_to_pool(worst, count // 4)
            log_ratios, settings = self._worst_beside_rest(coefficients, worst.settings[::4])
            rows.append(self._rows_at(log_ratios, settings))
        return np.vstack(rows)

    def _compile(self) -> None:
        """Build the functions that give the rows, the scores, and the matrices at rest."""
        epidemic = self._epidemic
        y = ca.SX.sym("y", len(epidemic.states))
        rest = ca.SX.sym("rest", len(epidemic.states))
        u = ca.SX.sym("u", len(epidemic.inputs))
        setting = ca.vertcat(rest, u)
        log_ratios = ca.SX.sym("log_ratios", self._form.compartment_count)
        rates = epidemic.rates_of(y, u, epidemic.params)
        terms = self._form.terms_of(y, rest)
        coefficients = ca.SX.sym("c", terms.numel())

        hessian, _ = ca.hessian(ca.dot(coefficients, terms), y)
        at_rest = [ca.substitute(matrix, y, rest) for matrix in (jacobian(rates, y), hessian)]
        self._jacobian_and_hessian = function("at_rest", [setting, coefficients], at_rest)

        state = self._state_of(log_ratios, rest)
        unscaled = ca.substitute([derivative(terms, y, rates), -terms], [y], [state])
        rows = [row / ca.norm_1(row) for row in unscaled]
        is_off_rest = ca.mmax(ca.fabs(state - rest) / (rest + _AT_REST_OFFSET)) > _AT_REST_TOLERANCE
        self._rows = function("rows", [log_ratios, setting], [*rows, is_off_rest, state])

        def condition_of(row: ca.SX) -> _Condition:
            arguments = [log_ratios, setting, coefficients]
            score = ca.if_else(is_off_rest, ca.dot(coefficients, row), -np.inf)
            return _Condition(
                function("score", arguments, [score]),
                function("gradient", arguments, [score, ca.gradient(score, log_ratios)]),
            )

        self._decrease, self._positivity = map(condition_of, rows)

    def _state_of(self, log_ratios: ca.SX, rest: ca.SX) -> ca.SX:
        """Return the state with these log-ratios to `rest`, scaled so that each group sums to 1."""
        clipped = ca.fmin(ca.fmax(log_ratios, _LOWEST_LOG_RATIO), _HIGHEST_LOG_RATIO)
        amounts = ca.fmax(self._form.with_left_out(rest), _EMPTY) * ca.exp(clipped)
        amounts_left_out = ca.vertsplit(amounts[rest.numel() :])
        fractions = [
            amounts[group] / (ca.sum1(amounts[group]) + left_out)
            for group, left_out in zip(self._epidemic.groups, amounts_left_out, strict=True)
        ]
        return stack(fractions)

    def _settings_at(self, cube_points: Array) -> Array:
        inputs = self._inputs_at(cube_points)
        return np.hstack([self._epidemic.endemic_points(inputs), inputs])

    def _add_to_pool(self, points: _Points, count: int) -> None:
        """Put the first `count` points' inputs into the pool, for later searches to start from."""
        places = self._generator.choice(_POOL_SIZE, count, replace=False)
        self._pool_cube_points[places] = points.cube_points[:count]
        self._pool_settings[places] = points.settings[:count]

    def _random_log_ratios(self, count: int) -> Array:
        """Draw states near rest, far from it, on the edges, and in troughs."""
        uniform = self._generator.random
        shape = (count, self._form.compartment_count)
        log_ratios = np.interp(uniform(shape), *_LOG_RATIO_QUANTILES)
        log_ratios *= 10 ** np.interp(uniform((count, 1)), *_SHRINKAGE_QUANTILES)
        carrier_shifts = np.interp(uniform((count, 1)), *_CARRIER_SHIFT_QUANTILES)
        log_ratios[:, self._epidemic.carriers] += carrier_shifts
        return log_ratios

    def _ascend(
        self, condition: _Condition, coefficients: Array, count: int, thorough: bool
    ) -> _Points:
        """Return the points at which `count` local ascents of a condition's score end."""
        score = partial(self._scores, condition, coefficients)
        batch = _THOROUGH_BATCH if thorough else _QUICK_BATCH
        points, scores = self._worst_of_batches(score, count, batch)
        stages = _THOROUGH_STAGES if thorough else 1
        for stage in range(stages):
            if stage > 0:
                points = self._ascend_in_inputs(score, points, scores)
            sizes = np.abs(points.log_ratios).mean(axis=1, keepdims=True)
            step = _FIRST_STEP_SHARE * np.minimum(sizes, _LARGEST_COUNTED_SIZE) / (1 + stage)
            log_ratios, scores = rprop_ascent(
                partial(self._scores_and_gradients, condition, coefficients, points.settings),
                points.log_ratios,
                np.broadcast_to(step, points.log_ratios.shape),
                _RPROP_ROUNDS,
            )
            points = points._replace(log_ratios=log_ratios)
        return points

    def _scores(
        self, condition: _Condition, coefficients: Array, settings: Array, log_ratios: Array
    ) -> Array:
        self.samples += len(log_ratios)
        (scores,) = evaluate(condition.score, log_ratios, settings, coefficients)
        return scores[:, 0]

    def _scores_and_gradients(
        self, condition: _Condition, coefficients: Array, settings: Array, log_ratios: Array
    ) -> list[Array]:
        self.samples += len(log_ratios)
        return evaluate(condition.score_and_gradient, log_ratios, settings, coefficients)

    def _worst_of_batches(
        self, score: Callable[[Array, Array], Array], count: int, batch: int
    ) -> tuple[_Points, Array]:
        """Return the worst point in each of `count` random batches, and its score.

        Batches keep the starts apart: the worst of all the samples would tend to be neighbours.
        """
        log_ratios = self._random_log_ratios(count * batch)
        places = self._generator.integers(_POOL_SIZE, size=count * batch)
        scores = score(self._pool_settings[places], log_ratios)
        worst = batch * np.arange(count) + scores.reshape(count, batch).argmax(axis=1)
        points = _Points(
            log_ratios=log_ratios[worst],
            cube_points=self._pool_cube_points[places[worst]],
            settings=self._pool_settings[places[worst]],
        )
        return points, scores[worst]

    def _ascend_in_inputs(
        self, score: Callable[[Array, Array], Array], points: _Points, scores: Array
    ) -> _Points:
        """Move the points' inputs uphill by a random local search, at fixed log-ratios."""
        trial_log_ratios = points.log_ratios.repeat(_TRIALS_PER_ROUND, axis=0)

        def score_trials(cube_points: Array) -> Array:
            return score(self._settings_at(cube_points), trial_log_ratios)

        count, dimension = points.cube_points.shape
        rounds = [self._random_steps(count, dimension, deviation) for deviation in _STEP_DEVIATIONS]
        cube_points, _ = random_local_search(score_trials, points.cube_points, scores, rounds)
        return _Points(points.log_ratios, cube_points, self._settings_at(cube_points))

    def _random_steps(self, count: int, dimension: int, deviation: float) -> Array:
        """Draw steps that each move a few coordinates. A step in many is hardly ever uphill."""
        shape = (count, _TRIALS_PER_ROUND, dimension)
        moved_share = max(_LEAST_MOVED_SHARE, _MOVED_COORDINATES / dimension)
        is_moved = self._generator.random(shape) < moved_share
        return np.where(is_moved, self._generator.normal(0, deviation, shape), 0.0)

    def _worst_beside_rest(self, coefficients: Array, settings: Array) -> tuple[Array, Array]:
        """Return log-ratios and settings, for the two worst directions of each condition at rest.

        With A the Jacobian of the dynamics and H the Hessian of U, a small deviation d has
        dU/dt = d'(A'H + HA)d / 2 and −U = −d'Hd / 2. Each compartment's deviation is measured in
        units of the square root of its resting size.
        """
        epidemic = self._epidemic
        size = len(epidemic.states)
        jacobians, hessians = evaluate(self._jacobian_and_hessian, settings, coefficients)
        hessians = hessians.reshape(-1, size, size)
        # CasADi lists a matrix by columns, so this reshaping transposes A.
        products = jacobians.reshape(-1, size, size) @ hessians
        rests = np.maximum(settings[:, None, :size], _EMPTY)
        units = np.sqrt(rests * rests.swapaxes(1, 2))
        quadratic_forms = np.nan_to_num([products + products.swapaxes(1, 2), -hessians]) * units

        # From here on, the axes are the condition, the setting, the direction and the compartment.
        eigenvectors = np.linalg.eigh(quadratic_forms).eigenvectors.swapaxes(2, 3)
        deviations = eigenvectors[:, :, -2:] * np.sqrt(rests)
        rests_left_out = np.maximum(1 - epidemic.totals(rests), _EMPTY)
        deviations_left_out = -epidemic.totals(deviations)
        log_ratios = np.concatenate(
            [deviations / rests, deviations_left_out / rests_left_out], axis=3
        )
        log_ratios *= _BESIDE_REST / np.abs(log_ratios).max(axis=3, keepdims=True)
        setting_indices = np.indices(log_ratios.shape[:3])[1].ravel()
        return log_ratios.reshape(len(setting_indices), -1), settings[setting_indices]

    def _rows_at(
        self, log_ratios: Array, settings: Array, coefficients: Array | None = None
    ) -> Array:
        """Return the rows of dU/dt and then those of −U, at the points that are off rest.

        If `coefficients` are given, a point is also dropped if they make dU/dt positive there while
        a compartment that is left out is so small that its sign is rounding error.
        """
        decrease_rows, positivity_rows, off_rest, states = evaluate(
            self._rows, log_ratios, settings
        )
        is_kept = off_rest[:, 0] > 0
        is_undefined = is_kept & np.isnan(decrease_rows).any(axis=1)
        if is_undefined.any():
            first = is_undefined.argmax()
            raise self._undefined_rates_error(states[first], settings[first])
        if coefficients is not None:
            is_rounded = (1 - self._epidemic.totals(states)).min(axis=1) < _ROUNDING
            is_kept &= ~(is_rounded & (decrease_rows @ coefficients > 0))
        return np.vstack([decrease_rows[is_kept], positivity_rows[is_kept]])

    def _undefined_rates_error(self, state: Array, setting: Array) -> SolverError:
        named_state = dict(zip(self._epidemic.states, state, strict=True))
        inputs = setting[len(state) :]
        return SolverError(
            f"the epidemic has no finite rates at {show(named_state)}, for "
            f"{self._epidemic.show_inputs(inputs)}; define its flows for all fractions."
        )
