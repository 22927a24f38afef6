"""The SEIRS epidemic: a latent period, and immunity that wanes."""

from __future__ import annotations

from epgcontrol.epidemics.custom import Epidemic, Route
from epgcontrol.support.aliases import NumpyCode, Params, Traceable
from epgcontrol.support.validation import as_nonnegative, as_positive


class SEIRS(Epidemic):
    """dE/dt = B S I − (ε + θ) E,  dI/dt = ε E − (γ + θ) I,  dR/dt = γ I − (ψ + θ) R.

    The states are E, I and R, and S = 1 − E − I − R. It is given by its flows alone: the endemic
    point is found from them, and a mechanism that needs a storage calls `find_storage`.

    Parameters
    ----------
    recovery_rate : float
        γ, one over the infectious period.
    incubation_rate : float
        ε, one over the latent period.
    waning_rate : float
        ψ, one over the period of immunity.
    birth_rate : float, optional
        θ. The newborn are susceptible.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> epg.SEIRS(recovery_rate=0.1, incubation_rate=0.2, waning_rate=0.1).endemic(0.2)
    array([0.1, 0.2, 0.2])
    """

    is_built_in = True

    def __init__(
        self,
        recovery_rate: float,
        incubation_rate: float,
        waning_rate: float,
        birth_rate: float = 0,
    ) -> None:
        # The state is y = (E, I, R). None is the compartment that is left out: S.
        flows: dict[Route, NumpyCode] = {
            (None, "E"): lambda y, B: B * (1 - y[0] - y[1] - y[2]) * y[1],
            ("E", "I"): lambda y, B, params: params["incubation_rate"] * y[0],
            ("I", "R"): lambda y, B, params: params["recovery_rate"] * y[1],
            ("R", None): lambda y, B, params: _renewal_rate(params) * y[2],
            # Each natural death is made up by a susceptible newborn.
            ("E", None): lambda y, B, params: params["birth_rate"] * y[0],
            ("I", None): lambda y, B, params: params["birth_rate"] * y[1],
        }
        params = {
            "recovery_rate": recovery_rate,
            "incubation_rate": incubation_rate,
            "waning_rate": waning_rate,
            "birth_rate": birth_rate,
        }
        super().__init__(flows, states=["E", "I", "R"], params=params)

    def checked_params(self, params: Params) -> Params:
        """Return the rates as floats, and raise unless they allow an endemic point."""
        checked = {
            "recovery_rate": as_positive("recovery_rate", params["recovery_rate"]),
            "incubation_rate": as_positive("incubation_rate", params["incubation_rate"]),
            "waning_rate": as_nonnegative("waning_rate", params["waning_rate"]),
            "birth_rate": as_nonnegative("birth_rate", params["birth_rate"]),
        }
        if _renewal_rate(checked) == 0:
            raise ValueError(
                "waning_rate = 0 and birth_rate = 0 leave no endemic level; make one positive."
            )
        return checked


def _renewal_rate(params: Params) -> Traceable:
    """Return ψ + θ, the rate at which the recovered turn susceptible or are replaced."""
    return params["waning_rate"] + params["birth_rate"]
