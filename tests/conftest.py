import pytest
from hypothesis import HealthCheck, settings

from tests.support.daemon import Lab

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=200,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def lab(tmp_path):
    """Starts real daemons and raw sockets, and ends them after the test."""
    lab = Lab(tmp_path)
    yield lab
    lab.close()
