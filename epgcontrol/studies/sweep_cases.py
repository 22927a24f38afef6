"""What a sweep varies in each run: a grid, a random sample, or every pairing of the two."""

import math
from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np

from epgcontrol.support.aliases import Array, Distribution, MaybeLabelled, Seed
from epgcontrol.support.matching import labels_of
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_count, as_generator, as_vector

MAX_RUNS = 10_000_000

# The values of one run, by the name of a parameter, of a state, or "initial_state".
Case: TypeAlias = Mapping[str, MaybeLabelled]
# The values that one name takes.
Values: TypeAlias = Array | list[MaybeLabelled]


class Cases:
    """The sequence of a sweep's cases. Each is worked out from its index, instead of being stored.

    The cases fill an array of the `shape`, which has an axis for each name of the grid and a last
    one for the draws of the sample. The last axis changes fastest.
    """

    def __init__(
        self,
        grid: Mapping[str, MaybeLabelled] | None,
        sample: Mapping[str, Distribution] | None,
        runs: int | None,
        seed: Seed,
    ) -> None:
        values_by_name = _as_dict("grid", grid)
        sources = _as_dict("sample", sample)
        self.grid = {name: _grid_values(name, values) for name, values in values_by_name.items()}
        if runs is None:
            runs = _size_of_ready_draws(sources)
        if (sample is None) != (runs is None):
            raise ValueError(f"runs = {show(runs)} is the size of sample; pass both or neither.")
        draws = 1 if runs is None else as_count("runs", runs, 1, MAX_RUNS)
        rng = as_generator(seed)
        self.sample = {name: _draw(name, source, draws, rng) for name, source in sources.items()}

        if not self.names or len(set(self.names)) < len(self.names):
            raise ValueError(
                f"grid and sample vary {show(self.names)}; name at least one thing, each once."
            )
        self.shape = (*[len(values) for values in self.grid.values()], draws)
        count = math.prod(self.shape)
        if count > MAX_RUNS:
            raise ValueError(f"grid makes {count:,} runs; the limit is {MAX_RUNS:,}.")

    @property
    def names(self) -> list[str]:
        """The names of what is varied."""
        return [*self.grid, *self.sample]

    def __len__(self) -> int:
        return math.prod(self.shape)

    def __getitem__(self, index: int) -> Case:
        grid_index, draw = divmod(index, self.shape[-1])
        case = dict.fromkeys(self.grid)  # The names keep their order, though filled in backward.
        for name, values in reversed(self.grid.items()):
            grid_index, position = divmod(grid_index, len(values))
            case[name] = values[position]
        for name, values in self.sample.items():
            case[name] = values[draw]
        return case

    def values_of(self, name: str) -> Values:
        """Return the values along the axis of `name`."""
        return self.grid[name] if name in self.grid else self.sample[name]

    def column(self, name: str, reorder: Callable[[str, MaybeLabelled], MaybeLabelled]) -> Array:
        """Return the value of `name` in every run. `reorder` is applied to labelled values."""
        values = self.values_of(name)
        if isinstance(values, list):
            values = [reorder(name, value) if labels_of(value) else value for value in values]
        try:
            array = np.array(values, dtype=float)
        except (TypeError, ValueError):
            array = np.fromiter(values, dtype=object, count=len(values))

        axis = list(self.grid).index(name) if name in self.grid else len(self.grid)
        runs_per_value = math.prod(self.shape[axis + 1 :])
        passes = math.prod(self.shape[:axis])
        one_pass = np.repeat(array, runs_per_value, axis=0)
        return np.concatenate([one_pass] * passes)


def _as_dict(name: str, mapping: Mapping[str, MaybeLabelled] | None) -> dict[str, MaybeLabelled]:
    """Return the argument `name` as a dict. It may be anything with items, such as a DataFrame."""
    if mapping is None:
        return {}
    if not hasattr(mapping, "items"):
        raise TypeError(f"{name} = {show(mapping)} is not a mapping; pass {{name: values}}.")
    return dict(mapping.items())


def _grid_values(name: str, values: MaybeLabelled) -> Values:
    """Return a copy of one entry of the grid, which can be indexed by position."""
    if isinstance(values, str | Mapping) or not hasattr(values, "__len__") or len(values) == 0:
        raise ValueError(f"grid[{name!r}] = {show(values)} is not a list of values; pass one.")
    if labels_of(values) and values.ndim == 2:  # Each row of a DataFrame keeps its labels.
        return [row for _, row in values.iterrows()]
    return np.array(values) if hasattr(values, "__array__") else list(values)


def _is_ready_draws(source: Distribution) -> bool:
    """Return whether a source is an array with a value for each run. Two numbers are a range."""
    return hasattr(source, "__array__") and np.ndim(source) > 0 and np.shape(source) != (2,)


def _size_of_ready_draws(sources: Mapping[str, Distribution]) -> int | None:
    """Return the length of the sample's arrays, if it has some and they agree."""
    sizes = {len(source) for source in sources.values() if _is_ready_draws(source)}
    return sizes.pop() if len(sizes) == 1 else None


def _draw(name: str, source: Distribution, count: int, rng: np.random.Generator) -> Array:
    """Return `count` values from an array, a SciPy distribution, or a range (low, high)."""
    if _is_ready_draws(source):
        if len(source) != count:
            raise ValueError(
                f"sample[{name!r}] has {len(source)} values; pass one for each of {count} runs."
            )
        return np.array(source)
    if hasattr(source, "icdf") and not isinstance(source, type):  # Such as scipy.stats.Normal().
        return source.sample(count, rng=rng)
    if hasattr(source, "rvs"):  # Such as scipy.stats.norm().
        return _draw_from_frozen(source, count, rng)
    low, high = as_vector(f"sample[{name!r}]", source, 2)
    if low > high:
        raise ValueError(
            f"sample[{name!r}] = {show(source)} is empty; pass (low, high), low first."
        )
    return rng.uniform(low, high, count)


def _draw_from_frozen(distribution: Distribution, count: int, rng: np.random.Generator) -> Array:
    """Return `count` numbers, or as many rows, from a frozen SciPy distribution."""
    size: int | tuple[int, ...] = count
    if hasattr(distribution, "support"):
        # With vectors for its parameters, a distribution of one variable draws a vector each time.
        lower_ends, _ = distribution.support()
        if np.ndim(lower_ends) > 0:
            size = (count, *np.shape(lower_ends))
    rows = np.reshape(distribution.rvs(size=size, random_state=rng), (count, -1))
    return rows[:, 0] if rows.shape[1] == 1 else rows
