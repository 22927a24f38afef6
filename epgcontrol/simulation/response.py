"""The time response that `simulate` returns."""

from collections.abc import Mapping, Sequence
from typing import Any

import control as ct
import matplotlib
import numpy as np

from epgcontrol.loop.beliefs import beliefs_in
from epgcontrol.loop.parts import LoopParts
from epgcontrol.loop.storage import loop_storage
from epgcontrol.plots.canvas import place_legends
from epgcontrol.plots.planes import plot_triangle
from epgcontrol.plots.time_response import Curves, plot_curves
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.optional import import_pandas
from epgcontrol.support.validation import show
from epgcontrol.symbolic.systems.compilation import Compiled

# A stretch of a response, and the compiled system that was in force during it.
Stretch = tuple[Compiled, slice]
# python-control's options for laying out signals, and the values that ask for nothing.
_LAYOUTS = {
    **dict.fromkeys(("plot_inputs", "transpose", "overlay_traces", "overlay_signals"), False),
    **dict.fromkeys(("plot_outputs", "add_initial_zero", "relabel"), True),
    **dict.fromkeys(("trace_labels", "legend_map", "sharex", "sharey", "time_label")),
    **dict.fromkeys(("input_props", "output_props", "trace_props")),
}


class Response(ct.TimeResponseData):
    """A `control.TimeResponseData` that knows how to draw an epidemic loop."""

    def __init__(
        self,
        stretches: Sequence[Stretch],
        times: Array,
        outputs: Array,
        states: Array,
        inputs: Any = 0.0,
        **options: Any,
    ) -> None:
        system = stretches[0][0].system
        inputs = np.full((len(times), system.ninputs), inputs)
        # python-control would copy every array, so it is shown the first time only.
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
        self.t, self.y, self.u = times, outputs.T, inputs.T
        self.x: Any = states.T if system.nstates else None
        self._stretches: Sequence[Stretch] | None = stretches
        self._known_curves: Curves | None = None

    @property
    def _curves(self) -> Curves | None:
        """What the plot shows, or None if the system is no epidemic loop. Computed on demand."""
        if self._stretches is not None:
            try:
                pieces = [self._curves_of(LoopParts(c), span) for c, span in self._stretches]
            except NotApplicableError:
                return None
            whole = (
                None if any(piece is None for piece in column) else np.concatenate(column)
                for column in zip(*pieces, strict=True)
            )
            self._known_curves, self._stretches = Curves(self.t, *whole), None  # type: ignore[arg-type]
        return self._known_curves

    def _curves_of(self, loop: LoopParts, span: slice) -> tuple[Any, ...]:
        states, inputs, times = self.x.T[span], self.u.T[span], self.t[span, None]

        def along(function: Any) -> Array:
            return loop.compiled.call(function, states, inputs, times)[0][:, 0]

        try:
            lyapunov = along(loop_storage(loop))
        except NotApplicableError:
            lyapunov = None
        target = (
            None
            if beliefs_in(loop).target is None
            else np.full(len(states), beliefs_in(loop).target)
        )
        labels = self.output_labels
        # The output is what was paid, which a sampled loop's equations do not tell.
        spend = self.y[labels.index("spend"), span] if "spend" in labels else along(loop.spend)
        return states[:, loop.infectious], spend, states[:, loop.x], target, lyapunov

    def plot(
        self,
        *fmt: Any,
        ax: Any = None,
        label: str | None = None,
        title: str | None = None,
        bounds: Sequence[Any] = (),
        **kwargs: Any,
    ) -> ct.ControlPlot:
        """Draw the infectious fraction against its target, the spend, the shares and V.

        For a system that is not an epidemic loop, this is python-control's plot. So it is with an
        option that lays out signals, such as ``plot_inputs=True`` or ``overlay_signals=True``.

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
            The figure's.
        bounds : sequence of Bound, optional
            Results of `peak_bound` and `spend_bound`, drawn as horizontal lines.
        """
        if not self.ninputs:
            kwargs["plot_inputs"] = False
        if not self._has_own_plot(kwargs):
            return super().plot(*fmt, ax=ax, label=label, title=title, **kwargs)
        properties = {name: value for name, value in kwargs.items() if name not in _LAYOUTS}
        location, shown = properties.pop("legend_loc", None), properties.pop("show_legend", None)
        with matplotlib.rc_context(properties.pop("rcParams", None)):
            plot = plot_curves(self._curves, fmt, ax, label, bounds, properties)  # type: ignore[arg-type]
            place_legends(plot, False if shown is False else location)
            if title:
                plot.figure.suptitle(title)
        return plot

    def _has_own_plot(self, options: Mapping[str, Any]) -> bool:
        usual = (
            options.get(name, default) in (default, None) for name, default in _LAYOUTS.items()
        )
        return self._curves is not None and all(usual)

    def plot_triangle(self, ax: Any = None, label: str | None = None) -> ct.ControlPlot:
        """Draw the path of the shares of three strategies on their triangle."""
        if self._curves is None or self._curves.shares.shape[1] != 3:
            raise NotApplicableError(
                "plot_triangle needs a loop with three strategies; use plot() for any other."
            )
        return plot_triangle(self._curves.shares, ax, label)

    def to_pandas(self) -> Any:
        """Return a `pandas.DataFrame` with a row for each time and a column for each signal."""
        import_pandas()
        return super().to_pandas()

    def __copy__(self) -> "Response":
        twin = object.__new__(type(self))
        twin.__dict__.update(vars(self))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        """Leave the system behind, since it may not pickle."""
        curves = self._curves
        return {**vars(self), "_stretches": None, "_known_curves": curves}


class Responses(ct.TimeResponseList):
    """What `simulate` returns for a list of systems."""

    def plot(self, *fmt: Any, ax: Any = None, label: Any = None, **kwargs: Any) -> ct.ControlPlot:
        """Draw the responses together, named by `label` or after their systems."""
        if not all(isinstance(item, Response) and item._has_own_plot(kwargs) for item in self):
            named = {} if label is None else {"label": label}
            silent = {} if all(item.ninputs for item in self) else {"plot_inputs": False}
            return super().plot(*fmt, ax=ax, **named | kwargs | silent)
        names = [item.sysname for item in self] if label is None else list(np.atleast_1d(label))
        if len(names) != len(self):
            raise ValueError(
                f"label = {show(label)} must have one name for each of {len(self)} responses."
            )
        if len(set(names)) < len(names):
            names = [f"{name} {number}" for number, name in enumerate(names, start=1)]
        first = self[0].plot(*fmt, ax=ax, label=names[0], **kwargs)
        for item, name in zip(self[1:], names[1:], strict=True):
            further = item.plot(*fmt, ax=first.axes, label=name, **kwargs)
            for lines, more in zip(first.lines.flat, further.lines.flat, strict=True):
                lines += more
        return first
