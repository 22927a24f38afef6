"""Read the `data` of `fit`: the measured values of some outputs, each at its own times."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from epgcontrol.support.aliases import Array, MaybeLabelled, System
from epgcontrol.support.matching import labels_of
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_array, refuse_unknown


class Measurements(NamedTuple):
    """The measurements of one output, in the order of time, without those that are missing."""

    times: Array
    values: Array


def read_measurements(
    data: MaybeLabelled, timepts: Array, system: System
) -> dict[str, Measurements]:
    """Return the measurements of each output that the data name."""
    outputs = labels_of(data)
    is_series = getattr(data, "ndim", None) == 1
    if not outputs or is_series:
        raise TypeError(
            f"data = {show(data)} names no outputs; pass a dict, such as {{'I': values}}."
        )
    refuse_unknown("output in data:", outputs, system.output_labels)
    return {
        str(output): _read_output(f"data[{output!r}]", data[output], timepts) for output in outputs
    }


def _read_output(name: str, column: MaybeLabelled, timepts: Array) -> Measurements:
    """Check one output's entry in the data, which error messages call `name`."""
    times, values = _times_and_values(column, timepts)
    if hasattr(values, "to_numpy"):
        values = values.to_numpy(dtype=float, na_value=np.nan)
    times = as_array(f"the times of {name}", times)
    values = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    if times.shape != values.shape or times.ndim != 1:
        raise ValueError(
            f"{name} has {values.size} values for {times.size} times; pass one for each, with "
            "NaN where there is none."
        )

    order = np.argsort(times, kind="stable")
    rows = order[~np.isnan(values[order])]
    times = times[rows]
    values = values[rows]
    is_within_timepts = len(times) > 0 and timepts[0] <= times[0] and times[-1] <= timepts[-1]
    if not is_within_timepts or np.isinf(values).any():
        raise ValueError(
            f"{name} has the values {show(values)} at the times {show(times)}; pass finite "
            f"ones within timepts, {show(timepts[[0, -1]])}."
        )
    return Measurements(times, values)


def _times_and_values(column: MaybeLabelled, timepts: Array) -> tuple[MaybeLabelled, MaybeLabelled]:
    """The times are the first of a pair, or the labels of the values, or else the `timepts`."""
    is_pair = isinstance(column, tuple) and len(column) == 2 and np.ndim(column[0]) > 0
    if is_pair:
        return column[0], column[1]
    labels = labels_of(column)
    row_numbers = tuple(range(len(timepts)))
    if not labels or labels == row_numbers:
        return timepts, column
    if isinstance(column, Mapping):
        return labels, list(column.values())
    return labels, column
