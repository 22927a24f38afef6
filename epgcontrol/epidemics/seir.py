"""The SEIR epidemic: a latent period, lasting immunity, and births."""

from __future__ import annotations

import casadi as ca

from epgcontrol.epidemics.custom import Epidemic, Route
from epgcontrol.epidemics.volterra import volterra
from epgcontrol.support.aliases import NumpyCode, Params, Traceable
from epgcontrol.support.validation import as_positive


class SEIR(Epidemic):
    """dS/dt = θ − B S I − θ S,  dE/dt = B S I − (ε + θ) E,  dI/dt = ε E − (γ + θ) I.

    The states are S, E and I. Everybody else has recovered.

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

    is_built_in = True
    is_proven = True

    def __init__(self, recovery_rate: float, incubation_rate: float, birth_rate: float) -> None:
        # The state is y = (S, E, I). None is the compartment that is left out: the recovered.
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
        super().__init__(
            flows, states=["S", "E", "I"], params=params, endemic=_endemic, storage=_storage
        )

    def checked_params(self, params: Params) -> Params:
        """Return the rates as floats, and raise unless each is positive."""
        return {name: as_positive(name, params[name]) for name in self.params}

    def threshold_at(self, params: Params) -> float:
        """Return (ε + θ)(γ + θ)/ε."""
        return float(_threshold(params))

    def disease_free_storage_of(self, y: ca.SX, u: ca.SX, params: Params) -> ca.SX:
        """Return the storage with Ŝ = 1 and Ê = Î = 0."""
        S, E, I = ca.vertsplit(y)
        return S - 1 - ca.log(S) + E + _weight_of_infectious(params) * I


def _exposed_per_infectious(params: Params) -> Traceable:
    """Return E/I at rest."""
    return (params["recovery_rate"] + params["birth_rate"]) / params["incubation_rate"]


def _threshold(params: Params) -> Traceable:
    return (params["incubation_rate"] + params["birth_rate"]) * _exposed_per_infectious(params)


def _weight_of_infectious(params: Params) -> Traceable:
    """Return (ε + θ)/ε: how many people are exposed for each who lives to be infectious."""
    return 1 + params["birth_rate"] / params["incubation_rate"]


def _endemic(B: Traceable, params: Params) -> list[Traceable]:
    """Return Ŝ, Ê and Î. The last two are negative below the threshold."""
    S = _threshold(params) / B
    I = params["birth_rate"] * (1 - S) / _threshold(params)
    E = _exposed_per_infectious(params) * I
    return [S, E, I]


def _storage(y: Traceable, B: Traceable, params: Params) -> Traceable:
    """Return U = h(S, Ŝ) + h(E, Ê) + h(I, Î) (ε + θ)/ε, where h is Volterra's function."""
    S, E, I = y
    S_hat, E_hat, I_hat = _endemic(B, params)
    weight = _weight_of_infectious(params)
    return volterra(S, S_hat) + volterra(E, E_hat) + weight * volterra(I, I_hat)
