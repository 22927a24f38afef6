"""The SIS epidemic: recovery gives no immunity."""

from __future__ import annotations

import casadi as ca

from epgcontrol.epidemics.custom import Epidemic, Route
from epgcontrol.epidemics.volterra import volterra
from epgcontrol.support.aliases import NumpyCode, Params, Traceable
from epgcontrol.support.validation import as_nonnegative, as_positive


class SIS(Epidemic):
    """dI/dt = (B (1 − I) − σ) I, with σ = γ + θ.

    Parameters
    ----------
    recovery_rate : float
        γ, one over the infectious period.
    birth_rate : float, optional
        θ. The newborn are susceptible.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> epg.SIS(recovery_rate=0.1).dynamics([0.25], 0.2)
    array([0.0125])
    """

    is_built_in = True
    is_proven = True

    def __init__(self, recovery_rate: float, birth_rate: float = 0) -> None:
        # None is the compartment that is left out: S = 1 − I.
        flows: dict[Route, NumpyCode] = {(None, "I"): _infections, ("I", None): _removals}
        params = {"recovery_rate": recovery_rate, "birth_rate": birth_rate}
        super().__init__(flows, states=["I"], params=params, endemic=_endemic, storage=_storage)

    def checked_params(self, params: Params) -> Params:
        """Return the rates as floats, and raise if one is out of range."""
        return {
            "recovery_rate": as_positive("recovery_rate", params["recovery_rate"]),
            "birth_rate": as_nonnegative("birth_rate", params["birth_rate"]),
        }

    def threshold_at(self, params: Params) -> float:
        """Return σ."""
        return float(_removal_rate(params))

    def disease_free_storage_of(self, y: ca.SX, u: ca.SX, params: Params) -> ca.SX:
        """Return B I, which is the storage with Î = 0. Here y is I, and u is B."""
        return u * y


def _removal_rate(params: Params) -> Traceable:
    """Return σ, the rate at which people leave I."""
    return params["recovery_rate"] + params["birth_rate"]


def _infections(y: Traceable, B: Traceable) -> Traceable:
    I = y[0]
    return B * (1 - I) * I


def _removals(y: Traceable, B: Traceable, params: Params) -> Traceable:
    """Return the recoveries, and the natural deaths that susceptible newborns make up."""
    I = y[0]
    return _removal_rate(params) * I


def _endemic(B: Traceable, params: Params) -> Traceable:
    """Return Î = 1 − σ/B, which is negative below the threshold."""
    return 1 - _removal_rate(params) / B


def _storage(y: Traceable, B: Traceable, params: Params) -> Traceable:
    """Return U = B h(I, Î), where h is Volterra's function."""
    I = y[0]
    return B * volterra(I, _endemic(B, params))
