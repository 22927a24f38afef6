"""The SEIR epidemic: a latent period, lasting immunity, and births."""

from __future__ import annotations

import casadi as ca

from epgcontrol.epidemics.custom import Epidemic, Route, log_distance
from epgcontrol.support.aliases import Numbers, NumpyCode, Params
from epgcontrol.support.validation import as_positive


class SEIR(Epidemic):
    """dS/dt = θ − B S I − θ S,  dE/dt = B S I − (ε + θ) E,  dI/dt = ε E − (γ + θ) I.

    The states are S, E and I. The rest have recovered.

    Parameters
    ----------
    recovery_rate : float
        γ, one over the infectious period.
    incubation_rate : float
        ε, one over the latent period.
    birth_rate : float
        θ. It must be positive, since births alone keep the disease endemic.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> round(epg.SEIR(recovery_rate=0.1, incubation_rate=0.2, birth_rate=0.01).threshold, 4)
    0.1155
    """

    is_built_in = is_proven = True

    def __init__(self, recovery_rate: float, incubation_rate: float, birth_rate: float) -> None:
        flows: dict[Route, NumpyCode] = {
            ("S", "E"): lambda y, B: B * y[0] * y[2],
            ("E", "I"): lambda y, B, params: params["incubation_rate"] * y[1],
            ("I", None): lambda y, B, params: params["recovery_rate"] * y[2],
            # Each natural death is made up by a susceptible newborn.
            ("E", "S"): lambda y, B, params: params["birth_rate"] * y[1],
            ("I", "S"): lambda y, B, params: params["birth_rate"] * y[2],
            (None, "S"): lambda y, B, params: params["birth_rate"] * (1 - y.sum()),
        }
        params = {
            "recovery_rate": recovery_rate,
            "incubation_rate": incubation_rate,
            "birth_rate": birth_rate,
        }
        super().__init__(flows, _endemic, ["S", "E", "I"], _storage, params)

    def checked_params(self, params: Params) -> Params:
        return {name: as_positive(name, params[name]) for name in self.params}

    def threshold_at(self, params: Params) -> float:
        return float(_threshold(params))

    def disease_free_storage_of(self, y: ca.SX, u: ca.SX, params: Params) -> ca.SX:
        return (
            y[0]
            - 1
            - ca.log(y[0])
            + y[1]
            + (1 + params["birth_rate"] / params["incubation_rate"]) * y[2]
        )


def _exposed_per_infectious(params: Params) -> Numbers:
    return (params["recovery_rate"] + params["birth_rate"]) / params["incubation_rate"]


def _threshold(params: Params) -> Numbers:
    return (params["incubation_rate"] + params["birth_rate"]) * _exposed_per_infectious(params)


def _endemic(B: Numbers, params: Params) -> list[Numbers]:
    S = _threshold(params) / B
    I = params["birth_rate"] * (1 - S) / _threshold(params)
    return [S, _exposed_per_infectious(params) * I, I]


def _storage(y: Numbers, B: Numbers, params: Params) -> Numbers:
    of_S, of_E, of_I = map(log_distance, y, _endemic(B, params))
    return of_S + of_E + (1 + params["birth_rate"] / params["incubation_rate"]) * of_I
