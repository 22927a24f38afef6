"""Choose a mechanism's parameters so that the transient keeps to limits."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from epgcontrol.analysis.bounds.anytime import quantity_of, refined_bound
from epgcontrol.analysis.bounds.extremes import fine_times
from epgcontrol.analysis.bounds.result import Bound, size_of
from epgcontrol.analysis.bounds.suprema import TRIVIAL
from epgcontrol.analysis.local.equilibrium import find_equilibrium, has_one_level, require_constant
from epgcontrol.analysis.local.guesses import guesses
from epgcontrol.analysis.local.newton import rest_near
from epgcontrol.analysis.performance import SETTLING_BAND, Performance
from epgcontrol.design.knobs import DEFAULT, Choices, Knobs
from epgcontrol.loop.parts import LoopParts
from epgcontrol.numerics.jit.native import native_for
from epgcontrol.numerics.ode.integration import SolverSettings
from epgcontrol.numerics.ode.trajectories import integrate
from epgcontrol.simulation.breaches import as_limits
from epgcontrol.simulation.totals import unforced_totals
from epgcontrol.support.aliases import Array, Numbers, Params, StateLike, System
from epgcontrol.support.errors import NotApplicableError, SimulationError, SolverError
from epgcontrol.support.results import Result, Rows
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_number, as_positive, refuse_unknown
from epgcontrol.symbolic.expressions.building import stack
from epgcontrol.symbolic.systems.jacobians import jacobian_at
from epgcontrol.symbolic.tracing.entry_points import interruptible

# The search aims this far inside a limit, to leave room for the rounding of a refined bound.
_MARGIN = 1.2e-3
_INFEASIBLE, _FAILED = 1e3, 1e9
_EVALUATIONS_PER_TRIAL = 60_000
_FINE = 1500
_CALLED = {"I": "the peak", "spend": "the spend"}


@dataclass(frozen=True, repr=False, eq=False)
class Tuning(Result):
    """The result of `tune`. Pass `params` and `state` on to `simulate`. It is true if feasible.

    Attributes
    ----------
    feasible : bool
        Whether the limits are met. If not, this is the closest point found.
    params : dict
        The overrides that put the tuning in force.
    state : dict
        The start, with the q to begin from.
    peak, spend : Bound
        Refined bounds, which hold for all time. They are trivial if the start breaks a limit, or if
        a limit is missed by a loop that is not seen to settle. Their `reason` then has the highest
        value that was simulated.
    settling_time : float
        The days until I stays within 2% of its endemic level.
    shortfall : str
        Which limits are missed, and by how much; otherwise empty.
    bounds : mapping
        The refined bound on each signal that has a limit.
    total_spend : float
        Per person, over the horizon.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> start = {"I": 0.016, "R": 0.32, "q": 0, "x": [0.5, 0.5]}
    >>> sorted(epg.tune(loop, start, spend_limit=1, vary=["kappa"]).params)
    ['kappa', 'upsilon']
    """

    feasible: bool
    params: Params
    state: dict[str, Numbers]
    peak: Bound
    spend: Bound
    settling_time: float
    shortfall: str
    bounds: Mapping[str, Bound] = field(default_factory=dict)
    total_spend: float = 0.0

    def __bool__(self) -> bool:
        return self.feasible

    def printed_rows(self) -> Rows:
        verdict = f"NOT MET; at the closest point found, {self.shortfall}"
        return [
            ("limits", "met" if self.feasible else verdict),
            ("params", self.params),
            ("start", self.state),
            ("peak", self.peak.verdict),
            ("spend", self.spend.verdict),
            *((name, b.verdict) for name, b in self.bounds.items() if name not in ("I", "spend")),
            ("total spend", self.total_spend),
            ("settling time", f"{self.settling_time:.4g} days"),
        ]


@interruptible
def tune(
    loop: System,
    state: StateLike,
    *,
    peak_limit: float | None = None,
    spend_limit: float | None = None,
    minimize: str = "peak",
    vary: Sequence[str] | Mapping[str, tuple[ArrayLike, ArrayLike]] = DEFAULT,
    horizon: float | None = None,
    params: Params | None = None,
    limits: Mapping[str, float] | None = None,
) -> Tuning:
    """Search for a mechanism's parameters that keep signals within limits for all time.

    The search is a seeded differential evolution over simulations. The result is the best found,
    not a proven optimum. Whether it meets the limits is decided by the refined bounds. If a
    compartment starts above its limit, nothing is searched, and the loop's own values come back.

    Parameters
    ----------
    loop : control.InterconnectedSystem
        With any mechanism. It is not changed.
    state : array_like or mapping
        The start.
    limits : mapping, optional
        The highest value allowed for each of some outputs or states, such as ``{"H": 0.002}``.
    peak_limit, spend_limit : float, optional
        Short for limits on ``"I"`` and on ``"spend"``.
    minimize : {"peak", "settling_time", "total_spend"}, optional
        The peak is that of I, and the total spend that over the horizon.
    vary : mapping or sequence of str, optional
        What may change: (low, high) for parameters of the mechanism or of your own blocks, or for
        the starting values of the mechanism's states. Names alone stand for 1/100 to 100 times the
        loop's value (1000 for kappa, and 30 for upsilon). Among them, ``"q_limits"`` (under PBR)
        and the initial ``"q"`` are changed only if that helps. A mechanism without kappa has all
        its gains varied by default.
    horizon : float, optional
        The days to simulate. The search wants I settled within half of them. By default 20 times
        the time constant of the epidemic alone.
    params : mapping, optional
        Overrides of the blocks' parameters.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> start = {"I": 0.016, "R": 0.32, "q": 0, "x": [0.5, 0.5]}
    >>> epg.tune(loop, start, peak_limit=0.028, vary=["kappa"]).feasible
    True
    """
    refuse_unknown("value of minimize:", [minimize], ["peak", "settling_time", "total_spend"])
    base = LoopParts.of(loop, params)
    wanted = as_limits({} if limits is None else limits, base.signal_labels, base.game)
    if peak_limit is not None and as_positive("peak_limit", peak_limit) >= 1:
        raise ValueError(
            f"peak_limit = {show(peak_limit)} is a fraction of the population, so it must be "
            "below 1; multiply a ratio by the endemic level, design.infectious."
        )
    for signal, name, limit in (
        ("I", "peak_limit", peak_limit),
        ("spend", "spend_limit", spend_limit),
    ):
        if limit is not None:
            wanted[signal] = min(as_number(name, limit), wanted.get(signal, math.inf))
    problem = _Problem(loop, dict(params or {}), state, wanted, minimize, horizon, vary)
    broken = problem.limits_broken_at_the_start()
    if broken:
        # A loop that cannot even be simulated as it is still gets its search.
        with suppress(SimulationError):
            return problem.untuned(broken)
    names, optional = list(problem.knobs.spans), problem.knobs.optional
    best = problem.search([name for name in names if name not in optional], {})
    if optional:
        best = problem.without_the_unhelpful(problem.search(names, best))
    return problem.verified(best)


class _Candidate(NamedTuple):
    """Settings in force, and what one simulation shows of I, the spend and the limited signals."""

    loop: LoopParts
    overrides: Params
    start: Array
    highest: dict[str, float]
    endemic: float
    settling_time: float


class _Problem:
    """Scores settings, which are in the coordinates of the `knobs`."""

    def __init__(
        self,
        loop: System,
        params: Params,
        state: StateLike,
        limits: dict[str, float],
        objective: str,
        horizon: float | None,
        vary: Numbers,
    ) -> None:
        self.limits, self.objective = limits, objective
        base = self.base = LoopParts.of(loop, params)
        require_constant(base)
        try:
            self.rest = find_equilibrium(base)
        except SolverError:
            self.rest = next(guesses(base))
        self.knobs = Knobs(loop, params, base.read(state), float(self.rest[base.q].sum()), vary)
        # Under the theory, no gain moves the equilibrium.
        self._stays = has_one_level(base) and not isinstance(vary, Mapping)
        if horizon is None:
            no_input = np.zeros(base.compiled.system.ninputs)
            alone = jacobian_at(base.compiled, "rates", self.rest, no_input)[base.y, base.y]
            horizon = max(20 / abs(np.linalg.eigvals(alone).real.max()), 300 / base.pace)
        self.times = fine_times(base, 0, as_positive("horizon", horizon))
        # The search can do with fewer times once the first wave is over.
        self._sparse = np.r_[self.times[:_FINE], self.times[_FINE:][::-8][::-1]]
        signals = stack(
            [base.signal(name)(*base.model.symbols) for name in ("I", "spend", *limits)]
        )
        free = base.compiled.parameter_masks(base.mechanism.params).any(axis=0)
        self._native = native_for(base.compiled, free, signals)
        self.tried: list[tuple[float, Choices]] = []

    def run(self, trial: LoopParts, start: Array) -> tuple[Performance, float]:
        """Also the endemic level that it should settle at, or else the level at its end."""
        settings = SolverSettings({"rtol": 1e-7}, _EVALUATIONS_PER_TRIAL)
        states = integrate(trial.compiled, start, self.times, settings)
        return Performance(trial, self.times, states), self._endemic(trial, states[-1])

    def _tried_out(self, trial: LoopParts, start: Array) -> tuple[Performance, float, Array]:
        """As `run`, and the highest value of each limited signal. It only guides the search."""
        native = self._native
        if native and (found := native.run(trial.compiled, start, self._sparse, is_rough=True)):
            signals, last = found
            run = Performance.of_signals(self._sparse, signals[0], signals[1])
            return run, self._endemic(trial, last), signals[2:].max(axis=1)
        run, endemic = self.run(trial, start)
        highest = [trial.call(trial.signal(name), run.states).max() for name in self.limits]
        return run, endemic, np.array(highest)

    def _endemic(self, trial: LoopParts, last: Array) -> float:
        rest = self.rest if self._stays else rest_near(trial, last)
        return float(trial.prevalence(last if rest is None else rest))

    def excesses(self, reached: Mapping[str, float]) -> dict[str, float]:
        """By what share each limit is exceeded."""
        return {
            name: (reached[name] - limit)
            / size_of("peak" if name == "I" else name, self.base, limit, abs(reached[name]))
            for name, limit in self.limits.items()
        }

    def score(self, settings: Choices) -> float:
        """Lower is better, and any point within the limits beats every point outside them."""
        return self.scores(settings)[0]

    def scores(self, settings: Choices) -> tuple[float, float]:
        """The score, and a continuous stand-in for it that a search can follow along a limit."""
        try:
            trial, _, start = self.knobs.decode(settings)
            run, endemic, highest = self._tried_out(trial, start)
        except (SimulationError, ValueError):
            self.tried.append((_FAILED, settings))
            return _FAILED, _FAILED
        reached = dict(zip(self.limits, highest, strict=True))
        horizon = self.times[-1]
        late = np.abs(run.infectious[run.times > horizon / 2] / endemic - 1).max()
        missed = sum(max(0, excess + _MARGIN) for excess in self.excesses(reached).values())
        missed += min(max(0, late - SETTLING_BAND), 10) + self._drift(run)
        aim = settling = min(run.settling_time(endemic) / horizon, 1)
        # A little weight on settling picks the quickest of equals.
        if self.objective == "peak":
            aim = math.log(run.infectious.max() / self.base.prevalence(self.rest)) + 1e-3 * settling
        elif self.objective == "total_spend":
            mean = np.trapezoid(run.spend, run.times) / horizon
            aim = math.asinh(100 * mean / self.base.game.cost_scale) + 1e-3 * settling
        score = _INFEASIBLE + missed + 1e-3 * aim if missed else aim
        self.tried.append((score, settings))
        return score, aim + 3 * missed

    def _drift(self, run: Performance) -> float:
        """I can seem settled while the spend runs away."""
        if self._stays:
            return 0.0
        late = run.spend[run.times > self.times[-1] / 2]
        return max(0.0, np.ptp(late) / (np.abs(late).max() + 0.1 * self.base.game.cost_scale) - 0.1)

    def search(self, names: list[str], guess: Choices) -> Choices:
        """Return the best settings of `names` found, or `guess` if they are hardly better."""
        if not names:
            return guess
        bounds = np.array([span for name in names for span in self.knobs.spans[name]])
        ends = np.cumsum([len(self.knobs.spans[name]) for name in names])[:-1]
        first_trial = len(self.tried)

        def penalised(vector: Array) -> float:
            return self.scores(dict(zip(names, np.split(vector.copy(), ends), strict=True)))[1]

        found = optimize.differential_evolution(
            penalised, bounds, popsize=6, maxiter=20, tol=0, polish=False, rng=0
        )
        starts = [found.x]
        if "q_limits" in set(names) & set(self.knobs.optional):
            # A brisk mechanism that rests on its lower limit spends evenly, as the best schedule
            # does. That optimum is too narrow for the evolution to find reliably.
            brisk = {"kappa": guess.get("kappa", 0) + 0.3, "upsilon": guess.get("upsilon", 0) - 1}
            trials = (
                {**brisk, "q_limits": [lower, 1.9], "q": 0} for lower in np.linspace(-1.4, 1.9, 60)
            )
            vectors = (
                np.hstack([trial.get(name, 0) for name in names]).clip(*bounds.T)
                for trial in trials
            )
            starts.append(min(vectors, key=penalised))
        for start in starts:
            steps = np.where(start < bounds.mean(axis=1), 0.1, -0.1) * np.eye(len(start))
            options = {"maxfev": 50 * len(start), "initial_simplex": [start, *(start + steps)]}
            options |= {"xatol": 1e-4, "fatol": 1e-7}
            optimize.minimize(
                penalised, start, method="Nelder-Mead", bounds=bounds, options=options
            )
        score, best = min(self.tried[first_trial:], key=lambda trial: trial[0])
        return best if not guess or score < self.score(guess) - 1e-3 else guess

    def without_the_unhelpful(self, settings: Choices) -> Choices:
        for name in self.knobs.optional:
            fewer = {key: value for key, value in settings.items() if key != name}
            if self.score(fewer) <= self.score(settings) + 1e-4:
                settings = fewer
        return settings

    def limits_broken_at_the_start(self) -> dict[str, float]:
        """The first value of each compartment that starts above its limit."""
        _, _, start = self.knobs.decode({})
        epidemic = self.base.game.epidemic
        compartments = {"I", *epidemic.states, *epidemic.overall_weights}
        first_values = {
            name: float(self.base.call(self.base.signal(name), start)[0])
            for name in self.limits
            if name in compartments
        }
        return {name: value for name, value in first_values.items() if value > self.limits[name]}

    def untuned(self, first_values: Mapping[str, float]) -> Tuning:
        """The loop as it is, with the reason why no search could help."""
        candidate = self._simulated({})
        shortfall = " and ".join(
            f"{name} starts at {show(value)} against a limit of {show(self.limits[name])}"
            for name, value in first_values.items()
        )
        bounds = self._trivial_bounds(candidate, "no bound was sought")
        return self._result(candidate, bounds, f"{shortfall}, which no tuning can change")

    def verified(self, best: Choices) -> Tuning:
        """Hold the best settings to the refined bounds, and others too if it fails them."""
        within = sorted((t for t in self.tried if t[0] < _INFEASIBLE), key=lambda trial: trial[0])
        fallbacks = [
            within[int(share * len(within))][1] for share in (0.1, 0.2, 0.5, 0.8) if within
        ]
        results, failure = [], ""
        for settings in (best, *fallbacks):
            try:
                results.append(self._tuning(settings))
            except (NotApplicableError, SolverError) as error:
                failure = failure or str(error)
                continue
            if results[-1].feasible:
                return results[-1]
        if not results:
            raise SolverError(f"tune found no values that can be verified: {failure}")
        return results[0]

    def _tuning(self, settings: Choices) -> Tuning:
        """Raise if a bound cannot be found, unless the simulation alone shows a limit broken."""
        candidate = self._simulated(settings)
        trial = candidate.loop
        try:
            bounds = {
                name: refined_bound(quantity_of(name, trial), trial, candidate.start)
                for name in candidate.highest
            }
        except (NotApplicableError, SolverError) as refusal:
            shortfall = self._shortfall(candidate.highest)
            if not shortfall:
                raise
            return self._result(candidate, self._trivial_bounds(candidate, str(refusal)), shortfall)
        shortfall = self._shortfall({name: bound.value for name, bound in bounds.items()})
        return self._result(candidate, bounds, shortfall)

    def _simulated(self, settings: Choices) -> _Candidate:
        trial, overrides, start = self.knobs.decode(settings)
        run, endemic = self.run(trial, start)
        highest = {
            name: float(trial.call(trial.signal(name), run.states).max())
            for name in ("I", "spend", *self.limits)
        }
        return _Candidate(trial, overrides, start, highest, endemic, run.settling_time(endemic))

    def _trivial_bounds(self, candidate: _Candidate, why: str) -> dict[str, Bound]:
        bounds = {}
        for name, highest in candidate.highest.items():
            quantity = quantity_of(name, candidate.loop)
            bounds[name] = Bound(
                quantity=quantity,
                value=TRIVIAL.get(quantity, math.inf),
                ratio=1 / candidate.endemic if quantity == "peak" else None,
                level=None,
                horizon=float(self.times[-1]),
                trivial=True,
                reason=f"The highest value simulated is {show(highest)}, but {why.rstrip('.')}.",
            )
        return bounds

    def _result(self, candidate: _Candidate, bounds: dict[str, Bound], shortfall: str) -> Tuning:
        totals = unforced_totals(candidate.loop.compiled, candidate.start, self.times[[0, -1]])()
        return Tuning(
            feasible=not shortfall,
            params=candidate.overrides,
            state=candidate.loop.by_name(candidate.start),
            peak=bounds["I"],
            spend=bounds["spend"],
            settling_time=candidate.settling_time,
            shortfall=shortfall,
            bounds={name: bounds[name] for name in self.limits},
            total_spend=totals["spend"],
        )

    def _shortfall(self, highest: Mapping[str, float]) -> str:
        return " and ".join(
            f"{_CALLED.get(name, name)} is {show(highest[name])} against a limit of "
            f"{show(self.limits[name])}"
            for name, excess in self.excesses(highest).items()
            if excess > 0
        )
