"""`python -m flows FOLDER`: denoise a folder on a schedule, on one machine."""

import argparse
import os
import re
import signal
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from datetime import timedelta
from typing import Any, cast

from prefect import get_client, serve
from prefect.deployments import run_deployment
from prefect.deployments.runner import RunnerDeployment
from prefect.settings import PREFECT_API_URL, get_current_settings, temporary_settings
from prefect.types.entrypoint import EntrypointType

from flows.folder import absolute, denoise_folder
from flows.overlap import mark_crashed
from flows.server import become_service, local_server
from pipeline.batch.scan import scan_folder
from pipeline.batch.settings import make_batch_job
from pipeline.errors import InputError
from pipeline.formats import WRITTEN_SUFFIXES
from pipeline.storage import parse
from pipeline.storage.credentials import redact

_ASKING_SECONDS = 5


def main() -> int:
    parser = _parser()
    options = vars(parser.parse_args())
    every, port = options.pop("every"), options.pop("port")
    if every < 1 or not 0 < port < 2**16 or (options["settle_seconds"] or 0) < 0:
        parser.error("--every must be 1 or more, --settle-seconds 0 or more, and --port from 1 to 65535")
    # The server must be stopped on the way out, also when a service manager ends this.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        _serve(_checked(options), every, port)
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except OSError as error:
        print(f"Failed: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    """The flow's parameters. A mistake in them is told now, and not by every run to come."""
    parameters = {name: value for name, value in options.items() if value is not None}
    parameters |= {
        name: absolute(parameters[name]) for name in parameters.keys() & {"folder", "output", "config"}
    }
    make_batch_job(config=parameters.get("config"))
    scan_folder(parse(parameters["folder"]))
    return parameters


def _serve(parameters: dict[str, Any], every: int, port: int) -> None:
    become_service()
    given = get_current_settings().api.url
    if given and not _answers():
        raise InputError(f"No Prefect server answers at {redact(given)}. Start it, or unset PREFECT_API_URL.")
    # Prefect works in a temporary folder of a fixed name, which the first user to make it keeps.
    with tempfile.TemporaryDirectory(prefix="tiledenoise-") as tempfile.tempdir:
        while True:
            with nullcontext() if given else _own_server(port):
                while not _answers():
                    time.sleep(_ASKING_SECONDS)
                try:
                    return _deploy_and_serve(parameters, every)
                except Exception:
                    # Prefect gives up on a server that stays away for some minutes.
                    if _answers():
                        raise
            print("Prefect's server was lost. The work resumes once it is back.", file=sys.stderr)


@contextmanager
def _own_server(port: int) -> Iterator[None]:
    print(f"Starting Prefect at http://127.0.0.1:{port}", file=sys.stderr)
    with local_server(port) as url, temporary_settings({PREFECT_API_URL: url}):
        os.environ["PREFECT_API_URL"] = url
        yield


def _answers() -> bool:
    with suppress(RuntimeError), get_client(sync_client=True) as client:
        return client.api_healthcheck() is None
    return False


def _deploy_and_serve(parameters: dict[str, Any], every: int) -> None:
    deployment = RunnerDeployment.from_flow(
        denoise_folder,
        name=re.sub(r"\W+", "-", redact(parameters["folder"])).strip("-") or "root",
        interval=timedelta(seconds=every),
        parameters=parameters,
        paused=False,  # It was paused when this command last stopped.
        entrypoint_type=EntrypointType.MODULE_PATH,
    )
    identity = cast(Any, deployment.apply())
    mark_crashed(deployment_id={"any_": [identity]})
    # The schedule's first run is a whole interval away.
    run_deployment(identity, timeout=0)
    # One run uses every core.
    serve(deployment, limit=1)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m flows",
        description="Denoise what is new or changed under a folder, now and then on a schedule. "
        "Unless PREFECT_API_URL names a Prefect server, one is started for this machine.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("folder", help="a path, or a prefix such as s3://bucket/incoming")
    add("-o", "--output", metavar="FOLDER", help="for the outputs (default: beside the inputs)")
    add("--every", type=int, default=600, metavar="SECONDS", help="the time between runs (default: 600)")
    add("--config", metavar="JOB.toml", help="the settings; it is read anew by each run")
    add("--suffix", choices=WRITTEN_SUFFIXES, help="the outputs' format")
    add("--pattern", metavar="GLOB", help="take only images whose path matches, such as '*.svs'")
    add("--settle-seconds", type=float, metavar="N", help="how long an image must be unchanged (default: 30)")
    add("--port", type=int, default=4200, help="for the server that is started (default: 4200)")
    return parser


if __name__ == "__main__":
    sys.exit(main())
