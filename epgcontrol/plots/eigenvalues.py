"""Eigenvalues in the complex plane."""

import control as ct
import numpy as np

from epgcontrol.plots.canvas import (
    DATA_GID,
    axes_for,
    control_plot,
    finish_axes,
    guide_style,
    next_colour,
)
from epgcontrol.support.aliases import Array, AxesLike

# A real part below this fraction of the largest counts as zero when the axis is scaled.
_NEGLIGIBLE_FRACTION = 1e-9


def plot_eigenvalues(eigenvalues: Array, ax: AxesLike, label: str | None) -> ct.ControlPlot:
    """Draw each eigenvalue as a cross, over a real axis that is logarithmic away from zero."""
    (axes,) = axes_for(ax)
    lines = axes.plot(
        eigenvalues.real,
        eigenvalues.imag,
        "x",
        color=next_colour(axes),
        markersize=8,
        markeredgewidth=2,
        label=label,
        gid=DATA_GID,
    )
    axes.axvline(0, **guide_style())
    # Learning is hundreds of times as fast as the epidemic, so a linear axis would hide the slow
    # eigenvalues. A scale that the axes have already, as from an earlier plot, is kept.
    if axes.get_xscale() == "linear":
        axes.set_xscale("symlog", linthresh=_slowest_decade(eigenvalues))
    finish_axes(axes, "Real part (per day)", "Imaginary part (radians per day)")
    return control_plot([axes], [lines])


def _slowest_decade(eigenvalues: Array) -> float:
    """Return the smallest nonzero |real part|, rounded down to a power of ten, and at most 1."""
    sizes = np.abs(eigenvalues.real)
    smallest = sizes[sizes > _NEGLIGIBLE_FRACTION * sizes.max()].min(initial=1)
    return 10 ** np.floor(np.log10(smallest))
