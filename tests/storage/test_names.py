"""No character of a name is special."""

import json
import os
import uuid

import numpy as np
import pytest
import tifffile

from pipeline.commands.cli import main
from pipeline.formats import open_source
from pipeline.image.planes import whole
from pipeline.storage import parse
from tests.formats.tiff.samples import noise

PIXELS = noise((20, 600))
SUFFIXES = [".zarr", ".ome.zarr", ".tif", ".ome.tif"]


def denoised(input, output):
    assert main(["denoise", input, "-o", output, "--sigma", "0", "--overwrite", "--json"]) == 0
    (image,) = open_source(output).images
    return image.pixels[whole(image)]


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("name", ["~scan", "~root", "a[1]*?{b}#%20::c", os.fsdecode(b"caf\xe9")])
def test_any_name_on_a_disk(tmp_path, monkeypatch, capsys, name, suffix):
    monkeypatch.chdir(tmp_path)
    os.mkdir(f"./{name} 2")
    tifffile.imwrite(tmp_path / f"{name}.tif", PIXELS)
    np.testing.assert_array_equal(denoised(f"{name}.tif", output := f"{name} 2/{name}{suffix}"), PIXELS)
    assert json.loads(capsys.readouterr().out)["input"] == f"{name}.tif".replace("\udce9", r"\udce9")
    np.testing.assert_array_equal(denoised(output, f"{name}.again{suffix}"), PIXELS)
    assert main(["preview", output, "--sigma", "0"]) == main(["info", output, "--sigma", "0"]) == 0


def test_a_pattern_in_a_key_matches_no_other(tmp_path, s3):
    s3.mkdir(bucket := uuid.uuid4().hex)
    tifffile.imwrite(tmp_path / "a.tif", PIXELS)
    s3.put_file(str(tmp_path / "a.tif"), f"{bucket}/[a]*.tif")
    s3.pipe_file(other := f"{bucket}/a1.ome.zarr/zarr.json", b"another's")
    for _ in ("written", "replaced"):
        result = denoised(f"s3://{bucket}/[a]*.tif", f"s3://{bucket}/[a]*.ome.zarr")
        np.testing.assert_array_equal(result, PIXELS)
    assert s3.cat_file(other) == b"another's"


def test_a_home_folder_is_expanded(monkeypatch):
    monkeypatch.setenv("HOME", "/home/someone")
    assert parse("~/a.tif").text == "/home/someone/a.tif"
