"""What `tune` may vary, in coordinates in which a step of 1 is about a decade."""

from collections.abc import Mapping

import numpy as np

from epgcontrol.analysis.checks.q_limits import q_limits_can_confine
from epgcontrol.loop.parts import LoopParts
from epgcontrol.support.aliases import Array, Numbers, Params, System
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_range, refuse_unknown

Choices = dict[str, Array]
DEFAULT = ("kappa", "upsilon", "q_limits", "q")
# Decades around the loop's own gains; decades and multiples of q's typical size around its rest.
_AROUND = {"kappa": [(-2, 3)], "upsilon": [(-2, 1.5)], "q_limits": [(-1.5, 2)] * 2, "q": [(-4, 4)]}
_AROUND_ANY_GAIN, _WHOLE_RANGE = [(-2, 2)], (0, 3)


class Knobs:
    """`spans` has the coordinates' ranges by name. `optional` knobs are used only if they help."""

    def __init__(
        self, loop: System, params: Params, start: Array, resting: float, vary: Numbers
    ) -> None:
        self._loop, self._params, self._start, self._resting = loop, params, start, resting
        base = self._base = LoopParts.of(loop, params)
        own = {name: base.params[name] for name in base.mechanism.params}
        own |= {k: v for part in base.compiled.nlsys_parts for k, v in part.params.items()}
        self._ends: dict[str, tuple[Array, Array]] = {}
        self.spans: dict[str, Numbers] = {}
        if isinstance(vary, Mapping):
            refuse_unknown("entry of vary:", vary, [*own, *base.mechanism.states])
            self._ends = {
                name: as_range(f"vary[{name!r}]", ends, base.game.labels)
                for name, ends in vary.items()
            }
            self.spans = {name: [_WHOLE_RANGE] * low.size for name, (low, _) in self._ends.items()}
            for end in _WHOLE_RANGE:
                self.decode({name: np.full(len(span), end) for name, span in self.spans.items()})
        else:
            gains = [
                name
                for name, value in own.items()
                if np.ndim(value) == 0 and value > 0 and name != "beta_bar"
            ]
            names = [vary] if isinstance(vary, str) else list(vary)
            refuse_unknown("entry of vary:", names, dict.fromkeys([*DEFAULT, *gains]))
            usable = [
                *gains,
                *["q"] * base.mechanism.tilts_by_betas,
                *["q_limits"] * q_limits_can_confine(base),
            ]
            names = [name for name in names if name in usable] or (gains if vary is DEFAULT else [])
            self.spans = {name: _AROUND.get(name, _AROUND_ANY_GAIN) for name in names}
        if not self.spans:
            raise ValueError(
                f"vary = {show(vary)} leaves nothing to tune; pass ranges for some of "
                f"{show(list(own))}, as in vary={{'kp': (0, 100)}}."
            )
        self.optional = (
            [] if self._ends else [name for name in ("q_limits", "q") if name in self.spans]
        )

    def decode(self, settings: Choices) -> tuple[LoopParts, Params, Array]:
        """The loop, its overrides and its start."""
        base, start = self._base, self._start.copy()
        gains = {name: base.params[name] for name in DEFAULT[:2] if name in base.mechanism.params}
        values = {name: self._value(name, setting) for name, setting in settings.items()}
        for index, name in enumerate(base.mechanism.states, base.q.start):
            start[index] = values.pop(name, start[index])
        if "q_limits" in values and "q" not in settings:
            low, high = values["q_limits"]
            values["q_limits"] = (
                float(min(low, start[base.q.start])),
                float(max(high, start[base.q.start])),
            )
        trial = LoopParts.of(self._loop, overrides := {**self._params, **gains, **values})
        start[base.q] = start[base.q].clip(*trial.limits)
        return trial, overrides, start

    def _value(self, name: str, setting: Array) -> Numbers:
        base = self._base
        if name in self._ends:
            low, high = self._ends[name]
            share = setting.reshape(self._ends[name][0].shape) / _WHOLE_RANGE[1]
            if (low > 0).all():
                value = low * (high / low) ** share
            else:  # From zero, the small values of a gain matter as much as the large.
                value = low + (high - low) * np.where(
                    low == 0, np.expm1(7 * share) / np.expm1(7), share
                )
            return value.clip(low, high) if low.ndim else float(np.clip(value, low, high))
        if name == "q_limits":
            return tuple((self._resting + base.q_scale * 10**setting * [-1, 1]).tolist())
        if name == "q":
            return self._resting + base.q_scale * np.sinh(setting[0])
        owners = (part.params for part in base.compiled.parts if name in part.params)
        return float(next(owners)[name] * 10 ** setting[0])
