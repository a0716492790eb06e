"""Each field's format on a cluster, after a failure, and in a batch."""

from pathlib import Path

import numpy as np
import pytest
import zarr
from distributed import Client

import pipeline
from benchmarks.field_formats import FORMATS
from pipeline.commands.cli import main
from pipeline.schedule import grid
from tests.formats.fields.test_jobs import PIXELS, write
from tests.pipeline.shards import fail_after

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:pipeline.run")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stored(path):
    node = zarr.open(path, mode="r")
    return (node if isinstance(node, zarr.Array) else node.get("0", node.get("rain")))[:].reshape(
        PIXELS.shape
    )


@pytest.fixture(scope="module")
def cluster():
    options = {"processes": False, "host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with Client(n_workers=1, threads_per_worker=2, set_as_default=False, **options) as client:
        yield client.scheduler.address


@pytest.mark.parametrize("kind", FORMATS)
def test_a_cluster_resumes_a_run_that_failed(kind, cluster, monkeypatch):
    monkeypatch.setattr(grid, "_CHUNK_SIDE", 32)
    monkeypatch.setattr(grid, "_SHARD_SIDE", 32)
    path, tile = write(kind), 32
    fail_after(2, input=path, sigma=0, tile=tile)
    report = pipeline.denoise_file(path, "out.zarr", sigma=0, preset="fast", tile=tile, scheduler=cluster)
    assert report["tiles_reused"]
    np.testing.assert_array_equal(stored("out.zarr"), PIXELS)


def test_batch_finds_each_format_once(capsys):
    Path("given").mkdir()
    kinds = [kind for kind in FORMATS if kind != "tiffs"]
    for kind in kinds:
        write(kind, "given")
    assert main(["batch", "given", "-o", "made", "--sigma", "0"]) == 0
    outputs = list(Path("made").iterdir())
    assert len(outputs) == len(kinds)
    for output in outputs:
        np.testing.assert_array_equal(stored(output), PIXELS)
