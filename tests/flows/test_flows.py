"""Everything that needs Prefect's server. It is slow to start, so these tests share one."""

import base64
import contextvars
import inspect
import io
import json
import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import fsspec
import httpx
import numpy as np
import PIL.Image
import prefect.runtime
import psutil
import pytest
import tifffile
import zarr
from distributed import Client
from prefect import get_client
from prefect.events.worker import EventsWorker
from prefect.flow_engine import run_flow
from prefect.logging.handlers import APILogWorker
from prefect.settings import PREFECT_API_URL, temporary_settings
from prefect.states import Pending

import flows
import pipeline
import pipeline.run
from benchmarks import local_cluster
from flows.server import local_server
from pipeline.formats import WRITTEN_SUFFIXES
from pipeline.job.settings import Job, make_job
from tests.batch.images import QUICK, write_image
from tests.pipeline.shards import fail_after

ROOT = Path(__file__).parents[2]
PATIENCE_SECONDS = 300


def free_port():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        return reserved.getsockname()[1]


@pytest.fixture(scope="module")
def server():
    """Closing this stops it."""
    with ExitStack() as stack:
        yield stack


class Patient(httpx.HTTPTransport):
    """The server answers 503 while its database is locked. Prefect's own client asks again too."""

    def handle_request(self, request):
        for _ in range(5):
            if (response := super().handle_request(request)).status_code != 503:
                break
            response.read()
        return response


@pytest.fixture(scope="module")
def api(server):
    url = server.enter_context(local_server(free_port()))
    with temporary_settings({PREFECT_API_URL: url}):
        with httpx.Client(base_url=url, transport=Patient(), trust_env=False, timeout=60) as client:
            yield client
        # What is still queued would be sent to a server that has gone.
        APILogWorker.drain_all()
        EventsWorker.drain_all()


def pixels(path):
    return zarr.open_array(path, mode="r")[:]


def wait_for(find, process=None):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (found := find()):
        assert time.monotonic() < deadline, "it never came"
        assert not process or process.poll() is None, "the process ended first"
        time.sleep(0.1)
    return found


def artifacts(api, state):
    where = {"artifacts": {"flow_run_id": {"any_": [str(state.state_details.flow_run_id)]}}}
    return {artifact["key"]: artifact["data"] for artifact in api.post("artifacts/filter", json=where).json()}


def flow_run(api, state):
    return api.get(f"flow_runs/{state.state_details.flow_run_id}").json()


def task_runs(api, state, count):
    """They reach the server a little later, as events."""
    where = {
        "flow_runs": {"id": {"any_": [str(state.state_details.flow_run_id)]}},
        "task_runs": {"state": {"type": {"any_": ["COMPLETED", "FAILED"]}}},
    }
    runs = wait_for(lambda: len(runs := api.post("task_runs/filter", json=where).json()) >= count and runs)
    return {run["name"].rpartition("-")[0]: run["run_count"] for run in runs}


def runs_of(api, deployment, states=("COMPLETED", "FAILED", "CRASHED"), tags=()):
    where = {
        "deployments": {"name": {"like_": deployment}},
        "flow_runs": {"state": {"type": {"any_": states}}},
    }
    runs = api.post("flow_runs/filter", json=where).json()
    return [run for run in runs if set(tags) <= set(run["tags"])]


def command(api, *arguments):
    environment = os.environ | {"PREFECT_API_URL": str(api.base_url).rstrip("/"), "PYTHONPATH": str(ROOT)}
    return {
        "args": [sys.executable, "-m", *map(str, arguments)],
        "env": environment,
        "stdin": subprocess.DEVNULL,
    }


@contextmanager
def running(api, *arguments, cwd):
    options = command(api, *arguments)
    options["env"]["TMPDIR"] = str(cwd)
    process = subprocess.Popen(**options, cwd=cwd, start_new_session=True)
    try:
        yield process
    finally:
        # A worker can ignore SIGTERM, and its runs are in its process group.
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@pytest.mark.parametrize("flow", [flows.denoise_image, flows.denoise_folder], ids=["image", "folder"])
def test_every_setting_is_a_typed_parameter(flow):
    assert {*Job.model_fields, "config"} <= inspect.signature(flow.fn).parameters.keys()
    assert flow.parameters.properties["preset"]["anyOf"][0]["enum"] == ["fast", "default", "best"]


def test_the_folder_flow_offers_every_format():
    assert flows.denoise_folder.parameters.properties["suffix"]["anyOf"][0]["enum"] == list(WRITTEN_SUFFIXES)


def test_an_image_is_denoised_in_steps_with_progress_a_report_and_a_preview(api, tmp_path):
    expected = write_image(tmp_path / "a_*b*|c.tif")
    state = flows.denoise_image(tmp_path / "a_*b*|c.tif", tmp_path / "out.zarr", **QUICK, return_state=True)
    np.testing.assert_array_equal(pixels(state.result()["output"]), expected)
    steps = ["open", "prepare", "find-noise", "denoise", "finish", "report"]
    assert task_runs(api, state, len(steps)) == dict.fromkeys(steps, 1)
    shown = artifacts(api, state)
    assert shown[None] == 100
    assert r"a\_\*b\*\|c.tif |" in shown["denoise-report"]
    assert json.loads(shown["denoise-report"].split("```")[1].removeprefix("json")) == state.result()
    preview = PIL.Image.open(
        io.BytesIO(base64.b64decode(shown["denoise-preview"].removeprefix("data:image/png;base64,")))
    )
    assert preview.width >= 4 * 56
    assert flow_run(api, state)["name"] == "a_*b*|c.tif"


def test_an_image_that_is_up_to_date_is_redone_only_with_overwrite(api, tmp_path):
    write_image(image := tmp_path / "a.tif")
    first = pipeline.denoise_file(image, **QUICK)
    assert flows.denoise_image(image, **QUICK)["tiles_reused"] == first["tiles_total"]
    assert flows.denoise_image(image, **QUICK, overwrite=True)["tiles_reused"] == 0
    with pytest.raises(pipeline.InputError, match="exists"):
        flows.denoise_image(image, **QUICK, strength=2)


def test_a_retry_resumes(api, tmp_path, monkeypatch):
    expected = write_image(tmp_path / "a.tif", shape=(600, 4200))
    denoise_regions, failures = pipeline.run.denoise_regions, [OSError("The disk is full")]

    def failing_once(*arguments, **keywords):
        with closing(denoise_regions(*arguments, **keywords)) as regions:
            for box in regions:
                yield box
                if failures:
                    raise failures.pop()

    monkeypatch.setattr(pipeline.run, "denoise_regions", failing_once)
    state = flows.denoise_image(tmp_path / "a.tif", **QUICK, workers=1, return_state=True)
    assert task_runs(api, state, 6)["denoise"] == 2
    assert state.result()["tiles_reused"] > 0
    np.testing.assert_array_equal(pixels(tmp_path / "a.denoised.zarr"), expected)


def test_a_run_that_no_worker_watches_still_heeds_a_cancel(api, tmp_path, monkeypatch):
    def cancelled_at_once(*arguments):
        api.post(f"flow_runs/{prefect.runtime.flow_run.id}/set_state", json={"state": {"type": "CANCELLING"}})
        with closing(denoise_regions(*arguments)) as regions:
            box = next(regions)
            for _ in range(PATIENCE_SECONDS * 10):
                time.sleep(0.1)
                yield box

    denoise_regions = pipeline.run.denoise_regions
    monkeypatch.setattr(pipeline.run, "denoise_regions", cancelled_at_once)
    monkeypatch.setattr("flows.progress._UPDATE_SECONDS", 0.1)
    write_image(tmp_path / "a.tif")
    state = flows.denoise_image(tmp_path / "a.tif", **QUICK, return_state=True)
    assert flow_run(api, state)["state_type"] == "CANCELLED"
    assert sorted(os.listdir(tmp_path)) == ["a.denoised.zarr.partial", "a.tif"]


def test_bad_input_is_not_retried(api, tmp_path):
    (tmp_path / "a.tif").write_text("no image")
    state = flows.denoise_image(tmp_path / "a.tif", return_state=True)
    assert state.is_failed()
    assert "no format that tiledenoise reads" in state.message
    assert task_runs(api, state, 1) == {"open": 1}


def test_a_password_in_a_url_reaches_no_log_or_report(api, tmp_path, caplog):
    write_image(tmp_path / "a.tif")
    url = f"memory://lab:open-sesame@{tmp_path.name}/a.tif"
    fsspec.filesystem("memory").pipe_file(url, (tmp_path / "a.tif").read_bytes())
    done = flows.denoise_image(url, tmp_path / "a.zarr", **QUICK, return_state=True)
    failed = flows.denoise_image(url + "f", tmp_path / "b.zarr", **QUICK, return_state=True)
    for text in (caplog.text, failed.message, artifacts(api, done)["denoise-report"]):
        assert "memory://" in text
        assert "sesame" not in text


def test_a_folder_run_does_what_is_new_or_changed_and_names_what_fails(api, tmp_path):
    def run(**options):
        return flows.denoise_folder(
            tmp_path, tmp_path / "out", suffix=".tif", settle_seconds=0, **QUICK, **options
        )

    expected = {
        name: write_image(tmp_path / f"{name}.tif", seed) for seed, name in enumerate(["b", "x/c%20\udce9"])
    }
    (tmp_path / "a.tif").write_bytes((tmp_path / "b.tif").read_bytes()[:1000])
    state = run(return_state=True)
    assert state.is_failed()
    assert "1 failed.\na.tif: " in state.message
    assert "| a.tif | failed: " in artifacts(api, state)["denoise-summary"]

    (tmp_path / "b.tfw").write_text("1 0 0 -1 0 0")  # A sidecar is read, so it is not named as ignored.
    (tmp_path / "a.tif").rename(tmp_path / "a.bad")
    expected["b"] = write_image(tmp_path / "b.tif", seed=7)
    state = run(return_state=True)
    (earlier,) = tmp_path.glob("out/b.earlier-*.denoised.tif")
    assert earlier.name in artifacts(api, state)["denoise-summary"]
    assert flow_run(api, state)["name"] == tmp_path.name
    assert state.result() == {
        "denoised": ["b.tif"],
        "up_to_date": ["x/c%20\udce9.tif"],
        "copying": [],
        "claimed": [],
        "ignored": ["a.bad"],
    }
    for name, clean in expected.items():
        np.testing.assert_array_equal(tifffile.imread(tmp_path / f"out/{name}.denoised.tif"), clean)


def test_a_prefix_is_watched_like_a_folder(api, s3, tmp_path):
    def run():
        outcomes = flows.denoise_folder("s3://lab/in/", settle_seconds=0.5, **QUICK)
        return {outcome: names for outcome, names in outcomes.items() if names}

    s3.mkdir("lab")
    assert run() == {}
    s3.call_s3("put_object", Bucket="lab", Key="in/x/")  # A console's "Create folder" makes this marker.
    expected = write_image(tmp_path / "a.tif")
    s3.put_file(str(tmp_path / "a.tif"), "lab/in/x/a.tif")
    assert run() == {"denoised": ["x/a.tif"]}
    assert run() == {"up_to_date": ["x/a.tif"]}
    s3.get("lab/in/x/a.denoised.zarr", str(tmp_path / "got"), recursive=True)
    np.testing.assert_array_equal(pixels(tmp_path / "got"), expected)
    with pytest.raises(pipeline.InputError, match="not a folder"):
        flows.denoise_folder("s3://no-such-bucket/in")


def test_small_images_share_a_bar_and_a_few_previews_and_a_look_leaves_only_its_summary(
    api, tmp_path, monkeypatch
):
    def run(**options):
        state = flows.denoise_folder(tmp_path, settle_seconds=0, **QUICK, **options, return_state=True)
        where = {"flow_runs": {"id": {"any_": [str(state.state_details.flow_run_id)]}}}
        return sorted(
            each["key"] or each["type"] for each in api.post("artifacts/filter", json=where).json()
        ), state

    monkeypatch.setattr("flows.artifacts._MOST_PREVIEWS", 2)
    monkeypatch.setattr("flows.folder._REPORT_SECONDS", PATIENCE_SECONDS)
    for seed in range(6):
        write_image(tmp_path / f"{seed}.tif", seed)
    before = api.post("flow_runs/count").json()
    assert run()[0] == [*["denoise-preview"] * 2, *["denoise-report"] * 3, "denoise-summary", "progress"]
    assert api.post("artifacts/count", json={"artifacts": {"type": {"any_": ["image"]}}}).json() == 2
    assert run()[0] == ["denoise-summary"]
    assert api.post("flow_runs/count").json() == before + 2
    summary = artifacts(api, run(strength=2, pattern="0.tif")[1])["denoise-summary"]
    assert "strength was 1.0 and is 2.0. Finished images to redo for that: 1 " in summary


def test_a_scheduled_run_is_skipped_while_the_last_lives_and_marks_it_crashed_once_it_does_not(
    api, tmp_path, monkeypatch
):
    def run():
        with get_client(sync_client=True) as client:
            created = client.create_flow_run_from_deployment(deployment, state=Pending())
        return run_flow(flows.denoise_folder, created, parameters=parameters, return_type="state")

    def overlapped(*arguments):
        monkeypatch.undo()
        with ThreadPoolExecutor() as pool:
            states.append(pool.submit(copied.run, run).result())
        return scan_folder(*arguments)

    parameters = {"folder": str(tmp_path), "settle_seconds": 0}
    deployment, states = flows.denoise_folder.to_deployment("overlap", parameters=parameters).apply(), []
    scan_folder, copied = flows.folder.scan_folder, contextvars.copy_context()
    monkeypatch.setattr(flows.folder, "scan_folder", overlapped)
    first = run()
    assert (first.name, states[0].name) == ("Completed", "Skipped")
    # So a reboot leaves a run.
    running = {"state": {"type": "RUNNING"}, "force": True}
    api.post(f"flow_runs/{first.state_details.flow_run_id}/set_state", json=running).raise_for_status()
    assert run().is_completed()
    assert flow_run(api, first)["state_type"] == "CRASHED"


def test_an_image_that_a_live_run_has_claimed_is_left_to_it(api, tmp_path):
    write_image(tmp_path / "a.tif")
    with pipeline.run.prepare_run(str(tmp_path / "a.tif"), make_job(**QUICK)).workspace.claim():
        assert flows.denoise_folder(tmp_path, settle_seconds=0, **QUICK)["claimed"] == ["a.tif"]
    assert not (tmp_path / "a.denoised.zarr").exists()


def test_an_image_that_another_run_finishes_at_the_last_moment_is_not_redone(api, tmp_path, monkeypatch):
    write_image(tmp_path / "a.tif")

    def overtaken(path, job):
        run = pipeline.run.prepare_run(path, job)
        pipeline.denoise_file(path, **QUICK)
        return run

    monkeypatch.setattr("pipeline.batch.turn.prepare_run", overtaken)
    assert flows.denoise_folder(tmp_path, settle_seconds=0, **QUICK)["up_to_date"] == ["a.tif"]


def test_overlapping_runs_denoise_each_image_once(api, tmp_path):
    expected = {f"{seed}.tif": write_image(tmp_path / f"{seed}.tif", seed) for seed in range(2)}
    with ThreadPoolExecutor() as pool:
        runs = [
            pool.submit(
                contextvars.copy_context().run, flows.denoise_folder, tmp_path, settle_seconds=0, **QUICK
            )
            for _ in range(2)
        ]
    assert sorted(name for run in runs for name in run.result()["denoised"]) == list(expected)
    for name, clean in expected.items():
        np.testing.assert_array_equal(pixels(tmp_path / name.replace(".tif", ".denoised.zarr")), clean)


def test_no_flow_acts_on_an_empty_job_file(api, tmp_path, monkeypatch):
    monkeypatch.setattr("pipeline.batch.settings._SAVING_SECONDS", 0)
    write_image(image := tmp_path / "a.tif")
    (config := tmp_path / "job.toml").touch()
    for flow, subject in ((flows.denoise_folder, tmp_path), (flows.denoise_image, image)):
        with pytest.raises(pipeline.InputError, match="is empty"):
            flow(subject, config=config)
    assert sorted(os.listdir(tmp_path)) == ["a.tif", "job.toml"]


def test_a_worker_runs_the_schedule_of_prefect_yaml(api, tmp_path):
    expected = write_image(tmp_path / "in/a.tif")
    parameters = {
        "folder": str(tmp_path / "in"),
        "output": str(tmp_path / "out"),
        "settle_seconds": 0,
        **QUICK,
    }
    worker = "prefect worker start --pool tiledenoise --type process --install-policy never --limit 1"
    with running(api, *worker.split(), cwd=tmp_path) as process:
        wait_for(lambda: api.get("work_pools/tiledenoise").is_success, process)
        deploy = ["prefect", "deploy", "--prefect-file", ROOT / "prefect.yaml", "--name", "watch"]
        options = ["--interval", 4, "--params", json.dumps(parameters)]
        subprocess.run(**command(api, *deploy, *options), cwd=tmp_path, check=True)
        run, *_ = wait_for(lambda: runs_of(api, "watch", tags=["auto-scheduled"]), process)
    # With a limit comes a lease, which neither a restart of the server nor a reboot leaves sound.
    assert api.get(f"deployments/{run['deployment_id']}").json()["global_concurrency_limit"] is None
    api.delete(f"deployments/{run['deployment_id']}").raise_for_status()
    assert run["state_type"] == "COMPLETED", run["state"]["message"]
    np.testing.assert_array_equal(pixels(tmp_path / "out/a.denoised.zarr"), expected)


def have_ended(processes):
    def is_alive(process):
        with suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE

    return not any(map(is_alive, processes))


def test_the_served_work_outlasts_a_cancel_and_a_kill_which_each_stop_all_of_it(api, tmp_path):
    """The cluster has no workers, so a run waits on it for as long as it is left to."""

    def tasks():
        return client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))

    def waiting_run(process):
        wait_for(tasks, process)
        return runs_of(api, "-served", ["RUNNING"])[0]

    expected = write_image(image := tmp_path / "served/a.tif", shape=(24, 3000))
    fail_after(1, None, image, **QUICK)
    (tmp_path / "runner_storage").touch()  # As unusable as another user's would be.
    serve = ["flows", "served", "--every", 3600, "--config", "job.toml", "--settle-seconds", 0]
    settings = "".join(f"{name} = {value!r}\n" for name, value in QUICK.items())
    with local_cluster.scheduler(tmp_path) as (address, _), Client(address, set_as_default=False) as client:
        (tmp_path / "job.toml").write_text(f"{settings}scheduler = {address!r}")
        with running(api, *serve, cwd=tmp_path) as process:
            run = waiting_run(process)
            api.post(f"flow_runs/{run['id']}/set_state", json={"state": {"type": "CANCELLING"}})
            wait_for(lambda: not tasks() and runs_of(api, "-served", ["CANCELLED"]), process)

            api.post(f"deployments/{run['deployment_id']}/create_flow_run", json={}).raise_for_status()
            cut = waiting_run(process)
            started = psutil.Process(process.pid).children(recursive=True)
            process.kill()
            wait_for(lambda: have_ended(started) and not tasks())

    (tmp_path / "job.toml").write_text(settings)
    with running(api, *serve, cwd=tmp_path) as process:
        wait_for(lambda: runs_of(api, "-served", ["COMPLETED", "FAILED"]), process)
        process.terminate()
        process.wait(PATIENCE_SECONDS)
    assert [each["id"] for each in runs_of(api, "-served", ["CRASHED"])] == [cut["id"]]
    output = zarr.open_array(tmp_path / "served/a.denoised.zarr")
    np.testing.assert_array_equal(output[:], expected)
    assert output.attrs["tiledenoise"]["report"]["tiles_reused"] > 0
    deployment = api.get(f"deployments/{run['deployment_id']}").json()
    assert [each["schedule"]["interval"] for each in deployment["schedules"]] == [3600]
    assert deployment["paused"]


def test_the_server_ends_with_a_command_that_is_killed(tmp_path):
    environment = os.environ | {
        "PREFECT_HOME": str(tmp_path),
        "PYTHONPATH": str(ROOT),
        "TMPDIR": str(tmp_path),
    }
    arguments = [sys.executable, "-m", "flows", tmp_path, "--port", str(free_port())]
    with subprocess.Popen(arguments, env=environment) as process:
        try:
            children = psutil.Process(process.pid).children
            server = wait_for(lambda: [each for each in children() if "server" in each.cmdline()], process)
        finally:
            process.kill()
    wait_for(lambda: have_ended(server))


def test_a_server_is_not_started_on_a_port_in_use(api):
    with pytest.raises(pipeline.InputError, match="is in use"), local_server(api.base_url.port):
        pass


def test_a_flow_logs_what_the_command_would_warn_of(api, tmp_path, caplog):
    tifffile.imwrite(tmp_path / "dim.tif", np.random.default_rng(0).poisson(2, (64, 64)).astype(np.uint8))
    flows.denoise_image(tmp_path / "dim.tif", **QUICK)
    assert "--dtype float32 keeps both" in caplog.text


def test_a_run_goes_on_while_its_server_restarts(api, server, tmp_path, monkeypatch):
    def without_a_server(*arguments):
        server.close()
        yield from denoise_regions(*arguments)
        server.enter_context(local_server(api.base_url.port))

    denoise_regions = pipeline.run.denoise_regions
    monkeypatch.setattr(pipeline.run, "denoise_regions", without_a_server)
    expected = write_image(tmp_path / "a.tif")
    state = flows.denoise_folder(tmp_path, settle_seconds=0, **QUICK, return_state=True)
    assert flow_run(api, state)["state_type"] == "COMPLETED"
    np.testing.assert_array_equal(pixels(tmp_path / "a.denoised.zarr"), expected)
