"""Volterra's function, from which the storages of the built-in epidemics are made."""

import numpy as np

from epgcontrol.support.aliases import Traceable


def volterra(value: Traceable, reference: Traceable) -> Traceable:
    """Return h(a, â) = a − â − â ln(a/â), which is zero at a = â, and positive elsewhere."""
    return value - reference - reference * (np.log(value) - np.log(reference))
