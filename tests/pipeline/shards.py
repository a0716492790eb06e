"""Runs on a small image of many shards, which can be made to fail part of the way."""

import errno

import pytest
import tifffile
import zarr

import pipeline
from pipeline.schedule.staging import Staged
from tests.pipeline.scenes import noisy_scene

NOISY = noisy_scene((250, 300), "uint16")
SHARDS = 20
JOB = {"preset": "fast", "sigma": 10, "workers": 1}


def denoise(output="out.zarr", input="in.tif", **settings):
    return pipeline.denoise_file(input, output, **JOB | settings)


def expected(noisy=NOISY, **settings):
    return pipeline.denoise(noisy, **JOB | settings)


def read(output):
    if output.endswith(".tif"):
        return tifffile.imread(output)
    return zarr.open_array(f"{output}/0" if output.endswith(".ome.zarr") else output, mode="r")[:]


def writes(patch, most=SHARDS):
    """The shards written from now on. The disk is full after `most`."""
    written, write = [], Staged._save

    def counted(staged, key, data):
        if len(written) >= most:
            raise OSError(errno.ENOSPC, "No space left on device")
        written.append(f"{staged.path}{'' if data else '.blank'}/{key}")
        write(staged, key, data)

    patch.setattr(Staged, "_save", counted)
    return written


def fail_after(shards, *arguments, **settings):
    with pytest.MonkeyPatch.context() as patch:
        written = writes(patch, shards)
        with pytest.raises(OSError, match="No space"):
            denoise(*arguments, **settings)
    return written
