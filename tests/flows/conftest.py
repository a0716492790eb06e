"""Prefect reads its settings as it is imported, and by default it reports its use and writes in the home."""

import atexit
import os
import shutil
import tempfile

_HOME = tempfile.mkdtemp(prefix="prefect-")
atexit.register(shutil.rmtree, _HOME, ignore_errors=True)

for name in [name for name in os.environ if name.startswith("PREFECT_")]:
    del os.environ[name]
os.environ.update(
    DO_NOT_TRACK="1",
    PREFECT_HOME=_HOME,
    PREFECT_SERVER_ANALYTICS_ENABLED="false",
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY="false",
    PREFECT_SERVER_EPHEMERAL_ENABLED="false",
    PREFECT_SERVER_UI_ENABLED="false",
    # Schedules fire, and runs are picked up, within a second or two.
    PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS="2",
    PREFECT_WORKER_QUERY_SECONDS="1",
    PREFECT_RUNNER_POLL_FREQUENCY="1",
)
