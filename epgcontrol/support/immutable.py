"""Guards against changing what is shared or already compiled."""

from typing import Self

from epgcontrol.support.aliases import Array


class SetOnce:
    """A base class whose public attributes can each be set once, and only if they are annotated.

    A later change would have no effect, and is refused.
    """

    def __setattr__(self, name: str, value: object) -> None:
        if not name.startswith("_") and (name in vars(self) or not self._is_annotated(name)):
            raise AttributeError(
                f"{name} cannot be set on a {type(self).__name__}; build a new one, or override a "
                "parameter through params= or loop.params."
            )
        super().__setattr__(name, value)

    def __deepcopy__(self, memo: object) -> Self:
        # It never changes, so it can stand for its own copy.
        return self

    def _is_annotated(self, name: str) -> bool:
        return any(name in getattr(base, "__annotations__", ()) for base in type(self).__mro__)


def read_only(array: Array) -> Array:
    """Lock an array of our own against writing, so that it can be shared safely, and return it."""
    array.flags.writeable = False
    return array
