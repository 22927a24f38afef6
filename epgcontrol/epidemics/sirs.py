"""The SIRS epidemic, with optional births and disease deaths."""

from __future__ import annotations

import casadi as ca
import numpy as np

from epgcontrol.epidemics.custom import Epidemic, Route, log_distance
from epgcontrol.support.aliases import Numbers, NumpyCode, Params
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_nonnegative, as_positive


class SIRS(Epidemic):
    """dI/dt = (B (1 − I − R) + δ I − σ) I,  dR/dt = γ I − ω R + δ R I.

    Here σ = γ + δ + θ and ω = ψ + θ. The states are the fractions I and R of the living.

    Parameters
    ----------
    recovery_rate : float
        γ, one over the infectious period.
    waning_rate : float
        ψ, one over the period of immunity.
    birth_rate : float, optional
        θ. The newborn are susceptible.
    death_rate : float, optional
        δ, the rate at which the disease kills. It must be below both γ and ω.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> epg.SIRS(recovery_rate=0.1, waning_rate=0.025).endemic(0.2)
    array([0.1, 0.4])
    """

    is_built_in = is_proven = True

    def __init__(
        self, recovery_rate: float, waning_rate: float, birth_rate: float = 0, death_rate: float = 0
    ) -> None:
        flows: dict[Route, NumpyCode] = {
            (None, "I"): lambda y, B: B * (1 - y[0] - y[1]) * y[0],
            # A death shrinks the population, so the other compartments' fractions grow.
            ("I", "R"): lambda y, B, k: (k["recovery_rate"] + k["death_rate"] * y[1]) * y[0],
            ("I", None): lambda y, B, k: (
                (k["birth_rate"] + k["death_rate"] * (1 - y[0] - y[1])) * y[0]
            ),
            ("R", None): lambda y, B, k: (k["waning_rate"] + k["birth_rate"]) * y[1],
        }
        params = {
            "recovery_rate": recovery_rate,
            "waning_rate": waning_rate,
            "birth_rate": birth_rate,
            "death_rate": death_rate,
        }
        super().__init__(flows, _endemic, ["I", "R"], _storage, params)

    def checked_params(self, params: Params) -> Params:
        checked = {name: as_nonnegative(name, params[name]) for name in self.params}
        recovery = as_positive("recovery_rate", checked["recovery_rate"])
        renewal = checked["waning_rate"] + checked["birth_rate"]
        if renewal == 0:
            raise ValueError(
                "waning_rate = 0 and birth_rate = 0 leave no endemic level; make one positive."
            )
        if checked["death_rate"] >= min(recovery, renewal):
            raise ValueError(
                f"death_rate = {show(checked['death_rate'])} is too high for the storage to hold; "
                f"keep it below recovery_rate ({show(recovery)}) and waning_rate + birth_rate "
                f"({show(renewal)})."
            )
        return checked

    def threshold_at(self, params: Params) -> float:
        return float(_removal_rate(params))

    def disease_free_storage_of(self, y: ca.SX, u: ca.SX, params: Params) -> ca.SX:
        return u * y[0] + (u * y[1]) ** 2 / (2 * params["recovery_rate"])


def _removal_rate(params: Params) -> Numbers:
    return params["recovery_rate"] + params["death_rate"] + params["birth_rate"]


def _endemic(B: Numbers, params: Params) -> list[Numbers]:
    gamma, delta = params["recovery_rate"], params["death_rate"]
    omega, excess = params["waning_rate"] + params["birth_rate"], B - _removal_rate(params)
    # The smaller root of a I² − b I + c, in a form that simplifies to c/b without deaths.
    a, b, c = delta * (B - delta), B * (omega + gamma) + delta * (excess - omega), excess * omega
    I = c / b / (0.5 + np.sqrt(0.25 - a * c / b**2))
    return [I, gamma / (omega - delta * I) * I]


def _storage(y: Numbers, B: Numbers, params: Params) -> Numbers:
    (I, R), (I_hat, R_hat) = y, _endemic(B, params)
    inflow = params["recovery_rate"] + params["death_rate"] * R_hat
    return B * log_distance(I, I_hat) + (B * (R - R_hat)) ** 2 / (2 * inflow)
