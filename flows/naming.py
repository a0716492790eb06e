"""What Prefect's UI calls a run."""

import os
import re

from prefect.runtime import flow_run

from pipeline.storage.credentials import redact


def run_name() -> str:
    """The name of its image or folder."""
    parameters = flow_run.parameters
    path = redact(os.fspath(parameters.get("input") or parameters.get("folder") or ""))
    return os.path.basename(re.sub(r"\?\*+$", "", path).rstrip("/\\")) or path or "unnamed"
