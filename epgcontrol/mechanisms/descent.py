"""The common part of the laws that move the rewards down the gradient of the epidemic's storage U.

Such a law is driven by g = −∂U/∂u, where u are the epidemic's inputs. A wrong model keeps g from
zero at the target. A washout filter with the time constant τ then takes the slow part of g away. It
has an offset o for each input:

    drive = g − o
    do/dt = (g − o) / τ
"""

from typing import NamedTuple

import casadi as ca

from epgcontrol.mechanisms.epidemic_storage import EpidemicStorage
from epgcontrol.mechanisms.targeted import TargetedMechanism
from epgcontrol.support.aliases import Params, Scalar
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.validation import as_nonnegative, as_positive
from epgcontrol.symbolic.systems.model import Guard


class Drive(NamedTuple):
    """The drive g − o as `value`, and do/dt as `offset_rates`, which is empty without a washout."""

    value: ca.SX
    offset_rates: ca.SX


class DescentMechanism(TargetedMechanism):
    """A law that descends U, with the parameters ``kappa``, ``upsilon`` and perhaps ``washout``."""

    def set_up_storage(self) -> None:
        """Find U, and declare the washout's states. A subclass's constructor ends with this."""
        self._epidemic_storage = EpidemicStorage(self.game, near=self.target(self.defaults))
        self.found_storage = self._epidemic_storage.found_storage
        self.floor = self._epidemic_storage.floor
        has_washout = "washout" in self.defaults
        self.is_passive = not has_washout
        if has_washout:
            inputs = self.game.epidemic.inputs
            self.filters = ["offset"] if len(inputs) == 1 else [f"offset_{name}" for name in inputs]

    def checked_gains(self, params: Params) -> Params:
        """Return the checked values of ``kappa``, ``upsilon`` and any ``washout``."""
        gains = {
            "kappa": as_nonnegative("kappa", params["kappa"]),
            "upsilon": as_positive("upsilon", params["upsilon"]),
        }
        if "washout" in params:
            gains["washout"] = as_positive("washout", params["washout"])
        return gains

    def drive_of(self, y: ca.SX, u: ca.SX, target: ca.SX, q: ca.SX, params: Params) -> Drive:
        """Build the drive at the inputs u. `target` is the value of u at which the law aims."""
        downhill = -self._epidemic_storage.gradient_of(y, u, target)
        if not self.filters:
            return Drive(downhill, offset_rates=ca.SX(0, 1))
        offsets = q[len(self.states) :]
        drive = downhill - offsets
        # With κ = 0 the law is switched off, and its offsets stand still.
        offset_rates = ca.if_else(params["kappa"] > 0, drive / params["washout"], 0)
        return Drive(drive, offset_rates)

    def epidemic_storage_of(self, y: ca.SX, u: ca.SX, target: ca.SX) -> ca.SX:
        """Build U as a term of the mechanism's storage 𝒮; raise if there is no 𝒮."""
        if self.filters:
            raise NotApplicableError("a washout gives up the mechanism's storage, and V with it.")
        return self._epidemic_storage.value_of(y, u, target)

    def storage_weight(self, params: Params) -> Scalar:
        return params["kappa"]

    def guards_of(self, y: ca.SX, x: ca.SX, q: ca.SX, params: Params) -> list[Guard]:
        epidemic = self.game.epidemic
        # With κ = 0 the law takes no logarithm, so each guard's margin is the constant 1.
        return [
            Guard(
                ca.if_else(params["kappa"] > 0, y[index], 1),
                f"The {epidemic.states[index]} that the mechanism sees stops being positive",
                "it takes a logarithm of it. epgcontrol.simulate keeps the true value positive; "
                "a measured input must be connected, start at rest, and not undershoot zero.",
            )
            for index in epidemic.positive_states
        ]


def washout_params(days: float | None) -> Params:
    """Return the parameter ``washout``, or no parameter if `days` is None.

    A washout adds states, so a law that is built without one cannot gain it through `params`.
    """
    return {} if days is None else {"washout": days}
