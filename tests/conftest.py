import gc
import os
from collections import Counter

import matplotlib.pyplot as plt
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

# The tests run side by side, and BLAS's threads would only wait for each other's cores.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
threadpool_limits(1)
gc.set_threshold(50_000, 20, 100)  # Full collections would walk every compiled model.
plt.switch_backend("agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    config.addinivalue_line(
        "markers", "slow_after(count): the first cases of this test are quick, and the others slow"
    )


@pytest.hookimpl(tryfirst=True)  # The marks must be there before `-m` selects by them.
def pytest_collection_modifyitems(items):
    """Mark as slow each case of a parametrized test that is past its `slow_after` count."""
    cases_seen = Counter()
    for item in items:
        marker = item.get_closest_marker("slow_after")
        if marker is None:
            continue
        (quick_count,) = marker.args
        cases_seen[item.function] += 1
        if cases_seen[item.function] > quick_count:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def _own_figures():
    with plt.rc_context():
        yield
    plt.close("all")
