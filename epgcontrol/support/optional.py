"""Import an optional dependency, or say how to install it."""

from typing import Any


def import_pandas() -> Any:
    try:
        import pandas
    except ImportError:
        raise ImportError(
            "to_pandas needs pandas; install it with `pip install pandas`, or install epgcontrol "
            'with its extra: `pip install ".[pandas]"` in a clone.'
        ) from None
    return pandas
