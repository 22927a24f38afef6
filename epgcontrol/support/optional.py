"""Libraries that only some calls need."""

from importlib import import_module
from types import ModuleType


def import_extra(name: str) -> ModuleType:
    """Import an optional library, or raise an ImportError that says how to install it."""
    try:
        return import_module(name)
    except ImportError as error:
        raise ImportError(
            f"this needs {name}; run 'pip install {name}', or install epgcontrol's {name} extra."
        ) from error
