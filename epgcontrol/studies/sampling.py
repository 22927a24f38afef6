"""The arguments that make a study's runs those of `simulate_sampled`."""

from typing import NamedTuple

from epgcontrol.loop.parts import LoopParts
from epgcontrol.simulation.policy_arguments import as_policy, split_params
from epgcontrol.simulation.response import Response
from epgcontrol.simulation.sampled import simulate_sampled
from epgcontrol.support.aliases import Array, Params, StateLike, System
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_nonnegative, as_positive


class Sampling(NamedTuple):
    """The rewards are set every `period` from data that are `delay` old.

    The `policy` sets them, or the loop's own mechanism if that is None.
    """

    policy: System | None
    period: float
    delay: float

    @classmethod
    def of(cls, policy: System | None, period: float | None, delay: float) -> "Sampling | None":
        """Return a user's arguments, checked; or None if they ask for a continuous run."""
        if policy is not None:
            policy, period = as_policy(policy, period)
            return cls(policy, period, as_nonnegative("delay", delay))
        if period is not None:
            return cls(None, as_positive("period", period), as_nonnegative("delay", delay))
        if delay:
            raise delay_without_period(delay)
        return None

    def loop_params(self, loop: System, params: Params | None) -> Params | None:
        """Return the overrides without those that only the policy has."""
        if self.policy is None:
            return params
        return split_params(self.policy, loop, params)[0]

    def parameter_names(self, loop: LoopParts) -> frozenset[str]:
        """Return the parameters that act on a run. A policy's take the place of the mechanism's."""
        names = loop.compiled.names
        if self.policy is None:
            return names
        return names.difference(loop.mechanism.params).union(self.policy.params)

    def simulate(
        self, loop: System, times: Array, start: StateLike, params: Params | None
    ) -> Response:
        """Run the loop with this sampling."""
        return simulate_sampled(
            loop, times, start, self.period, self.delay, params, policy=self.policy
        )


def delay_without_period(delay: float) -> ValueError:
    """Return the error for a delay in a run that is not sampled."""
    return ValueError(f"delay = {show(delay)} is that of sampled data; pass period too.")
