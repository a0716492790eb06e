import gc

import pytest
from hypothesis import HealthCheck, settings

from pipeline.storage import retry
from tests.storage.servers import gateway, s3, web  # noqa: F401

# At Python's own threshold, a sixth of the time of importing and compiling goes to looking for cycles.
gc.set_threshold(50_000)

# The same examples on every run, and no deadline, as the first call of a kernel compiles it.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _short_pauses(monkeypatch):
    """A failure that lasts is asked about as often as in a real run, but without the wait."""
    monkeypatch.setattr(retry, "_PAUSES", (0.01,) * len(retry._PAUSES))
