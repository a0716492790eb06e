import os
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from distributed import Client

from pipeline.batch import processes, work
from tests.batch.images import outcomes, write_image
from tests.pipeline.shards import read

LOOPBACK = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture
def expected(batch):
    """Eight images. The last has no room for its work folder, which is found only at its turn."""
    os.makedirs("out/7.denoised.zarr.partial")
    Path("out/7.denoised.zarr.partial/notes.txt").touch()
    return [write_image(f"in/{seed}.tif", seed) for seed in range(8)][:7]


def check(batch, flags, expected):
    status, images, err = batch(f"in -o out {flags}")
    assert (status, list(outcomes(images).values())) == (1, ["denoised"] * 7 + ["failed"])
    assert "in the way" in images["in/7.tif"]["error"]
    assert (images["in/6.tif"]["output"], err.count("100%")) == ("out/6.denoised.zarr", 1)
    for seed, pixels in enumerate(expected):
        assert np.array_equal(read(f"out/{seed}.denoised.zarr"), pixels)


def test_another_process_shares_the_images_and_is_replaced_if_it_dies(batch, expected, monkeypatch):
    here, killed, try_turn, ask = [], [], processes.try_turn, processes._Lane._ask

    def slow_turn(due, *arguments):
        here.append(due.name)
        deadline = time.monotonic() + 120
        while len(here) == 2 and not os.path.exists("out/6.denoised.zarr") and time.monotonic() < deadline:
            time.sleep(0.05)
        return try_turn(due, *arguments)

    def dying_once(lane, *request):
        if request and not killed:
            lane._process.kill()
            killed.append(lane._process.pid)
        return ask(lane, *request)

    monkeypatch.setattr(processes, "try_turn", slow_turn)
    monkeypatch.setattr(processes._Lane, "_ask", dying_once)
    before = set(psutil.Process().children())
    check(batch, "--workers 2", expected)
    assert (here[:2], "in/2.tif" in here, len(killed)) == (["in/0.tif", "in/1.tif"], False, 1)
    assert set(psutil.Process().children()) <= before


def test_on_a_cluster_each_small_image_is_one_task(batch, expected, monkeypatch):
    alone, take_turn = [], work.take_turn
    monkeypatch.setattr(work, "take_turn", lambda due, *rest: alone.append(due.name) or take_turn(due, *rest))
    with Client(processes=False, threads_per_worker=2, **LOOPBACK) as client:
        check(batch, "", expected)
        (prefix,) = client.cluster.scheduler.task_prefixes.values()
    assert (alone, prefix.state_counts["memory"]) == (["in/7.tif"], 8)
