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
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import fsspec
import httpx
import numpy as np
import PIL.Image
import pytest
import tifffile
import zarr
from moto.server import ThreadedMotoServer
from prefect.events.worker import EventsWorker
from prefect.logging.handlers import APILogWorker
from prefect.settings import PREFECT_API_URL, temporary_settings
from s3fs import S3FileSystem

import flows
import pipeline
import pipeline.run
from flows.server import local_server
from pipeline.job.settings import Job, make_job
from tests.pipeline.scenes import noisy_scene

ROOT = Path(__file__).parents[2]
QUICK = {"method": "nlm", "preset": "fast", "sigma": 10}
PATIENCE_SECONDS = 300


def free_port():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        return reserved.getsockname()[1]


@pytest.fixture(scope="module")
def api():
    with local_server(free_port()) as url, temporary_settings({PREFECT_API_URL: url}):
        with httpx.Client(base_url=url, trust_env=False, timeout=60) as client:
            yield client
        # What is still queued would be sent to a server that has gone.
        APILogWorker.drain_all()
        EventsWorker.drain_all()


@pytest.fixture
def s3(monkeypatch, tmp_path):
    server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    url = "http://{}:{}".format(*server.get_host_and_port())
    environment = dict.fromkeys(["AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"], url)
    environment |= dict.fromkeys(["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"], "dummy-credential")
    environment |= dict.fromkeys(["AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"], str(tmp_path / "none"))
    environment |= {
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "no_proxy": "127.0.0.1",
    }
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    S3FileSystem.clear_instance_cache()
    yield S3FileSystem(use_listings_cache=False)
    S3FileSystem.clear_instance_cache()
    server.stop()


def write_image(path, seed=0, shape=(96, 120)):
    """Returns the pixels that denoising it should give."""
    path.parent.mkdir(parents=True, exist_ok=True)
    noisy = noisy_scene(shape, "uint8", seed=seed)
    tifffile.imwrite(path, noisy)
    return pipeline.denoise(noisy, **QUICK)


def pixels(path):
    return zarr.open_array(path, mode="r")[:]


def wait_for(find, process=None):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (found := find()):
        assert time.monotonic() < deadline, "it never came"
        assert not process or process.poll() is None, "the process ended first"
        time.sleep(0.3)
    return found


def artifacts(api, state):
    where = {"artifacts": {"flow_run_id": {"any_": [str(state.state_details.flow_run_id)]}}}
    return {artifact["key"]: artifact["data"] for artifact in api.post("artifacts/filter", json=where).json()}


def task_runs(api, state, count):
    """They reach the server a little later, as events."""
    where = {
        "flow_runs": {"id": {"any_": [str(state.state_details.flow_run_id)]}},
        "task_runs": {"state": {"type": {"any_": ["COMPLETED", "FAILED"]}}},
    }
    runs = wait_for(lambda: len(runs := api.post("task_runs/filter", json=where).json()) >= count and runs)
    return {run["name"].rpartition("-")[0]: run["run_count"] for run in runs}


def ended_runs(api, deployment, tags=()):
    where = {
        "deployments": {"name": {"like_": deployment}},
        "flow_runs": {"state": {"type": {"any_": ["COMPLETED", "FAILED", "CRASHED"]}}},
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


def test_an_image_is_denoised_in_steps_with_progress_a_report_and_a_preview(api, tmp_path):
    expected = write_image(tmp_path / "a_*b*|c.tif")
    state = flows.denoise_image(tmp_path / "a_*b*|c.tif", tmp_path / "out.zarr", **QUICK, return_state=True)
    np.testing.assert_array_equal(pixels(state.result()["output"]), expected)
    steps = ["open", "prepare", "find-noise", "denoise", "finish"]
    assert task_runs(api, state, len(steps)) == dict.fromkeys(steps, 1)
    shown = artifacts(api, state)
    assert shown[None] == 100
    assert r"a\_\*b\*\|c.tif |" in shown["denoise-report"]
    assert json.loads(shown["denoise-report"].split("```")[1].removeprefix("json")) == state.result()
    preview = PIL.Image.open(
        io.BytesIO(base64.b64decode(shown["denoise-preview"].removeprefix("data:image/png;base64,")))
    )
    assert preview.width >= 4 * 120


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
    assert task_runs(api, state, 5)["denoise"] == 2
    assert state.result()["tiles_reused"] > 0
    np.testing.assert_array_equal(pixels(tmp_path / "a.denoised.zarr"), expected)


def test_bad_input_is_not_retried(api, tmp_path):
    (tmp_path / "a.tif").write_text("no image")
    state = flows.denoise_image(tmp_path / "a.tif", return_state=True)
    assert state.is_failed()
    assert "is not a TIFF" in state.message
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
    (tmp_path / "a.tif").write_bytes((tmp_path / "b.tif").read_bytes()[:5000])
    state = run(return_state=True)
    assert state.is_failed()
    assert "1 failed.\na.tif: " in state.message
    assert "| a.tif | failed: " in artifacts(api, state)["denoise-summary"]

    (tmp_path / "b.tfw").write_text("1 0 0 -1 0 0")  # A sidecar is read, so it is not named as ignored.
    (tmp_path / "a.tif").rename(tmp_path / "a.bad")
    expected["b"] = write_image(tmp_path / "b.tif", seed=7)
    assert run() == {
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
    for seed in range(2):
        expected = write_image(tmp_path / "a.tif", seed)
        s3.put_file(str(tmp_path / "a.tif"), "lab/in/x/a.tif")
        assert run() == {"denoised": ["x/a.tif"]}
    assert run() == {"up_to_date": ["x/a.tif"]}
    s3.get("lab/in/x/a.denoised.zarr", str(tmp_path / "got"), recursive=True)
    np.testing.assert_array_equal(pixels(tmp_path / "got"), expected)
    with pytest.raises(pipeline.InputError, match="not a folder"):
        flows.denoise_folder("s3://no-such-bucket/in")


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
    expected = {f"{seed}.tif": write_image(tmp_path / f"{seed}.tif", seed) for seed in range(4)}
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


def test_a_job_file_for_a_folder_cannot_name_the_output(api, tmp_path):
    (tmp_path / "job.toml").write_text('output = "one.zarr"')
    with pytest.raises(pipeline.InputError, match="a folder has many"):
        flows.denoise_folder(tmp_path, config=tmp_path / "job.toml")


def test_a_worker_runs_the_schedule_of_prefect_yaml(api, tmp_path):
    expected = write_image(tmp_path / "in/a.tif")
    parameters = {
        "folder": str(tmp_path / "in"),
        "output": str(tmp_path / "out"),
        "settle_seconds": 0,
        **QUICK,
    }
    worker = "prefect worker start --pool tiledenoise --type process --install-policy never"
    with running(api, *worker.split(), cwd=tmp_path) as process:
        wait_for(lambda: api.get("work_pools/tiledenoise").is_success, process)
        deploy = ["prefect", "deploy", "--prefect-file", ROOT / "prefect.yaml", "--name", "watch"]
        options = ["--interval", 8, "--params", json.dumps(parameters)]
        subprocess.run(**command(api, *deploy, *options), cwd=tmp_path, check=True)
        run, *_ = wait_for(lambda: ended_runs(api, "watch", ["auto-scheduled"]), process)
    api.delete(f"deployments/{run['deployment_id']}").raise_for_status()
    assert run["state_type"] == "COMPLETED", run["state"]["message"]
    np.testing.assert_array_equal(pixels(tmp_path / "out/a.denoised.zarr"), expected)


def test_one_command_serves_a_folder_and_pauses_its_schedule_when_stopped(api, tmp_path):
    expected = write_image(tmp_path / "served/a.tif")
    (tmp_path / "job.toml").write_text('method = "nlm"\npreset = "fast"\nsigma = 10')
    (tmp_path / "runner_storage").touch()  # As unusable as another user's would be.
    options = ["--every", 3600, "--config", "job.toml", "--settle-seconds", 0]
    with running(api, "flows", "served", *options, cwd=tmp_path) as process:
        (run,) = wait_for(lambda: ended_runs(api, "-served"), process)
        process.terminate()
        process.wait(PATIENCE_SECONDS)
    assert run["state_type"] == "COMPLETED", run["state"]["message"]
    np.testing.assert_array_equal(pixels(tmp_path / "served/a.denoised.zarr"), expected)
    deployment = api.get(f"deployments/{run['deployment_id']}").json()
    assert [each["schedule"]["interval"] for each in deployment["schedules"]] == [3600]
    assert deployment["paused"]


def test_a_server_is_not_started_on_a_port_in_use(api):
    with pytest.raises(pipeline.InputError, match="is in use"), local_server(api.base_url.port):
        pass


def test_a_flow_logs_what_the_command_would_warn_of(api, tmp_path, caplog):
    tifffile.imwrite(tmp_path / "dim.tif", np.random.default_rng(0).poisson(2, (64, 64)).astype(np.uint8))
    flows.denoise_image(tmp_path / "dim.tif", **QUICK)
    assert "--dtype float32 keeps both" in caplog.text
