"""Libraries that only some calls need."""

from importlib import import_module
from types import ModuleType


def import_extra(name: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError as error:
        raise ImportError(
            f"this needs {name}; run 'pip install {name}', or install epgcontrol's {name} extra."
        ) from error
