"""A real scheduler and real worker processes, on this machine."""

import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from distributed import Client, Event, LocalCluster

import pipeline
from benchmarks import local_cluster
from benchmarks.digests import digest
from pipeline import cluster, run
from pipeline.cluster import assembly, orders
from pipeline.errors import InputError
from pipeline.job.progress import Progress
from pipeline.job.settings import make_job
from pipeline.schedule import staging
from pipeline.storage.disk import Disk
from tests.formats.tiff.samples import geotiff
from tests.pipeline.scenes import noisy_scene
from tests.pipeline.shards import JOB, denoise, expected, fail_after, read, writes

STRIP = noisy_scene((24, 12 * 1024), "uint16")


@pytest.fixture(autouse=True)
def strip(tmp_path, monkeypatch):
    """Twelve regions, by a path that means nothing in the workers' own folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pipeline.schedule.plan._REGION_SIDE", 1)
    tifffile.imwrite("in.tif", STRIP)


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    with (
        local_cluster.scheduler(tmp_path_factory.mktemp("cluster")) as (address, _),
        local_cluster.workers(address, 1),
    ):
        yield address


def test_workers_resume_a_local_run_and_write_the_shards_themselves(address, monkeypatch):
    fail_after(3)
    written_here = writes(monkeypatch)
    assert denoise(scheduler=address)["tiles_reused"]
    assert not written_here
    assert np.array_equal(read("out.zarr"), expected(STRIP))


def test_an_active_client_is_used_for_every_image(address, monkeypatch):
    group = zarr.create_group("in.zarr")
    for name, scale in {"a": 1, "b": 2}.items():
        group.create_array(name, data=STRIP[:, :50] * scale)
    written_here = writes(monkeypatch)
    with Client(address):
        denoise(input="in.zarr")
    assert not written_here
    assert np.array_equal(zarr.open_array("out.zarr/b")[:], expected(STRIP[:, :50] * 2))


def test_the_tasks_in_flight_follow_the_cluster_and_a_killed_worker_changes_no_pixel(address, monkeypatch):
    in_flight, wait = [], cluster.wait

    def counting(running, *arguments):
        in_flight.append(len(running))
        if len(in_flight) == 1:
            spare.extend(stack.enter_context(local_cluster.workers(address, 1)))
            client.wait_for_workers(2, timeout=100)
        elif len(in_flight) == 2:
            pids = client.run(os.getpid)
            while not any(client.processing()[name] for name in pids if pids[name] == spare[0].pid):
                time.sleep(0.01)
            spare[0].kill()
        return wait(running, *arguments)

    monkeypatch.setattr(cluster, "wait", counting)
    monkeypatch.setattr(cluster, "_RECOUNT_SECONDS", 0.01)
    monkeypatch.setattr(cluster, "_BACKLOG_SECONDS", 0)
    with Client(address, set_as_default=False) as client, ExitStack() as stack:
        spare = []
        client.wait_for_workers(1, timeout=100)
        denoise(scheduler=address)
        assert spare[0].poll() is not None
    assert (in_flight[0], max(in_flight)) == (2, 4)
    assert np.array_equal(read("out.zarr"), expected(STRIP))


@pytest.mark.parametrize(
    ("module", "name", "stand_in", "message"),
    [
        (Disk, "absolute", lambda path: path, "cannot open the input.*same path"),
        (orders, "files_glance", lambda files: "other", "finds another image"),
        (staging.Staged, "create", lambda self: None, "cannot see .*out.zarr.partial"),
        (cluster, "program_digest", lambda: "other", "another version"),
    ],
)
def test_a_worker_that_differs_from_this_machine_says_how(
    address, monkeypatch, module, name, stand_in, message
):
    monkeypatch.setattr(module, name, stand_in)
    with pytest.raises(InputError, match=message):
        denoise(scheduler=address)
    assert not os.path.exists("out.zarr")


def test_a_worker_without_the_package_and_a_lost_scheduler_are_named(tmp_path, monkeypatch):
    # This shadows the package, even where it is installed.
    Path("pipeline.py").touch()
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 3)

    class KillingTheScheduler(Progress):
        def note(self, message):
            if "no workers" in message:
                scheduler.kill()

    with local_cluster.scheduler(tmp_path) as (address, scheduler):
        with (
            local_cluster.workers(address, 1, tmp_path),
            pytest.raises(InputError, match="Install it on every"),
        ):
            denoise(scheduler=address)
        with pytest.raises(OSError, match="scheduler was lost"):
            run.run_job("in.tif", make_job(scheduler=address, **JOB), KillingTheScheduler())


def test_an_unreachable_scheduler_is_named_and_leaves_nothing(monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.5)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        for address in ("tcp://127.0.0.1:{}", "nonsense://127.0.0.1:{}"):
            with pytest.raises(InputError, match="No dask scheduler answers"):
                denoise(scheduler=address.format(reserved.getsockname()[1]))
    assert os.listdir() == ["in.tif"]


def test_a_local_run_imports_no_slow_library_that_it_does_not_need():
    script = "import pipeline, sys; pipeline.denoise_file(sys.argv[1], preset='fast'); print(*sys.modules)"
    root = Path(pipeline.__file__).parent.parent
    imported = subprocess.check_output([sys.executable, "-c", script, Path("in.tif").resolve()], cwd=root)
    slow = {b"distributed", b"s3fs", b"botocore", b"aiohttp", b"scipy.signal", b"scipy.stats"}
    assert not slow & set(imported.split())


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_workers_repair_and_read_the_bands_as_this_machine_does(address):
    bands = np.dstack([STRIP[:, at : at + 1500] for at in (0, 2000, 4000, 6000)]).clip(1, 250).astype("u1")
    bands[::7, ::50] = 255
    tifffile.imwrite("in.tif", bands)
    settings = {"repair": "hot-pixels,stripes", "dtype": "float32"}
    denoise(scheduler=address, **settings)
    assert np.array_equal(read("out.zarr"), expected(bands, **settings))
    assert (read("out.zarr")[..., 3] != bands[..., 3]).mean() > 0.9


@pytest.mark.parametrize("output", ["out.ome.zarr", "out.tif"])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_workers_make_the_levels_and_tiles_of_a_masked_and_repaired_image(address, output, monkeypatch):
    with geotiff("in.tif", STRIP[None, :, :1100]) as dataset:
        dataset.write_mask((STRIP[:, :1100] % 50 > 0) & (np.arange(1100) > 300))
    denoise(f"alone.{output}", repair="stripes,gaps")
    monkeypatch.setattr(assembly, "_LEAST_BYTES", 0)
    for work in ("zarr.storing._KeepBox", "tiff.compression._CompressBlock"):
        monkeypatch.setattr(f"pipeline.formats.{work}.__call__", None)  # This process would fail at them.
    denoise(output, scheduler=address, repair="stripes,gaps")
    assert digest(Path(output)) == digest(Path(f"alone.{output}"))


@pytest.mark.parametrize("tasks", ["tiledenoise_orders", "tiledenoise_assembly"])
def test_an_interrupted_run_takes_its_tasks_off_the_cluster(address, tasks, monkeypatch):
    def interrupted(running, *arguments):
        if waiting(tasks):
            raise KeyboardInterrupt
        return wait(running, *arguments)

    def waiting(name):
        return client.run_on_scheduler(
            lambda dask_scheduler: sum(name in key for key in dask_scheduler.tasks)
        )

    def held(module):
        """Those that are to be interrupted never end by themselves."""
        task = entry(module)
        if task.__name__ != tasks:
            return task
        stuck = lambda *arguments: event.wait(100)  # noqa: E731
        stuck.__name__ = tasks
        return stuck

    wait, entry = cluster.wait, cluster._entry
    monkeypatch.setattr(cluster, "wait", interrupted)
    monkeypatch.setattr(cluster, "_entry", held)
    monkeypatch.setattr(cluster, "_RECOUNT_SECONDS", 0.05)
    monkeypatch.setattr(assembly, "_LEAST_BYTES", 0)
    # The client is the user's, and stays open.
    with Client(address) as client:
        event = Event(tasks)
        with pytest.raises(KeyboardInterrupt) as interruption:
            denoise("out.ome.zarr")
        assert eventually(lambda: not waiting(tasks)), interruption
        event.set()


def test_an_adaptive_cluster_grows_to_its_maximum_on_short_tasks():
    """Two tasks a thread would be a tenth of what makes dask ask for a second worker."""
    Path("short.py").write_text("import time\ndef carry_out(*arguments): time.sleep(0.25)")
    with pytest.MonkeyPatch.context() as patch, threads(0) as workers, Client(workers) as client:
        patch.syspath_prepend(".")
        workers.adapt(minimum=0, maximum=8, interval="100ms")
        tasks = cluster.run_on_cluster(client, "short", iter([(b"", (), 0)] * 400), print)
        with closing(tasks):
            assert any(len(client.nthreads()) == 8 for _ in tasks)


def test_a_job_within_a_task_does_not_wait_for_the_cluster_that_it_occupies():
    with threads(1) as workers, Client(workers) as client:
        assert client.submit(lambda: cluster._active_client() is None).result()
        assert cluster._active_client() is client


def threads(count):
    quiet = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    return LocalCluster(n_workers=count, threads_per_worker=1, processes=False, protocol="tcp://", **quiet)


def eventually(condition):
    return any(condition() or time.sleep(0.02) for _ in range(1000))
