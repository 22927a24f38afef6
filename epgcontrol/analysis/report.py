"""Every analysis of a loop, in one report."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import control as ct
import numpy as np

from epgcontrol.analysis.bounds.anytime import refined_bound
from epgcontrol.analysis.bounds.levels import plain_bound
from epgcontrol.analysis.bounds.result import Bound, best_of
from epgcontrol.analysis.checks.lyapunov import lyapunov_check_of
from epgcontrol.analysis.checks.passivity import passivity_check_of
from epgcontrol.analysis.checks.result import Check
from epgcontrol.analysis.local.equilibrium import (
    all_equilibria,
    among_several,
    find_equilibrium,
    follow_to_rest,
    operating_point,
    second_rest,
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

_YEAR = 365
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
    "peak_bound": "peak bound",
    "spend_bound": "spend bound",
}


@dataclass(frozen=True, repr=False, eq=False)
class Report(Result):
    """The result of `analyze`. An analysis that does not apply is None.

    Attributes
    ----------
    equilibrium : control.OperatingPoint
        If there are several, the one that the start goes to. The stability and the margins are its.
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
        All that a search found, by increasing I.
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
    _resting: str
    equilibria: tuple[ct.OperatingPoint, ...] = ()
    _several: str = ""
    _storage: str = ""
    sensitivity: Sensitivity | None = None
    _fragile: str = ""
    first_year: Mapping[str, float] | None = None
    _second_rest: str = ""

    def printed_rows(self) -> Rows:
        yield "wrong model", self.mismatch
        yield "which equilibrium", self._several
        yield "second state of rest", self._second_rest
        hidden = set()
        for plain in ("peak_bound", "spend_bound"):
            if bounds := [b for name in (f"refined_{plain}", plain) if (b := getattr(self, name))]:
                yield _LABELS[plain], best_of(bounds).verdict
            hidden |= {plain, f"refined_{plain}"} if bounds else {f"refined_{plain}"}
        texts = {
            "equilibrium": self._resting,
            "first_year": _year_in_words(self.first_year, bool(self.mismatch)),
        }
        for name, label in _LABELS.items():
            if name not in hidden and (found := getattr(self, name)) is not None:
                yield label, texts.get(name, getattr(found, "verdict", found))
            if name == "sensitivity":
                yield "BUDGET AT RISK", self._fragile
        yield "epidemic's storage", self._storage
        missing = {
            name: self.unassessed.get(f"refined_{name}", why)
            for name, why in self.unassessed.items()
            if name not in hidden
        }
        for reason in dict.fromkeys(missing.values()):
            labels = [_LABELS[name] for name, why in missing.items() if why == reason]
            yield "not assessed", f"{', '.join(labels)}: {reason}"
        if self.rule_passivity or self.game_passivity or self.lyapunov:
            yield (
                "note",
                "A search is numerical evidence, and no proof; a theorem covers built-in parts.",
            )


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

    def from_start(analysis: Callable[..., object], *arguments: str) -> object:
        if start is None:
            raise NotApplicableError("these depend on the start; pass state.")
        return analysis(*arguments, parts, start)

    settles = True

    def equilibrium() -> ct.OperatingPoint:
        nonlocal settles
        settles = start is None or follow_to_rest(parts, start)
        return operating_point(parts, find_equilibrium(parts))

    def game_passivity() -> Check:
        parts.require_direct("the EPG's storage")
        if parts.mechanism.leak(parts.params):
            raise NotApplicableError("a leak gives it up, and V has a term that makes up for it.")
        return passivity_check_of(parts, parts.population)

    analyses: dict[str, Callable[[], object]] = {
        "equilibrium": equilibrium,
        "stability": lambda: stability_of(parts),
        "margins": lambda: margins_of(parts),
        "sensitivity": lambda: sensitivity_of(parts),
        "rule_passivity": lambda: passivity_check_of(parts, parts.learner),
        "game_passivity": game_passivity,
        "lyapunov": lambda: lyapunov_check_of(parts),
        "first_year": lambda: from_start(partial(_first_year, params or {})),
        "level": lambda: from_start(lyapunov_level_at),
        "peak_bound": lambda: from_start(plain_bound, "peak"),
        "refined_peak_bound": lambda: from_start(refined_bound, "peak"),
        "spend_bound": lambda: from_start(plain_bound, "spend"),
        "refined_spend_bound": lambda: from_start(refined_bound, "spend"),
    }
    found: dict[str, Any] = {}
    unassessed = {}
    for name, analysis in analyses.items():
        try:
            found[name] = analysis()
        except (NotApplicableError, SolverError) as error:
            found[name], unassessed[name] = None, str(error)
    states = [] if found["equilibrium"] is None else all_equilibria(parts)
    return Report(
        **found,
        unassessed=unassessed,
        mismatch=_lost(parts),
        _fragile=_fragile(parts, found["sensitivity"]),
        _resting=_resting(parts, found["equilibrium"]),
        equilibria=tuple(operating_point(parts, state) for state in states),
        _second_rest=_second_rest(parts, bool(states)),
        _several=_several(parts, start, settles) if states else "",
        _storage=f"found by a search, for {parts.mechanism.found_storage.searched}"
        if parts.mechanism.found_storage
        else "",
    )


def _first_year(overrides: Params, loop: LoopParts, start: Array) -> dict[str, float]:
    totals = unforced_totals(loop.compiled, start, np.array([0.0, _YEAR]))()
    with suppress(NotApplicableError, SolverError):
        believed = _as_believed(loop, overrides)
        daily_spend = float(believed.call(believed.spend, find_equilibrium(believed))[0])
        totals["budget"] = _YEAR * daily_spend
    return totals


def _as_believed(loop: LoopParts, overrides: Params) -> LoopParts:
    """The loop with the planner's values in place of the true game's parameters."""
    model = loop.mechanism.game
    if model is None or not beliefs_in(loop).mismatch:
        return loop
    beliefs = dict(model.params)
    if loop.observer:
        beliefs["reporting"] = loop.observer.reporting
    known = {name: value for name, value in beliefs.items() if name in loop.compiled.names}
    return LoopParts.of(loop.compiled.system, {**overrides, **known})


def _year_in_words(year: Mapping[str, float] | None, is_model_wrong: bool) -> str:
    if year is None:
        return ""
    at_rest = ""
    if "budget" in year:
        whose = " in the planner's model" if is_model_wrong else ""
        at_rest = f", against {year['budget']:.4g} a year at rest{whose}"
    infections = f"{year['infections']:.3g} infections a person"
    return f"spends {year['spend']:.4g} a person{at_rest}; {infections}"


def _several(loop: LoopParts, start: Array | None, settles: bool) -> str:
    which = among_several(loop)
    if not settles:
        return f"{which}{which and '. '}The start is NOT seen to settle at an endemic equilibrium."
    choice = (
        "Pass state to analyse the one that it goes to."
        if start is None
        else "The start goes to it."
    )
    return which and f"{which}. {choice}"


def _second_rest(loop: LoopParts, has_equilibrium: bool) -> str:
    if has_equilibrium:
        return second_rest(loop)
    return loop.game.second_rest(loop.game.riskiest_shares, loop.population.params)


def _as_given(loop: LoopParts, parameter: str) -> str:
    argument = loop.game.argument_behind(parameter)
    return parameter if argument == parameter else f"{argument} (the parameter {parameter})"


def _resting(loop: LoopParts, point: ct.OperatingPoint | None) -> str:
    if point is None:
        return ""
    state = point.states[:].copy()
    spend, inputs = loop.call(loop.spend, state)[0], loop.epidemic_inputs_for(state[loop.x])
    overall = {"I": loop.prevalence(state)} if loop.game.populations.groups else {}
    # A q of 1e-14 is a rounded zero.
    state[loop.q] *= abs(state[loop.q]) > 1e-8 * loop.q_scale
    state[loop.memory] *= abs(state[loop.memory]) > 1e-14
    named = dict(zip(loop.game.epidemic.inputs, inputs, strict=True))
    return show({**overall, **loop.by_name(state + 0.0), **named, "spend": spend})


def _lost(loop: LoopParts) -> str:
    if not (beliefs := beliefs_in(loop)).mismatch or beliefs.target_input is None:
        return ""
    lost = "convergence to that target, the long-run budget, and every guarantee from V"
    return (
        f"In the true game {beliefs.mismatch}. The planner aims at "
        f"{loop.game.epidemic.show_inputs(beliefs.target_input)} and I = {show(beliefs.target)}. "
        "Lost: "
        f"{'that I, though the washout holds the shares' if loop.mechanism.filters else lost}. The "
        "other lines are about the true loop."
    )


def _fragile(loop: LoopParts, found: Sensitivity | None) -> str:
    if found is None or not found.fragile:
        return ""
    name, *others = (_as_given(loop, parameter) for parameter in found.fragile)
    spend = loop.call(loop.spend, find_equilibrium(loop))[0]
    low, high = found.spend_after_error[found.fragile[0]]
    more = f"; {', '.join(others)} can also raise it by over 10%" if others else ""
    cure = (
        "The washout holds the shares, but the costs change with I."
        if loop.mechanism.filters
        else "A passivity or gradient mechanism with a washout would hold its shares."
    )
    return (
        f"with {name} 10% {'lower' if low > high else 'higher'}, the long-run spend goes from "
        f"{spend:.3g} to {max(low, high):.3g}{more}. {cure}"
    )
