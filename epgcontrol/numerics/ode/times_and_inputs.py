"""Read the times of a simulation and its input signals, in the forms that a user may give them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from epgcontrol.support.aliases import Array, MaybeLabelled
from epgcontrol.support.matching import labels_of
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_array, refuse_unknown

# These limit the memory of a result: the number of its times, and of its values at all of them.
MAX_OUTPUT_TIMES = 10_000_000
MAX_OUTPUT_VALUES = 500_000_000


class InputSignal(NamedTuple):
    """The inputs at some times, in rows that are joined by straight lines. One row is constant."""

    times: Array
    samples: Array

    @property
    def is_constant(self) -> bool:
        return len(self.samples) == 1

    def resampled(self, times: Array) -> "InputSignal":
        """Return the same signal at other times."""
        if self.is_constant:
            return InputSignal(times, self.samples)
        return InputSignal(times, inputs_at(times, self.times, self.samples))


def read_times(name: str, value: MaybeLabelled, signal_count: int = 1, fewest: int = 2) -> Array:
    """Return the argument `name` as increasing times.

    There must be at least `fewest`. The result will store `signal_count` values at each time, so
    that number sets how many times are too many.
    """
    # NumPy would build a huge range in order to count it.
    count = len(value) if isinstance(value, range) else np.size(value)
    most = min(MAX_OUTPUT_TIMES, MAX_OUTPUT_VALUES // max(signal_count, 1))
    if count > most:
        raise ValueError(f"{name} has {count:,} entries; pass at most {most:,}.")
    times = as_array(name, value)
    if times.ndim != 1 or len(times) < fewest or not (times[1:] > times[:-1]).all():
        raise ValueError(
            f"{name} = {show(times)} must be {fewest} or more increasing times, "
            "such as np.linspace(0, 1000, 1001)."
        )
    return times


def read_inputs(inputs: MaybeLabelled, labels: list[str], count: int) -> Array:
    """Return the inputs in rows: one row if they are constant, or one for each of `count` times.

    They may come by name, and one that is left out is then 0. Or they come as python-control takes
    them: as an array with a row for each of the `labels`, or as a list of constants and signals.
    """
    input_count = len(labels)
    if labels_of(inputs) and not isinstance(inputs, Mapping):
        inputs = _pandas_by_name(inputs)
    if isinstance(inputs, Mapping):
        refuse_unknown("input", inputs, labels)
        inputs = [inputs.get(label, 0.0) for label in labels]
    if isinstance(inputs, list | tuple):
        is_the_only_signal = input_count == 1 and len(inputs) == count
        if not is_the_only_signal:
            inputs = _join_items(inputs, input_count, count)

    values = as_array("inputs", inputs)
    if values.shape in ((), (input_count,), (input_count, 1)):
        return np.full((1, input_count), values.ravel())
    if values.shape == (input_count, count) or (input_count == 1 and values.shape == (count,)):
        return values.reshape(-1, count).T
    raise ValueError(
        f"inputs has shape {values.shape}; pass one number, one for each of {show(labels)}, "
        f"or an array of shape {(input_count, count)}."
    )


def _pandas_by_name(table: MaybeLabelled) -> MaybeLabelled:
    """Return a pandas object as a dict by the axis that has names, or unchanged if neither has."""
    for oriented in (table, table.T):
        if isinstance(labels_of(oriented)[0], str):
            return dict(oriented)
    return table


def _join_items(items: Sequence[object], input_count: int, time_count: int) -> Array:
    """Join constants into one vector; or, if some items vary in time, all into a row per input."""
    arrays = [as_array("inputs", item) for item in items]
    has_one_number_per_input = sum(array.size for array in arrays) == input_count
    has_signals = any(_is_signal(array, time_count) for array in arrays)
    if has_one_number_per_input or not has_signals:
        return np.concatenate([np.empty(0), *(array.ravel() for array in arrays)])
    rows = []
    for array in arrays:
        if _is_signal(array, time_count):
            rows.append(array)
        else:
            rows.append(np.repeat(array.reshape(-1, 1), time_count, axis=1))
    return np.vstack(rows)


def _is_signal(array: Array, time_count: int) -> bool:
    return array.ndim > 0 and array.shape[-1] == time_count


def inputs_at(times: Array, knots: Array, inputs: Array) -> Array:
    """Interpolate rows of inputs, given at the times `knots`, to a row for each of `times`."""
    input_count = inputs.shape[1]
    if len(inputs) == 1 or input_count == 0:
        return np.broadcast_to(inputs[0], (len(times), input_count))
    return np.transpose([np.interp(times, knots, signal) for signal in inputs.T])
