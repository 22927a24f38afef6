"""The SIRS epidemic, with optional births and disease deaths."""

from __future__ import annotations

import casadi as ca
import numpy as np

from epgcontrol.epidemics.custom import Epidemic, Route
from epgcontrol.epidemics.volterra import volterra
from epgcontrol.support.aliases import NumpyCode, Params, Traceable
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

    is_built_in = True
    is_proven = True

    def __init__(
        self, recovery_rate: float, waning_rate: float, birth_rate: float = 0, death_rate: float = 0
    ) -> None:
        # None is the compartment that is left out: S = 1 − I − R.
        flows: dict[Route, NumpyCode] = {
            (None, "I"): _infections,
            ("I", "R"): _infectious_to_recovered,
            ("I", None): _infectious_to_susceptible,
            ("R", None): _recovered_to_susceptible,
        }
        params = {
            "recovery_rate": recovery_rate,
            "waning_rate": waning_rate,
            "birth_rate": birth_rate,
            "death_rate": death_rate,
        }
        super().__init__(
            flows, states=["I", "R"], params=params, endemic=_endemic, storage=_storage
        )

    def checked_params(self, params: Params) -> Params:
        """Return the rates as floats, and raise unless an endemic point and a storage exist."""
        checked = {name: as_nonnegative(name, params[name]) for name in self.params}
        recovery = as_positive("recovery_rate", checked["recovery_rate"])
        renewal = _renewal_rate(checked)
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
        """Return σ."""
        return float(_removal_rate(params))

    def disease_free_storage_of(self, y: ca.SX, u: ca.SX, params: Params) -> ca.SX:
        """Return the storage with Î = R̂ = 0. Here u is B."""
        I, R = ca.vertsplit(y)
        return u * I + (u * R) ** 2 / (2 * params["recovery_rate"])


def _removal_rate(params: Params) -> Traceable:
    """Return σ, the rate at which people leave I."""
    return params["recovery_rate"] + params["death_rate"] + params["birth_rate"]


def _renewal_rate(params: Params) -> Traceable:
    """Return ω, the rate at which the recovered turn susceptible, or are replaced by newborns."""
    return params["waning_rate"] + params["birth_rate"]


def _infections(y: Traceable, B: Traceable) -> Traceable:
    I, R = y
    return B * (1 - I - R) * I


def _infectious_to_recovered(y: Traceable, B: Traceable, params: Params) -> Traceable:
    """Return the recoveries, and the fraction that R gains as deaths shrink the population."""
    I, R = y
    return (params["recovery_rate"] + params["death_rate"] * R) * I


def _infectious_to_susceptible(y: Traceable, B: Traceable, params: Params) -> Traceable:
    """Return the natural deaths that newborns replace, and what S gains as the disease kills."""
    I, R = y
    return (params["birth_rate"] + params["death_rate"] * (1 - I - R)) * I


def _recovered_to_susceptible(y: Traceable, B: Traceable, params: Params) -> Traceable:
    _, R = y
    return _renewal_rate(params) * R


def _endemic(B: Traceable, params: Params) -> list[Traceable]:
    """Return Î, which is the smaller root of a I² − b I + c, and R̂."""
    gamma = params["recovery_rate"]
    delta = params["death_rate"]
    omega = _renewal_rate(params)
    excess = B - _removal_rate(params)
    a = delta * (B - delta)
    b = B * (omega + gamma) + delta * (excess - omega)
    c = excess * omega
    # This form of the root simplifies to c/b without deaths, when a is 0.
    I = c / b / (0.5 + np.sqrt(0.25 - a * c / b**2))
    R = gamma / (omega - delta * I) * I
    return [I, R]


def _storage(y: Traceable, B: Traceable, params: Params) -> Traceable:
    """Return U = B h(I, Î) + B² (R − R̂)² / (2 (γ + δ R̂)), where h is Volterra's function."""
    I, R = y
    I_hat, R_hat = _endemic(B, params)
    inflow_rate = params["recovery_rate"] + params["death_rate"] * R_hat
    return B * volterra(I, I_hat) + (B * (R - R_hat)) ** 2 / (2 * inflow_rate)
