"""Which release this is, and which reports it can read."""

from collections.abc import Mapping
from typing import Any

RELEASE = "0.1.0"
REPORT_VERSION = 1


def is_from_newer_release(report: Mapping[str, Any]) -> bool:
    version = report.get("format_version")
    return isinstance(version, int) and version > REPORT_VERSION
