"""Keep the models that were used last, since building one takes longer than most simulations.

A key is made of a system's contents, and never of its identity, so that a system that was changed
in place is not served a stale model.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable

from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.systems.model import Model

# This bounds the memory that the cache holds on to.
_MAX_MODELS = 64
_models: OrderedDict[Hashable, Model] = OrderedDict()
_lock = threading.RLock()


def cached_model(key: Hashable, build: Callable[[], Model]) -> Model:
    """Return the model with this key, and build it if it is not in the cache."""
    with _lock:
        if key not in _models:
            _models[key] = build()
            if len(_models) > _MAX_MODELS:
                _models.popitem(last=False)
        _models.move_to_end(key)
        return _models[key]


def matrix_key(matrix: Array) -> Hashable:
    """Return a matrix's contents in a form that can be part of a key."""
    return matrix.shape, matrix.dtype.char, matrix.tobytes()
