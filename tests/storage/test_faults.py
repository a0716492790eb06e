"""Whatever storage does, a run gives the right pixels or fails, and then resumes to the right pixels."""

import builtins
import errno
import itertools
import math
import os
import random
import shutil
import threading
import uuid
from pathlib import Path

import fsspec
import numpy as np
import pytest
import rasterio
import tifffile
import xarray as xr
import zarr
from werkzeug.exceptions import Forbidden

from pipeline.commands.cli import main
from pipeline.errors import UnreachableError
from pipeline.formats import open_source
from pipeline.image.planes import whole
from pipeline.schedule import grid
from pipeline.schedule.staging import Staged
from pipeline.storage import retry
from pipeline.storage.digests import files_digest
from tests.formats.tiff.samples import noise
from tests.formats.zarr.stores import run as run_through
from tests.storage.servers import STALL_SECONDS

PIXELS = noise((100, 120))
PIXELS[:50, :60] = 0  # Zarr stores no chunk for these.
INPUTS = ["in.tif", "in.zarr", "sharded.zarr", "in.zip"]
FAULTS = [("503 Busy", "ServiceUnavailable"), ("500 Error", "InternalError"), "stall", "cut"]


@pytest.fixture(autouse=True)
def _inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(grid, "_CHUNK_SIDE", 32)
    monkeypatch.setattr(grid, "_SHARD_SIDE", 64)
    monkeypatch.setattr("pipeline.schedule.plan._REGION_SIDE", 1)
    monkeypatch.setattr("pipeline.storage.web._STALL_SECONDS", STALL_SECONDS * 0.8)
    os.mkdir("mount")
    tifffile.imwrite("mount/in.tif", PIXELS, rowsperstrip=10)
    Path("mount/in.tfw").write_text("10\n0\n0\n-10\n500005\n3999995\n")
    zarr.create_array("mount/in.zarr", data=PIXELS, chunks=(50, 60), compressors=None, zarr_format=2)
    zarr.create_array("mount/sharded.zarr", data=PIXELS, chunks=(25, 60), shards=(50, 60))
    shutil.make_archive("mount/in", "zip", "mount/sharded.zarr")


def run(input):
    return main(["denoise", input, "-o", "out.tif", "--sigma", "0", "--tile", "64", "--workers", "1"])


def assert_right(name):
    np.testing.assert_array_equal(tifffile.imread("out.tif"), PIXELS)
    if name == "in.tif":
        with rasterio.open("out.tif") as dataset:
            assert dataset.transform.c == 500_000


def assert_right_or_resumed(server, url, seed, share, faults=FAULTS):
    draws = random.Random(f"{url.rpartition('/')[2]} {seed}")
    server.fault = lambda request: draws.choice(faults) if draws.random() < share else None
    status = run(url)
    server.fault = lambda request: None
    assert status in (0, 1)
    assert status == 0 or run(url) == 0
    assert_right(url.rpartition("/")[2])
    return status


@pytest.mark.parametrize("name", INPUTS)
def test_passing_faults_of_a_web_server_are_waited_out(web, name):
    assert assert_right_or_resumed(web, f"{web.url}/mount/{name}", 0, 0.1) == 0


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", INPUTS)
def test_faults_that_outlast_the_retries_fail_the_run(web, name, seed, monkeypatch):
    monkeypatch.setattr(retry, "_PAUSES", ())
    assert_right_or_resumed(web, f"{web.url}/mount/{name}", seed, 0.04)


@pytest.mark.parametrize("retries", [True, False])
@pytest.mark.parametrize("name", INPUTS[:3])
def test_faults_of_an_object_store(s3, gateway, name, retries, monkeypatch):
    s3.mkdir(bucket := uuid.uuid4().hex)
    s3.put("mount/", bucket, recursive=True)
    # Its library would otherwise retry, with long pauses, before we learn of a fault.
    options = {"read_timeout": STALL_SECONDS * 0.8, "retries": {"total_max_attempts": 1}}
    monkeypatch.setitem(fsspec.config.conf, "s3", {"config_kwargs": options})
    monkeypatch.setattr(type(s3), "retries", 1)
    if not retries:
        monkeypatch.setattr(retry, "_PAUSES", (0,))
    assert_right_or_resumed(gateway, f"s3://{bucket}/{name}", retries, 0.1 if retries else 0.2)


def test_a_sidecar_that_cannot_be_reached_is_not_absent(web, capsys):
    web.fault = lambda request: FAULTS[0] if request["PATH_INFO"].endswith(".tfw") else None
    assert run(f"{web.url}/mount/in.tif") == 1
    assert "in.tfw cannot be reached" in capsys.readouterr().err


def test_forbidden_means_absent_only_where_the_server_says_so_of_all_that_is_absent(web, capsys):
    web.fault = lambda request: ("403 No", "Denied") if request["PATH_INFO"].endswith("/1.1") else None
    assert run(f"{web.url}/mount/in.zarr") == 1
    web.fault, web.missing = lambda request: None, Forbidden()
    assert run(f"{web.url}/mount/in.zarr") == 0
    assert "forbidden" in capsys.readouterr().err
    assert_right("in.zarr")


@pytest.mark.parametrize("name", INPUTS)
def test_a_server_that_ignores_ranges_is_read_right(web, name):
    web.fault = lambda request: request.pop("HTTP_RANGE", None) and None
    assert run(f"{web.url}/mount/{name}") == 0
    assert_right(name)


@pytest.mark.parametrize(
    ("name", "lost"), [*((name, "mount") for name in INPUTS[:3]), ("sharded.zarr", "mount/sharded.zarr/c")]
)
def test_no_shard_is_made_while_a_mount_is_away(name, lost, monkeypatch, capsys):
    def dropping(staged, *shard):
        save(staged, *shard)
        if not os.path.exists("away"):
            os.rename(lost, "away")
            os.mkdir(lost)

    save = Staged._save
    with monkeypatch.context() as patch:
        patch.setattr(Staged, "_save", dropping)
        assert run(f"mount/{name}") == 1
    assert "The same command resumes" in capsys.readouterr().err
    os.rmdir(lost)
    os.rename("away", lost)
    assert run(f"mount/{name}") == 0
    assert_right(name)


def test_a_chunk_that_is_a_link_to_nowhere_is_not_blank():
    os.symlink("not fetched", "mount/in.zarr/0.0")
    (image,) = open_source("mount/in.zarr").images
    with pytest.raises(UnreachableError, match=r"0\.0"):
        image.pixels[whole(image)]


@pytest.mark.parametrize("name", ["in.tif", "group.zarr"])
def test_a_brief_drop_at_any_moment_loses_nothing(name, monkeypatch):
    """The mount is away for two looks at it, beginning with each look of a run in turn."""
    dataset = xr.Dataset({"a": (("y", "x"), PIXELS[45:55, :70])}, {"y": np.arange(10)})
    dataset.to_zarr("mount/group.zarr", consolidated=False)
    looks, first, lock = itertools.count(), math.inf, threading.Lock()

    def dropping(look):
        def looking(path, *arguments, **options):
            if "mount" in Path(str(path)).parts:
                with lock:
                    if first <= next(looks) < first + 2:
                        raise FileNotFoundError(errno.ENOENT, "The mount is away", path)
            return look(path, *arguments, **options)

        return looking

    def outcome():
        source = open_source(f"mount/{name}")
        run_through(source, Path("out.zarr").absolute())
        return files_digest(source.files), source.images[0].metadata, sorted(os.listdir("out.zarr"))

    for module, look in ((os, "stat"), (os, "listdir"), (builtins, "open")):
        monkeypatch.setattr(module, look, dropping(getattr(module, look)))
    right, total = outcome(), next(looks)
    # Before that, the input has not been seen, and "does not exist" is all that can be said.
    for first in range(12, total, 1 + total // 40):  # noqa: B007
        looks = itertools.count()
        assert outcome() == right
