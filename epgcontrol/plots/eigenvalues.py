"""Eigenvalues in the complex plane."""

import control as ct
import numpy as np

from epgcontrol.plots.canvas import axes_for, control_plot, finish, guide, next_colour
from epgcontrol.support.aliases import Array, AxesLike


def plot_eigenvalues(eigenvalues: Array, ax: AxesLike, label: str | None) -> ct.ControlPlot:
    (axes,) = axes_for(ax)
    lines = axes.plot(
        eigenvalues.real,
        eigenvalues.imag,
        "x",
        color=next_colour(axes),
        markersize=8,
        markeredgewidth=2,
        label=label,
        gid="data",
    )
    axes.axvline(0, **guide())
    # Learning is hundreds of times as fast as the epidemic, so a linear axis would hide one.
    sizes = np.abs(eigenvalues.real)
    slowest = sizes[sizes > 1e-9 * sizes.max()].min(initial=1)
    if axes.get_xscale() == "linear":
        axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(slowest)))
    finish(axes, "Real part (per day)", "Imaginary part (radians per day)")
    return control_plot([axes], [lines])
