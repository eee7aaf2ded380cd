import os
from pathlib import Path

import hypothesis
import jax
import matplotlib
import pytest

import jaxest  # noqa: F401  (sets the precision before any test computes)

matplotlib.use("Agg")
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


@pytest.fixture(scope="session")
def reference_data():
    """The folder of public data sets, which the repository does not hold."""
    folder = os.environ.get("JAXEST_REFERENCE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set JAXEST_REFERENCE_DATA to the folder of public reference data")
    return Path(folder)
