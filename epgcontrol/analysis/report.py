"""Every analysis of a loop, in one report."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

import control as ct
import numpy as np

from epgcontrol.analysis.bounds.anytime import refined_bound
from epgcontrol.analysis.bounds.lyapunov_bounds import plain_bound
from epgcontrol.analysis.bounds.result import Bound, best_of
from epgcontrol.analysis.checks.lyapunov import lyapunov_check_of
from epgcontrol.analysis.checks.passivity import passivity_check_of
from epgcontrol.analysis.checks.result import Check
from epgcontrol.analysis.local.equilibrium import (
    note_on_other_equilibria,
    note_on_second_rest,
    operating_point,
)
from epgcontrol.analysis.local.equilibrium_choice import (
    all_equilibria,
    choose_equilibrium_reached_from,
    chosen_equilibrium,
)
from epgcontrol.analysis.local.margins import Margins, margins_of
from epgcontrol.analysis.local.sensitivity import Sensitivity, sensitivity_of
from epgcontrol.analysis.local.stability import Stability, stability_of
from epgcontrol.loop.beliefs import beliefs_in
from epgcontrol.loop.parts import LoopParts
from epgcontrol.loop.storage import lyapunov_level_at
from epgcontrol.simulation.totals import unforced_totals
from epgcontrol.support.aliases import Array, Params, StateLike, System
from epgcontrol.support.errors import NotApplicableError, SolverError
from epgcontrol.support.results import Result, Rows
from epgcontrol.support.text import show
from epgcontrol.symbolic.tracing.entry_points import interruptible

T = TypeVar("T")

_DAYS_IN_A_YEAR = 365
# A q below this fraction of its typical size prints as zero.
_ROUNDED_ZERO_OF_Q = 1e-8
# So does any of the planner's states that is below this in absolute terms.
_ROUNDED_ZERO = 1e-14

# The printed labels of the fields, in the order of the rows.
_BOUND_LABELS = {"peak_bound": "peak bound", "spend_bound": "spend bound"}
_LABELS = {
    "first_year": "first year",
    "equilibrium": "equilibrium",
    "stability": "local stability",
    "margins": "margins",
    "sensitivity": "sensitivity",
    "rule_passivity": "passivity of the rule",
    "game_passivity": "passivity of the EPG",
    "lyapunov": "V never increases",
    "level": "V at the start",
}
_SEARCH_NOTE = "A search is numerical evidence, and no proof; a theorem covers built-in parts."


@dataclass(frozen=True, repr=False, eq=False)
class Report(Result):
    """The result of `analyze`. An analysis that does not apply is None.

    Attributes
    ----------
    equilibrium : control.OperatingPoint
        If there are several, the one that the start goes to. Stability and margins refer to it.
    stability : Stability
    margins : Margins
    rule_passivity, game_passivity, lyapunov : Check
    level : float
        V at the start.
    peak_bound, refined_peak_bound, spend_bound, refined_spend_bound : Bound
        The report prints the best of each kind.
    unassessed : mapping
        For each field above that is None, the reason.
    mismatch : str
        How the planner's model differs from the true game, and what is lost; otherwise empty.
    equilibria : tuple of control.OperatingPoint
        All the equilibria that a search found, by increasing I.
    sensitivity : Sensitivity
        Of the long-run spend and I, to the epidemic's parameters.
    first_year : mapping
        The ``"spend"`` and the ``"infections"`` per person in the first 365 days. If the loop has
        an equilibrium in the planner's own model, ``"budget"`` is 365 times the spend there. A loop
        is not told its budget, so that is the design's only if the loop runs the design unchanged.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> epg.analyze(loop).unassessed["peak_bound"]
    'these depend on the start; pass state.'
    """

    equilibrium: ct.OperatingPoint | None
    stability: Stability | None
    margins: Margins | None
    rule_passivity: Check | None
    game_passivity: Check | None
    lyapunov: Check | None
    level: float | None
    peak_bound: Bound | None
    refined_peak_bound: Bound | None
    spend_bound: Bound | None
    refined_spend_bound: Bound | None
    unassessed: Mapping[str, str]
    mismatch: str
    # The private fields are the texts of printed rows. An empty one is not printed.
    _equilibrium_text: str
    equilibria: tuple[ct.OperatingPoint, ...] = ()
    _choice_text: str = ""
    _storage_text: str = ""
    sensitivity: Sensitivity | None = None
    _budget_text: str = ""
    first_year: Mapping[str, float] | None = None
    _second_rest_text: str = ""

    def printed_rows(self) -> Rows:
        yield "wrong model", self.mismatch
        yield "which equilibrium", self._choice_text
        yield "second state of rest", self._second_rest_text
        for name, label in _BOUND_LABELS.items():
            bounds = self._bounds_of_kind(name)
            if bounds:
                yield label, best_of(bounds).verdict
        for name, label in _LABELS.items():
            if getattr(self, name) is not None:
                yield label, self._printed_value(name)
            if name == "sensitivity":
                yield "BUDGET AT RISK", self._budget_text
        yield "epidemic's storage", self._storage_text
        for reason, labels in self._unassessed_by_reason().items():
            yield "not assessed", f"{', '.join(labels)}: {reason}"
        # A check counts as true if it was made and holds. A refutation needs no such note.
        if self.rule_passivity or self.game_passivity or self.lyapunov:
            yield "note", _SEARCH_NOTE

    def _bounds_of_kind(self, name: str) -> list[Bound]:
        """Return those of the refined and the plain "peak_bound" or "spend_bound" that exist."""
        both = [getattr(self, f"refined_{name}"), getattr(self, name)]
        return [bound for bound in both if bound is not None]

    def _printed_value(self, name: str) -> object:
        if name == "equilibrium":
            return self._equilibrium_text
        if name == "first_year" and self.first_year is not None:
            return _describe_first_year(self.first_year, is_model_wrong=bool(self.mismatch))
        result = getattr(self, name)
        return getattr(result, "verdict", result)

    def _unassessed_by_reason(self) -> dict[str, list[str]]:
        """Return the labels of the rows that are missing, gathered under their reasons."""
        labels_by_reason: dict[str, list[str]] = {}
        for name, reason in self.unassessed.items():
            if name in _LABELS:
                labels_by_reason.setdefault(reason, []).append(_LABELS[name])
            elif name in _BOUND_LABELS and not self._bounds_of_kind(name):
                # The refined bound asks less of a loop, so its reason is the one that matters.
                refined_reason = self.unassessed.get(f"refined_{name}", reason)
                labels_by_reason.setdefault(refined_reason, []).append(_BOUND_LABELS[name])
        return labels_by_reason


@interruptible
def analyze(loop: System, state: StateLike | None = None, params: Params | None = None) -> Report:
    """Run every analysis that applies to a loop, and say why any other does not.

    Parameters
    ----------
    loop : control.InterconnectedSystem
    state : array_like or mapping, optional
        The start, for V and the bounds, and to choose among several equilibria.
    params : mapping, optional
        Overrides of the blocks' parameters.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> start = {"I": 0.016, "R": 0.32, "q": 0, "x": [0.5, 0.5]}
    >>> round(epg.analyze(loop, start).refined_peak_bound.ratio, 2)
    1.49
    """
    parts = LoopParts.of(loop, params)
    start = None if state is None else parts.read(state)
    return _Assessment(parts, start, params or {}).report()


class _Assessment:
    """Runs the analyses of one loop, and keeps the reason for each that does not apply."""

    def __init__(self, loop: LoopParts, start: Array | None, overrides: Params) -> None:
        self._loop = loop
        self._given_start = start
        self._overrides = overrides
        self._unassessed: dict[str, str] = {}
        self._start_settles = True

    def report(self) -> Report:
        loop = self._loop
        attempt = self._attempt
        # This comes first, since it chooses the equilibrium that the other analyses are about.
        equilibrium = attempt("equilibrium", self._equilibrium)
        stability = attempt("stability", lambda: stability_of(loop))
        margins = attempt("margins", lambda: margins_of(loop))
        sensitivity = attempt("sensitivity", lambda: sensitivity_of(loop))
        has_equilibrium = equilibrium is not None
        return Report(
            equilibrium=equilibrium,
            stability=stability,
            margins=margins,
            sensitivity=sensitivity,
            rule_passivity=attempt(
                "rule_passivity", lambda: passivity_check_of(loop, loop.learner)
            ),
            game_passivity=attempt("game_passivity", lambda: _game_passivity(loop)),
            lyapunov=attempt("lyapunov", lambda: lyapunov_check_of(loop)),
            first_year=attempt("first_year", self._first_year),
            level=attempt("level", lambda: lyapunov_level_at(loop, self._start())),
            peak_bound=self._bound("peak_bound", plain_bound, "peak"),
            refined_peak_bound=self._bound("refined_peak_bound", refined_bound, "peak"),
            spend_bound=self._bound("spend_bound", plain_bound, "spend"),
            refined_spend_bound=self._bound("refined_spend_bound", refined_bound, "spend"),
            unassessed=self._unassessed,
            equilibria=self._equilibria() if has_equilibrium else (),
            mismatch=_describe_mismatch(loop),
            _budget_text=_describe_budget_risk(loop, sensitivity),
            _equilibrium_text=_describe_equilibrium(loop, equilibrium),
            _second_rest_text=_describe_second_rest(loop, has_equilibrium),
            _choice_text=self._describe_choice() if has_equilibrium else "",
            _storage_text=_describe_storage(loop),
        )

    def _attempt(self, field: str, analysis: Callable[[], T]) -> T | None:
        """Return the result of an analysis; or None, with the reason kept under `field`."""
        try:
            return analysis()
        except (NotApplicableError, SolverError) as error:
            self._unassessed[field] = str(error)
            return None

    def _bound(
        self, field: str, method: Callable[[str, LoopParts, Array], Bound], quantity: str
    ) -> Bound | None:
        return self._attempt(field, lambda: method(quantity, self._loop, self._start()))

    def _start(self) -> Array:
        if self._given_start is None:
            raise NotApplicableError("these depend on the start; pass state.")
        return self._given_start

    def _equilibrium(self) -> ct.OperatingPoint:
        if self._given_start is not None:
            self._start_settles = choose_equilibrium_reached_from(self._loop, self._given_start)
        return operating_point(self._loop, chosen_equilibrium(self._loop))

    def _equilibria(self) -> tuple[ct.OperatingPoint, ...]:
        return tuple(operating_point(self._loop, state) for state in all_equilibria(self._loop))

    def _first_year(self) -> dict[str, float]:
        """Return the first year's totals, with the budget if the planner's model has one."""
        times = np.array([0.0, _DAYS_IN_A_YEAR])
        compute_totals = unforced_totals(self._loop.compiled, self._start(), times)
        totals = compute_totals()
        with suppress(NotApplicableError, SolverError):
            believed = _as_believed(self._loop, self._overrides)
            daily_spend = float(believed.call(believed.spend, chosen_equilibrium(believed))[0])
            totals["budget"] = _DAYS_IN_A_YEAR * daily_spend
        return totals

    def _describe_choice(self) -> str:
        """Say which equilibrium the report is about, and warn if the start does not settle."""
        others = note_on_other_equilibria(self._loop)
        if not self._start_settles:
            warning = "The start is NOT seen to settle at an endemic equilibrium."
            return f"{others}. {warning}" if others else warning
        if not others:
            return ""
        if self._given_start is None:
            return f"{others}. Pass state to analyse the one that it goes to."
        return f"{others}. The start goes to it."


def _game_passivity(loop: LoopParts) -> Check:
    loop.require_direct("the EPG's storage")
    if loop.mechanism.leak(loop.params):
        raise NotApplicableError("a leak gives it up, and V has a term that makes up for it.")
    return passivity_check_of(loop, loop.population)


def _as_believed(loop: LoopParts, overrides: Params) -> LoopParts:
    """Return the loop with the planner's values in place of the true game's parameters."""
    model = loop.mechanism.game
    if model is None or not beliefs_in(loop).mismatch:
        return loop
    beliefs = dict(model.params)
    if loop.observer:
        beliefs["reporting"] = loop.observer.reporting
    known = {name: value for name, value in beliefs.items() if name in loop.compiled.names}
    return LoopParts.of(loop.compiled.system, {**overrides, **known})


def _describe_first_year(year: Mapping[str, float], is_model_wrong: bool) -> str:
    at_rest = ""
    if "budget" in year:
        whose = " in the planner's model" if is_model_wrong else ""
        at_rest = f", against {year['budget']:.4g} a year at rest{whose}"
    infections = f"{year['infections']:.3g} infections a person"
    return f"spends {year['spend']:.4g} a person{at_rest}; {infections}"


def _describe_equilibrium(loop: LoopParts, point: ct.OperatingPoint | None) -> str:
    """List the equilibrium's states, the epidemic's inputs there, and the spend."""
    if point is None:
        return ""
    state = point.states[:].copy()
    spend = loop.call(loop.spend, state)[0]
    inputs = loop.epidemic_inputs_for(state[loop.x])
    named_inputs = dict(zip(loop.game.epidemic.inputs, inputs, strict=True))
    overall = {"I": loop.prevalence(state)} if loop.game.populations.groups else {}

    state[loop.q] = _zero_up_to(_ROUNDED_ZERO_OF_Q * loop.q_scale, state[loop.q])
    state[loop.planner_states] = _zero_up_to(_ROUNDED_ZERO, state[loop.planner_states])
    named_states = loop.by_name(state + 0.0)  # The sum turns −0 into 0.
    return show({**overall, **named_states, **named_inputs, "spend": spend})


def _zero_up_to(threshold: float, values: Array) -> Array:
    return np.where(abs(values) <= threshold, 0.0, values)


def _describe_second_rest(loop: LoopParts, has_equilibrium: bool) -> str:
    """Say whether the epidemic has a second state of rest at the equilibrium's shares.

    If the loop has no equilibrium, the riskiest shares are used.
    """
    if has_equilibrium:
        return note_on_second_rest(loop)
    return loop.game.second_rest(loop.game.riskiest_shares, loop.population.params)


def _describe_storage(loop: LoopParts) -> str:
    storage = loop.mechanism.found_storage
    return f"found by a search, for {storage.searched}" if storage else ""


def _describe_mismatch(loop: LoopParts) -> str:
    """Say how the planner's model is wrong, and which guarantees are lost by that."""
    beliefs = beliefs_in(loop)
    if not beliefs.mismatch or beliefs.target_input is None:
        return ""
    if loop.mechanism.filters:
        lost = "that I, though the washout holds the shares"
    else:
        lost = "convergence to that target, the long-run budget, and every guarantee from V"
    target_input = loop.game.epidemic.show_inputs(beliefs.target_input)
    return (
        f"In the true game {beliefs.mismatch}. The planner aims at {target_input} and "
        f"I = {show(beliefs.target)}. Lost: {lost}. The other lines are about the true loop."
    )


def _describe_budget_risk(loop: LoopParts, sensitivity: Sensitivity | None) -> str:
    """Warn of the parameters in which a small error raises the long-run spend much."""
    if sensitivity is None or not sensitivity.fragile:
        return ""
    worst, *others = [_as_the_user_gave(loop, parameter) for parameter in sensitivity.fragile]
    spend = loop.call(loop.spend, chosen_equilibrium(loop))[0]
    if_lower, if_higher = sensitivity.spend_after_error[sensitivity.fragile[0]]
    direction = "lower" if if_lower > if_higher else "higher"
    more = f"; {', '.join(others)} can also raise it by over 10%" if others else ""
    if loop.mechanism.filters:
        remedy = "The washout holds the shares, but the costs change with I."
    else:
        remedy = "A passivity or gradient mechanism with a washout would hold its shares."
    return (
        f"with {worst} 10% {direction}, the long-run spend goes from "
        f"{spend:.3g} to {max(if_lower, if_higher):.3g}{more}. {remedy}"
    )


def _as_the_user_gave(loop: LoopParts, parameter: str) -> str:
    """Name a parameter by the argument from which it was made, if that has another name."""
    argument = loop.game.argument_behind(parameter)
    return parameter if argument == parameter else f"{argument} (the parameter {parameter})"
