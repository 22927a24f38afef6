"""The SIS epidemic: recovery gives no immunity."""

from __future__ import annotations

import casadi as ca

from epgcontrol.epidemics.custom import Epidemic, Route, log_distance
from epgcontrol.support.aliases import Numbers, NumpyCode, Params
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

    is_built_in = is_proven = True

    def __init__(self, recovery_rate: float, birth_rate: float = 0) -> None:
        flows: dict[Route, NumpyCode] = {
            (None, "I"): lambda y, B: B * (1 - y[0]) * y[0],
            ("I", None): lambda y, B, params: _removal_rate(params) * y[0],
        }
        params = {"recovery_rate": recovery_rate, "birth_rate": birth_rate}
        super().__init__(flows, _endemic, ["I"], _storage, params)

    def checked_params(self, params: Params) -> Params:
        return {
            "recovery_rate": as_positive("recovery_rate", params["recovery_rate"]),
            "birth_rate": as_nonnegative("birth_rate", params["birth_rate"]),
        }

    def threshold_at(self, params: Params) -> float:
        return float(_removal_rate(params))

    def disease_free_storage_of(self, y: ca.SX, u: ca.SX, params: Params) -> ca.SX:
        return u * y


def _removal_rate(params: Params) -> Numbers:
    return params["recovery_rate"] + params["birth_rate"]


def _endemic(B: Numbers, params: Params) -> Numbers:
    return 1 - _removal_rate(params) / B


def _storage(y: Numbers, B: Numbers, params: Params) -> Numbers:
    return B * log_distance(y[0], _endemic(B, params))
