"""The runs of a sweep: a grid, a random sample, or every pairing of the two."""

import math
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from epgcontrol.support.aliases import Array, Distribution, Numbers, Params, Seed
from epgcontrol.support.matching import labels_of
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_count, as_generator, as_vector

MAX_RUNS = 10_000_000


class Cases:
    """The values of each run, found from its index instead of being stored."""

    def __init__(
        self, grid: Params | None, sample: Params | None, runs: int | None, seed: Seed
    ) -> None:
        for name, given in (("grid", grid), ("sample", sample)):
            if given is not None and not hasattr(given, "items"):
                raise TypeError(f"{name} = {show(given)} is not a mapping; pass {{name: values}}.")
        self.grid = {name: _listed(name, values) for name, values in _items(grid)}
        self.sample: dict[str, Numbers] = {}
        sizes = {len(source) for _, source in _items(sample) if _is_drawn(source)}
        runs = sizes.pop() if runs is None and len(sizes) == 1 else runs
        if (sample is None) != (runs is None):
            raise ValueError(f"runs = {show(runs)} is the size of sample; pass both or neither.")
        draws = 1 if runs is None else as_count("runs", runs, 1, MAX_RUNS)
        generator = as_generator(seed)
        for name, source in _items(sample):
            self.sample[name] = _drawn(name, source, draws, generator)
        if not self.names or len(set(self.names)) < len(self.names):
            raise ValueError(
                f"grid and sample vary {show(self.names)}; name at least one thing, each once."
            )
        self.shape = (*map(len, self.grid.values()), draws)
        if math.prod(self.shape) > MAX_RUNS:
            raise ValueError(
                f"grid makes {math.prod(self.shape):,} runs; the limit is {MAX_RUNS:,}."
            )

    @property
    def names(self) -> list[str]:
        return [*self.grid, *self.sample]

    def __len__(self) -> int:
        return math.prod(self.shape)

    def __getitem__(self, index: int) -> dict[str, Numbers]:
        index, draw = divmod(index, self.shape[-1])
        on_grid: dict[str, Numbers] = {}
        for name, values in reversed(self.grid.items()):
            index, place = divmod(index, len(values))
            on_grid = {name: values[place], **on_grid}
        return on_grid | {name: values[draw] for name, values in self.sample.items()}

    def column(self, name: str, as_used: Callable[[str, Numbers], Numbers]) -> Array:
        """The value of `name` in every run; a labelled one is put in order by `as_used`."""
        axis = list(self.grid).index(name) if name in self.grid else len(self.grid)
        values = self.grid[name] if name in self.grid else self.sample[name]
        if isinstance(values, list):
            values = [as_used(name, value) if labels_of(value) else value for value in values]
        try:
            array = np.array(values, dtype=float)
        except (TypeError, ValueError):
            array = np.fromiter(values, dtype=object, count=len(values))
        repeated = np.repeat(array, math.prod(self.shape[axis + 1 :]), axis=0)
        return np.concatenate([repeated] * math.prod(self.shape[:axis]))


def _items(mapping: Params | None) -> Iterable[tuple[str, Numbers]]:
    return () if mapping is None else mapping.items()


def _listed(name: str, values: Numbers) -> Numbers:
    if isinstance(values, str | Mapping) or not hasattr(values, "__len__") or not len(values):
        raise ValueError(f"grid[{name!r}] = {show(values)} is not a list of values; pass one.")
    if labels_of(values) and values.ndim == 2:  # Each row keeps its labels.
        return [row for _, row in values.iterrows()]
    return np.array(values) if hasattr(values, "__array__") else list(values)


def _is_drawn(source: Distribution) -> bool:
    """Two numbers are a range."""
    return hasattr(source, "__array__") and np.ndim(source) > 0 and np.shape(source) != (2,)


def _drawn(name: str, source: Distribution, count: int, generator: np.random.Generator) -> Array:
    if _is_drawn(source):
        if len(source) != count:
            raise ValueError(
                f"sample[{name!r}] has {len(source)} values; pass one for each of {count} runs."
            )
        return np.array(source)
    if hasattr(source, "icdf") and not isinstance(source, type):
        return source.sample(count, rng=generator)
    if hasattr(source, "rvs"):
        # With vectors for its parameters, a distribution of one variable draws a vector each time.
        each = np.shape(source.support()[0]) if hasattr(source, "support") else ()
        drawn = source.rvs(size=(count, *each) if each else count, random_state=generator)
        drawn = np.reshape(drawn, (count, -1))
        return drawn[:, 0] if drawn.shape[1] == 1 else drawn
    low, high = as_vector(f"sample[{name!r}]", source, 2)
    if low > high:
        raise ValueError(
            f"sample[{name!r}] = {show(source)} is empty; pass (low, high), low first."
        )
    return generator.uniform(low, high, count)
