"""`tune`: check its arguments, search, and verify what was found."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress

from numpy.typing import ArrayLike

from epgcontrol.design.transient.tuning.problem import TuningProblem
from epgcontrol.design.transient.tuning.result import Tuning
from epgcontrol.design.transient.tuning.scoring import OBJECTIVES, Scorer
from epgcontrol.design.transient.tuning.search import best_settings
from epgcontrol.design.transient.tuning.search_space import VARIED_BY_DEFAULT
from epgcontrol.design.transient.tuning.verification import untuned_result, verified_result
from epgcontrol.loop.parts import LoopParts
from epgcontrol.simulation.breaches import as_limits
from epgcontrol.support.aliases import Params, StateLike, System
from epgcontrol.support.errors import SimulationError
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_number, as_positive, refuse_unknown
from epgcontrol.symbolic.tracing.entry_points import interruptible


@interruptible
def tune(
    loop: System,
    state: StateLike,
    *,
    peak_limit: float | None = None,
    spend_limit: float | None = None,
    minimize: str = "peak",
    vary: Sequence[str] | Mapping[str, tuple[ArrayLike, ArrayLike]] = VARIED_BY_DEFAULT,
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
    refuse_unknown("value of minimize:", [minimize], OBJECTIVES)
    parts = LoopParts.of(loop, params)
    all_limits = _merged_limits(parts, limits, peak_limit=peak_limit, spend_limit=spend_limit)
    problem = TuningProblem(
        loop, state, params=dict(params or {}), limits=all_limits, horizon=horizon, vary=vary
    )
    starts_above_limits = problem.starts_above_limits()
    if starts_above_limits:
        # A loop that cannot even be simulated as it is still gets its search.
        with suppress(SimulationError):
            return untuned_result(problem, starts_above_limits)
    scorer = Scorer(problem, objective=minimize)
    best = best_settings(problem.space, scorer)
    return verified_result(problem, best, scorer.feasible_settings())


def _merged_limits(
    parts: LoopParts,
    limits: Mapping[str, float] | None,
    *,
    peak_limit: float | None,
    spend_limit: float | None,
) -> dict[str, float]:
    """Return the limit on each signal. Of two limits on one signal, the lower holds."""
    merged = as_limits({} if limits is None else limits, parts.signal_labels, parts.game)
    if peak_limit is not None:
        if as_positive("peak_limit", peak_limit) >= 1:
            raise ValueError(
                f"peak_limit = {show(peak_limit)} is a fraction of the population, so it must be "
                "below 1; multiply a ratio by the endemic level, design.infectious."
            )
        merged["I"] = min(as_number("peak_limit", peak_limit), merged.get("I", math.inf))
    if spend_limit is not None:
        merged["spend"] = min(as_number("spend_limit", spend_limit), merged.get("spend", math.inf))
    return merged
