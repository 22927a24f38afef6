"""The time response that `simulate` returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import control as ct
import matplotlib
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.plots.canvas import place_legends
from epgcontrol.plots.names import VerbatimLabel, join_labels
from epgcontrol.plots.planes import plot_triangle
from epgcontrol.plots.time_response import BoundLike, Curves, plot_loop_response
from epgcontrol.simulation.breaches import Breach
from epgcontrol.simulation.loop_curves import Stretch, loop_curves
from epgcontrol.simulation.named_signals import signals_with_families
from epgcontrol.simulation.totals import Totals
from epgcontrol.support.aliases import Array, AxesLike, Options
from epgcontrol.support.errors import NotApplicableError, SolverError
from epgcontrol.support.optional import import_extra
from epgcontrol.support.populations import Populations
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_optional_flag
from epgcontrol.symbolic.tracing.entry_points import interruptible

if TYPE_CHECKING:
    import pandas as pd

# python-control's options for laying out signals. With these values, a loop gets its own plot.
_LAYOUT_DEFAULTS = {
    **dict.fromkeys(("plot_inputs", "transpose", "overlay_traces", "overlay_signals"), False),
    **dict.fromkeys(("plot_outputs", "add_initial_zero", "relabel"), True),
    **dict.fromkeys(("trace_labels", "legend_map", "sharex", "sharey", "time_label")),
    **dict.fromkeys(("input_props", "output_props", "trace_props")),
}


class Response(ct.TimeResponseData):
    """A `control.TimeResponseData` that knows how to draw and sum up an epidemic loop.

    ``outputs["x"]``, ``outputs["p"]`` and ``outputs["r"]`` have a row for each strategy, and so
    have such families among `states` and `inputs`.

    Attributes
    ----------
    limits : dict
        The limits of the `PredictivePolicy` that ran, by signal; empty if there was none.
    breaches : dict
        A `Breach` for each limit that the run passed, even if only between its output times.
        ``message`` then says so in words.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> start = {"I": 0.016, "R": 0.32, "q": 0, "x": [0.5, 0.5]}
    >>> response = epg.simulate(loop, [0, 365], initial_state=start)
    >>> response.outputs["x"].shape, round(response.totals["infections"], 3)
    ((2, 2), 0.768)
    """

    def __init__(
        self,
        stretches: Sequence[Stretch],
        times: Array,
        outputs: Array,
        states: Array,
        totals: Totals,
        inputs: ArrayLike = 0.0,
        **options: object,
    ) -> None:
        first_compiled, _ = stretches[0]
        system = first_compiled.system
        inputs = np.full((len(times), system.ninputs), inputs)
        # python-control would copy every array, so it gets only the first row of each here.
        super().__init__(
            times[:1],
            outputs[:1].T,
            states[:1].T if system.nstates else None,
            inputs[:1].T,
            issiso=system.issiso(),
            output_labels=system.output_labels,
            input_labels=system.input_labels,
            state_labels=system.state_labels if system.nstates else None,
            sysname=system.name,
            title=f"Input/output response for {system.name}",
            **options,
        )
        self.t = times
        self.y = outputs.T
        self.u = inputs.T
        # As in python-control, this is None for a system without states.
        self.x: Any = states.T if system.nstates else None
        self._stretches: Sequence[Stretch] | None = stretches
        self.limits: dict[str, float] = {}
        self.breaches: dict[str, Breach] = {}
        self._known_curves: Curves | None = None
        self._totals: Totals | dict[str, float] | Exception = totals

    outputs = signals_with_families("outputs")
    states = signals_with_families("states")
    inputs = signals_with_families("inputs")

    @property
    def totals(self) -> dict[str, float]:
        """The ``"spend"`` and the new ``"infections"`` per person, over the whole run.

        They are integrated with the states, in a second run at the first use, so the output times
        do not matter. Somebody who falls ill twice counts twice.
        """
        if callable(self._totals):
            self._totals = interruptible(self._totals)()
        if isinstance(self._totals, Exception):
            raise self._totals
        return dict(self._totals)

    @property
    def _curves(self) -> Curves | None:
        """What the plot shows, or None if the system is no epidemic loop. Computed on demand."""
        if self._stretches is not None:
            try:
                self._known_curves = loop_curves(self, self._stretches)
            except NotApplicableError:
                return None
            self._stretches = None
        return self._known_curves

    def plot(
        self,
        *fmt: str,
        ax: AxesLike = None,
        label: str | None = None,
        title: str | None = None,
        bounds: Sequence[BoundLike] = (),
        compartment: str | None = None,
        limits: Mapping[str, float] | None = None,
        **kwargs: Any,
    ) -> ct.ControlPlot:
        """Draw the infectious fraction against its target, the spend, the shares and V.

        python-control's plot is drawn instead if the system is not an epidemic loop, or if an
        option lays out signals, as ``plot_inputs=True`` and ``overlay_signals=True`` do.

        Parameters
        ----------
        *fmt, **kwargs
            Line properties, for Matplotlib; or python-control's ``legend_loc``, ``show_legend`` and
            ``rcParams``.
        ax : array of Axes, optional
            One to four axes, which get the panels in that order. Pass the ``axes`` of an earlier
            plot to draw several responses together.
        label : str, optional
            The name of this response in the legend.
        title : str, optional
            The title of the figure.
        bounds : sequence of Bound, optional
            Results of `peak_bound` and `spend_bound`, drawn as horizontal lines where their signal
            is shown.
        compartment : str, optional
            What the first panel shows: by default the first that has a limit, or else I. With
            groups, it has a line for each, and one for everybody.
        limits : mapping, optional
            Values by signal, drawn like `bounds`. By default the response's own `limits`.
        """
        if not self.ninputs:
            kwargs["plot_inputs"] = False
        if self._curves is None or not self._has_own_plot(kwargs):
            return super().plot(*fmt, ax=ax, label=label, title=title, **kwargs)
        properties = {name: value for name, value in kwargs.items() if name not in _LAYOUT_DEFAULTS}
        location = properties.pop("legend_loc", None)
        if as_optional_flag("show_legend", properties.pop("show_legend", None)) is False:
            location = False
        with matplotlib.rc_context(properties.pop("rcParams", None)):
            plot = plot_loop_response(
                self._curves,
                fmt,
                ax,
                label,
                bounds,
                self.limits if limits is None else limits,
                compartment,
                properties,
            )
            place_legends(plot, location)
            if title:
                plot.figure.suptitle(title)
        return plot

    def _has_own_plot(self, options: Options) -> bool:
        """Say whether this is a loop's response, and no option asks for python-control's layout."""
        asks_for_a_layout = any(
            options.get(name) not in (default, None) for name, default in _LAYOUT_DEFAULTS.items()
        )
        return self._curves is not None and not asks_for_a_layout

    def plot_triangle(self, ax: AxesLike = None, label: str | None = None) -> ct.ControlPlot:
        """Draw the path of the shares of three strategies on their triangle, for each group."""
        curves = self._curves
        if curves is None or not _has_three_common_strategies(curves.people):
            raise NotApplicableError(
                "plot_triangle needs a loop with three strategies, the same in every group; use "
                "plot() for any other."
            )
        paths = {}
        for population, strategies in zip(curves.people, curves.people.slices, strict=True):
            name = join_labels(label, VerbatimLabel(population.group or ""))
            paths[name or None] = curves.shares[:, strategies]
        return plot_triangle(paths, curves.people[0].names, ax)

    def to_pandas(self) -> pd.DataFrame:
        """Return a `pandas.DataFrame` with a row for each time and a column for each signal."""
        import_extra("pandas")
        return super().to_pandas()

    def __copy__(self) -> Response:
        """Keep the system, which `__getstate__` would leave behind."""
        duplicate = object.__new__(type(self))
        duplicate.__dict__.update(vars(self))
        return duplicate

    def __getstate__(self) -> dict[str, object]:
        """Leave the system behind, since it may not pickle."""
        try:
            totals: dict[str, float] | Exception = self.totals
        except (NotApplicableError, SolverError) as error:
            totals = error
        return {**vars(self), "_known_curves": self._curves, "_stretches": None, "_totals": totals}


def _has_three_common_strategies(people: Populations) -> bool:
    distinct_names = {population.names for population in people}
    return len(distinct_names) == 1 and set(people.counts) == {3}


class Responses(ct.TimeResponseList):
    """What `simulate` returns for a list of systems."""

    def plot(
        self, *fmt: str, ax: AxesLike = None, label: Sequence[str] | None = None, **kwargs: Any
    ) -> ct.ControlPlot:
        """Draw the responses together, named by `label` or after their systems."""
        if not all(isinstance(item, Response) and item._has_own_plot(kwargs) for item in self):
            options: dict[str, Any] = dict(kwargs)
            if label is not None:
                options["label"] = label
            if not all(item.ninputs for item in self):
                options["plot_inputs"] = False
            return super().plot(*fmt, ax=ax, **options)
        names = self._legend_names(label)
        plot = self[0].plot(*fmt, ax=ax, label=names[0], **kwargs)
        for item, name in zip(self[1:], names[1:], strict=True):
            added = item.plot(*fmt, ax=plot.axes, label=name, **kwargs)
            for lines, added_lines in zip(plot.lines.flat, added.lines.flat, strict=True):
                lines.extend(added_lines)
        return plot

    def _legend_names(self, label: Sequence[str] | None) -> list[str]:
        """Return a name for each response, numbered if two would be the same."""
        names: list[str] = [VerbatimLabel(item.sysname) for item in self]
        if label is not None:
            names = list(label) if np.ndim(label) else [str(label)]
        if len(names) != len(self):
            raise ValueError(
                f"label = {show(label)} must have one name for each of {len(self)} responses."
            )
        if len(set(names)) == len(names):
            return names
        return [join_labels(name, str(k), separator=" ") for k, name in enumerate(names, start=1)]
