"""A Prefect server for this machine alone. It and the runs end with the command that started them."""

import os
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import httpx
from prefect.settings import get_current_settings

from pipeline.errors import InputError
from pipeline.lifeline import child_command, end_with

_HOST = "127.0.0.1"
_START_SECONDS = 300
_SERVICE = "_TILEDENOISE_SERVICE_PID"


def become_service() -> None:
    os.environ[_SERVICE] = str(os.getpid())


def end_with_service() -> None:
    if pid := os.environ.get(_SERVICE):
        end_with(int(pid))


@contextmanager
def local_server(port: int) -> Iterator[str]:
    """Run a server while this is open, and yield the URL of its API."""
    with socket.socket() as probe:
        # Otherwise the health check below would be answered by whatever holds the port.
        if probe.connect_ex((_HOST, port)) == 0:
            raise InputError(
                f"Port {port} is in use. Give another with --port, or if a Prefect server is there, "
                f"set PREFECT_API_URL=http://{_HOST}:{port}/api."
            )
    url = f"http://{_HOST}:{port}/api"
    environment = {
        "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
        # By default Prefect unpacks its pages into its own package, which may be read-only.
        "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(get_current_settings().home / "ui"),
        **os.environ,
        "PREFECT_API_URL": url,
    }
    program = "import runpy; runpy.run_module('prefect', run_name='__main__')"
    command = [*child_command(program), "server", "start", "--host", _HOST, "--port", str(port)]
    # In a session of its own it is spared Ctrl-C, so the runs can still tell it that they are ending.
    server = subprocess.Popen(
        command, env=environment, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, start_new_session=True
    )
    try:
        _await_health(server, url)
        yield url
    finally:
        server.terminate()
        with suppress(subprocess.TimeoutExpired):
            server.wait(10)
        server.kill()
        server.wait()


def _await_health(server: "subprocess.Popen[bytes]", url: str) -> None:
    deadline = time.monotonic() + _START_SECONDS
    while server.poll() is None and time.monotonic() < deadline:
        with suppress(httpx.TransportError):
            if httpx.get(f"{url}/health", trust_env=False).is_success:
                return
        time.sleep(0.5)
    raise OSError("Prefect's server did not start. Run `prefect server start` to see why.")
