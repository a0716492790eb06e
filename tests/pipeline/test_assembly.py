"""Pyramids and compressed tiles that tasks make, against those that one writer makes by itself."""

import errno
import os
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import tifffile

from benchmarks.digests import digest
from pipeline.cluster import assembly
from pipeline.formats import Target, open_source, write_output
from pipeline.formats.target import Tasks
from pipeline.formats.tiff import layout
from pipeline.formats.zarr import storing
from pipeline.storage import parse
from tests.formats.zarr.stores import image_of, noise, ome_image, snapshot, source_of, stage
from tests.pipeline.scenes import noisy_scene
from tests.pipeline.shards import denoise

SOURCES = {
    "masked": lambda: [image_of(noise(40, 1100), "YX", valid=noise(40, 1100) > 60)],
    "colour": lambda: [image_of(noise(19, 1030, 3, dtype="u1"), "YXS", colour=True)],
    "bands": lambda: [image_of(noise(2, 1030, 19, dtype="i2"), "SYX")],
    "stack": lambda: [image_of(noise(3, 20, 600, dtype="f4"), "ZYX")],
    "column": lambda: [image_of(noise(1100, 1), "YX")],
    "blank": lambda: [image_of(noise(20, 2100) * (np.arange(2100) > 1500), "YX", nodata=0)],
    "series": lambda: [image_of(noise(20, 600) + number, "YX") for number in range(2)],
}


@pytest.fixture(autouse=True)
def small_parts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(assembly, "_LEAST_BYTES", 0)
    monkeypatch.setattr(storing, "_SHARD_SIDE", 512)
    monkeypatch.setattr(layout, "_READ_BYTES", 2**16)
    monkeypatch.setattr(layout, "_SMALL_PLANE", 0)


def assert_the_same_by_tasks(source, folder, name, zarr_format=3):
    staged, target = stage(source, folder), Target(parse(name), zarr_format=zarr_format)
    tasks = Tasks(parse("parts"), partial(assembly._on_threads, 2))
    for kind, each in {"alone": target, "tasks": replace(target, tasks=tasks)}.items():
        os.mkdir(kind)
        write_output(source, staged, each, parse(f"{kind}/{name}"), {})
    assert os.listdir("parts")
    assert snapshot(folder / "tasks") == snapshot(folder / "alone")


@pytest.mark.parametrize("kind", SOURCES)
@pytest.mark.parametrize(("name", "zarr_format"), [("a.ome.zarr", 3), ("a.ome.zarr", 2), ("a.tif", 3)])
def test_tasks_give_the_same_bytes(kind, name, zarr_format, tmp_path):
    assert_the_same_by_tasks(source_of(*SOURCES[kind]()), tmp_path, name, zarr_format)


def test_tasks_rebuild_the_levels_of_an_ome_zarr_input(tmp_path):
    ome_image(tmp_path / "in.zarr", "0.5", "yx", noise(9, 1800), noise(3, 600), noise(1, 200))
    assert_the_same_by_tasks(open_source("in.zarr"), tmp_path, "a.ome.zarr")


@pytest.mark.parametrize("output", ["out.ome.zarr", "out.ome.tif"])
def test_after_a_full_disk_only_the_missing_parts_are_made(output, monkeypatch):
    made, most, on_threads = [], [None], assembly._on_threads

    def counted(work, box):
        if len(made) == most[0]:
            raise OSError(errno.ENOSPC, "No space left on device")
        work(box)
        made.append(box)

    monkeypatch.setattr(
        assembly, "_on_threads", lambda n, work, boxes: on_threads(n, partial(counted, work), boxes)
    )
    tifffile.imwrite("in.tif", noisy_scene((40, 3000), "uint16"))
    denoise(f"unbroken.{output}")
    parts, most[0] = made.copy(), len(made) - 2
    made.clear()
    with pytest.raises(OSError, match="No space"):
        denoise(output)
    most[0] = None
    denoise(output)
    assert made == parts
    assert digest(Path(output)) == digest(Path(f"unbroken.{output}"))


def test_a_part_that_a_task_did_not_leave_is_never_taken_for_blank(monkeypatch):
    monkeypatch.setattr(assembly, "_on_threads", lambda threads, work, boxes: None)
    tifffile.imwrite("in.tif", noisy_scene((20, 600), "uint16"))
    with pytest.raises(OSError, match="Parts of the output are missing"):
        denoise("out.ome.zarr")
    assert not os.path.exists("out.ome.zarr")
