import gc
import os
import sys
from pathlib import Path

import hypothesis
import jax
import matplotlib
import pytest

import jaxest  # noqa: F401  (sets the precision before any test computes)

# Test processes share compiled programs with each other, but not with the user's own work.
os.environ.setdefault("JAXEST_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache" / "jax"))
matplotlib.use("Agg")
# Tracing makes so many objects that collecting them would dominate.
gc.set_threshold(200_000, 30, 30)
# Single operations recur in every file, and are read several times sooner than they are compiled.
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.config.update("jax_numpy_rank_promotion", "raise")
hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[hypothesis.HealthCheck.too_slow],
)
hypothesis.settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # The modules last, so no collection need search them.


def pytest_collection_modifyitems(items):
    if os.environ.get("JAXEST_SLOW"):
        return
    lines = Path(__file__).with_name("slow.txt").read_text().splitlines()
    slow = [line for line in lines if line and not line.startswith("#")]
    for item in items:
        if any(name in item.nodeid for name in slow):
            item.add_marker(pytest.mark.skip(reason="slow: set JAXEST_SLOW=1 to run it"))


@pytest.fixture(scope="session")
def reference_data():
    """The folder of public data sets, which the repository does not hold."""
    folder = os.environ.get("JAXEST_REFERENCE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set JAXEST_REFERENCE_DATA to the folder of public reference data")
    return Path(folder)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="module", autouse=True)
def forget_compiled_programs():
    """A process that kept those of every file would grow to many gigabytes, and slow down."""
    yield
    jax.clear_caches()
    gc.collect()


@pytest.fixture(scope="module")
def quick_compilation():
    """For tests that compile many small programs and run each briefly, optimising does not pay."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
