"""Several policies side by side, from one start."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.analysis.bounds.extremes import fine_times
from epgcontrol.analysis.performance import Performance
from epgcontrol.loop.closing import canonical, closed_loop
from epgcontrol.loop.epg import EPG
from epgcontrol.loop.parts import LoopParts
from epgcontrol.mechanisms.base import Mechanism
from epgcontrol.mechanisms.constant import ConstantReward
from epgcontrol.numerics.ode.times_and_inputs import read_times
from epgcontrol.plots.canvas import axes_for
from epgcontrol.plots.names import VerbatimLabel
from epgcontrol.simulation.continuous import simulate
from epgcontrol.simulation.policies import as_policy
from epgcontrol.simulation.response import Response, Responses
from epgcontrol.studies.runs import Sampling
from epgcontrol.support.aliases import Array, AxesLike, Numbers, Params, StateLike, System
from epgcontrol.support.optional import import_extra
from epgcontrol.support.results import TabularResult
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_instance
from epgcontrol.symbolic.tracing.entry_points import interruptible

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = ("peak", "infections", "total_spend", "highest_spend", "settling_time")


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(TabularResult):
    """The result of `compare`. Each attribute is a mapping by the policies' names.

    Attributes
    ----------
    peak, highest_spend : mapping
        The highest infectious fraction, and the highest spend.
    infections, total_spend : mapping
        Per person, over the whole run.
    settling_time : mapping
        From when I stays within 2% of where it ends: infinite unless that is within 80% of the run.
    responses : mapping

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIS(0.1), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> paid = epg.EPG(game, epg.ConstantReward([0.2, 0]))
    >>> loop = epg.closed_loop(paid, epg.PBR(epg.Logit(1), strategies=2))
    >>> table = epg.compare(loop, [0, 100], {"I": 0.1, "x": [0.5, 0.5]})
    >>> {name: round(spend, 3) for name, spend in table.total_spend.items()}
    {'nothing': 0.0, 'constant reward': 10.0}
    """

    peak: Mapping[str, float]
    infections: Mapping[str, float]
    total_spend: Mapping[str, float]
    highest_spend: Mapping[str, float]
    settling_time: Mapping[str, float]
    responses: Mapping[str, Response]

    def printed_columns(self) -> Mapping[str, Sequence[str]]:
        columns = {
            name.replace("_", " "): [f"{value:.4g}" for value in getattr(self, name).values()]
            for name in _COLUMNS
        }
        columns["settling time"] = [
            text.replace("inf", "not in this run") for text in columns["settling time"]
        ]
        notes = [response.message or "" for response in self.responses.values()]
        return {
            "policy": list(self.responses),
            **columns,
            **({"note": notes} if any(notes) else {}),
        }

    def plot(self, ax: AxesLike = None, **options: Any) -> ct.ControlPlot:
        """Draw the epidemic and the spend under every policy. `options` are `Response.plot`'s."""
        limits = {k: v for response in self.responses.values() for k, v in response.limits.items()}
        axes = axes_for(None, (1, 2), (10.0, 3.8)) if ax is None else ax
        return Responses(self.responses.values()).plot(
            ax=axes,
            label=[VerbatimLabel(policy) for policy in self.responses],
            **{"limits": limits} | options,
        )

    def to_pandas(self) -> pd.DataFrame:
        """Return a `pandas.DataFrame` with a row for each policy."""
        return import_extra("pandas").DataFrame({name: getattr(self, name) for name in _COLUMNS})


@interruptible
def compare(
    loop: System,
    timepts: ArrayLike,
    initial_state: StateLike,
    policies: Mapping[str, Mechanism | System] | None = None,
    *,
    period: float | None = None,
    delay: float = 0,
    params: Params | None = None,
) -> Comparison:
    """Run several policies on the loop's population, and tabulate what each achieves and costs.

    It always runs ``"nothing"``, which pays no reward; ``"constant reward"``, which pays the one
    that the loop's mechanism is meant to pay at rest, if it names one; and that ``"mechanism"``
    itself.

    Parameters
    ----------
    loop : control.InterconnectedSystem
        An EPG and a rule, as from `closed_loop`. Its observer serves every policy.
    timepts, initial_state, params
        As for `simulate`. Further times are added, to resolve the peaks.
    policies : mapping, optional
        More mechanisms, or discrete-time policies such as a `PredictivePolicy`, by name. Their
        states start at 0.
    period, delay : float, optional
        As for `simulate_sampled`. With neither, the mechanisms act continuously; with a delay
        alone, at the first policy's period.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> others = {"PI": epg.PIMechanism(game, 0.17, [0.2, 0], kp=100, ki=1)}
    >>> start = {"I": 0.016, "R": 0.32, "q": 0, "x": [0.5, 0.5]}
    >>> list(epg.compare(loop, [0, 365], start, others).peak)
    ['nothing', 'constant reward', 'mechanism', 'PI']
    """
    parts, start = canonical(LoopParts.of(loop, params), initial_state, "compare")
    given, game = read_times("timepts", timepts), parts.game
    times = np.union1d(given, given[0] + fine_times(parts, 0, np.ptp(given))[:-1])
    entries: dict[str, Mechanism | System] = {"nothing": ConstantReward(np.zeros(game.strategies))}
    if (reward := parts.mechanism.rest_reward(parts.params)) is not None:
        entries["constant reward"] = ConstantReward(reward)
    if reward is None or parts.mechanism.states:
        entries["mechanism"] = parts.mechanism
    as_instance(
        "policies", {} if policies is None else policies, Mapping, "a dict, such as {'MPC': policy}"
    )
    if delay and period is None:  # All must get their data equally late.
        steps = (getattr(entry, "dt", None) for entry in (policies or {}).values())
        if (period := next((step for step in steps if step and step is not True), None)) is None:
            raise ValueError(f"delay = {show(delay)} is that of sampled data; pass period too.")
    responses = {
        name: _run(parts, start, times, entry, period, delay)
        for name, entry in {**entries, **(policies or {})}.items()
    }
    runs = {name: Performance.of_response(response) for name, response in responses.items()}
    return Comparison(
        {name: float(run.infectious.max()) for name, run in runs.items()},
        {name: response.totals["infections"] for name, response in responses.items()},
        {name: response.totals["spend"] for name, response in responses.items()},
        {name: float(run.spend.max()) for name, run in runs.items()},
        {name: run.settling_time() for name, run in runs.items()},
        responses,
    )


def _run(
    loop: LoopParts,
    start: Array,
    times: Array,
    entry: Numbers,
    period: float | None,
    delay: float,
) -> Response:
    system, params, state = loop.compiled.system, dict(loop.params), start
    if entry is not loop.mechanism:
        params = {
            name: value for name, value in params.items() if name not in loop.mechanism.params
        }
    if not hasattr(entry, "for_game"):
        own = period if getattr(entry, "dt", 0) in (True, None, 0) else None
        return Sampling(*as_policy(entry, own), delay).run(system, times, start, params)
    if entry is not loop.mechanism:
        system = closed_loop(EPG(loop.game, entry, observer=loop.observer), loop.rule)
        replaced = {*loop.mechanism.states, *loop.mechanism.filters}
        named = dict(zip(loop.compiled.system.state_labels, start, strict=True))
        state = np.array(
            [0 if label in replaced else named.get(label, 0) for label in system.state_labels],
            dtype=float,
        )
    if period is None:
        return simulate(system, times, 0, state, params)
    return Sampling(None, period, delay).run(system, times, state, params)
