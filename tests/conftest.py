import os
import tempfile
from pathlib import Path

import hypothesis
import pytest

os.environ["JAX_PLATFORMS"] = "cpu"
if "PVJAX_TEST_CACHE" in os.environ:
    os.environ["PVJAX_CACHE"] = os.environ["PVJAX_TEST_CACHE"]
else:
    _cache = tempfile.TemporaryDirectory(prefix="pvjax-tests-")
    os.environ["PVJAX_CACHE"] = _cache.name

hypothesis.settings.register_profile(
    "quick",
    max_examples=25,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("quick")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data sets, which are not part of the repository."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("PVJAX_REAL_DATA", default))
    if not folder.is_dir():
        pytest.skip("no real data: set PVJAX_REAL_DATA")
    return folder
