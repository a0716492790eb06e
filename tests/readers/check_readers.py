"""Each output format in the programs that it is meant for. It needs Java, so `make check-readers` runs it."""

import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
import xarray as xr
import zarr
from ome_zarr_models import v04, v05

import pipeline
from tests.formats.tiff.samples import TRANSFORM, geotiff, noise

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
STACK = noise((3, 4, 2, 40, 1100))
NAMES, STEPS = ["α-SMA", "GFP"], [1.5, 2.0, 0.25, 0.2]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def stack():
    steps = dict(zip(["TimeIncrement", *(f"PhysicalSize{axis}" for axis in "ZYX")], STEPS, strict=True))
    tifffile.imwrite("in.ome.tif", STACK, metadata={"axes": "TZCYX", "Channel": {"Name": NAMES}, **steps})
    return "in.ome.tif"


def copied(input, output, **settings):
    return pipeline.denoise_file(input, output, sigma=0, **settings)["output"]


def seen_by(program, path):
    """The facts, and the pixels as TZCYX."""
    dump = Path(__file__).with_name("Dump.java")
    command = [
        "java",
        "-Djava.awt.headless=true",
        "-cp",
        os.environ["READER_JARS"],
        dump,
        program,
        path,
        "dumped",
    ]
    lines = subprocess.check_output(command, encoding="utf-8").splitlines()
    facts = {name: values for name, *values in (line.split("\t") for line in lines)}
    return facts, np.fromfile("dumped", ">f8").reshape([int(n) for n in facts["shape"]])


@pytest.mark.parametrize(
    ("program", "output"), [("bioformats", "out.ome.tif"), ("bioformats", "out.tif"), ("imagej", "out.tif")]
)
def test_a_stack_has_its_axes_sizes_and_names(stack, program, output):
    facts, pixels = seen_by(program, copied(stack, output))
    np.testing.assert_array_equal(pixels, STACK)
    assert list(map(float, facts["steps"])) == pytest.approx(STEPS)
    if output == "out.ome.tif":
        assert (facts["names"], facts["levels"]) == (NAMES, ["3"])
    if program == "imagej":
        assert (facts["names"], facts["unit"]) == (NAMES, ["µm"])


@pytest.mark.parametrize("output", ["out.ome.tif", "out.tif"])
def test_bio_formats_opens_a_slide(output):
    slide = noise((4200, 4100, 3), "u1")
    tifffile.imwrite("in.svs", slide, tile=(256, 256), description="Aperio Image|MPP = 0.5", metadata=None)
    facts, pixels = seen_by("bioformats", copied("in.svs", output))
    np.testing.assert_array_equal(pixels[0, 0], np.moveaxis(slide, -1, 0))
    assert float(facts["steps"][-1]) == 0.5
    assert facts["levels"] == ["5"] or output == "out.tif"


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        ((90, 700), "u1"),
        ((90, 70), "i2"),
        ((900, 700), "u2"),
        ((5, 90, 70), "f4"),
        ((90, 700, 3), "u1"),
        ((5, 9, 70, 3), "u1"),
    ],
)
def test_imagej_opens_a_plain_tiff(shape, dtype):
    tifffile.imwrite("in.tif", plain := noise(shape, dtype))
    _, pixels = seen_by("imagej", copied("in.tif", "out.tif"))
    np.testing.assert_allclose(np.moveaxis(pixels, 2, -1).reshape(shape), plain, 1e-7)


def test_imagej_finds_its_calibration():
    notes = {"cf": 0, "c0": -32768.0, "c1": 1.0, "vunit": "HU", "unit": "mm"}
    tifffile.imwrite("in.tif", STACK[0, 0, 0], imagej=True, resolution=(2, 2), metadata=notes)
    facts, pixels = seen_by("imagej", copied("in.tif", "out.tif"))
    np.testing.assert_array_equal(pixels.squeeze(), STACK[0, 0, 0] - 32768.0)
    assert (facts["unit"], facts["steps"][-1]) == (["mm"], "0.5")


@pytest.mark.parametrize(("output", "zarr_format"), [("out.tif", 3), ("out.ome.tif", 3), ("out.zarr", 2)])
def test_gdal_places_a_scene(output, zarr_format):
    geotiff("in.tif", bands := noise((5, 600, 700)), nodata=7).close()
    with rasterio.open(copied("in.tif", output, zarr_format=zarr_format)) as dataset:
        np.testing.assert_array_equal(dataset.read(), bands)
        assert (dataset.crs.to_epsg(), dataset.transform, dataset.nodata) == (32633, TRANSFORM, 7)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_xarray_opens_a_dataset(zarr_format):
    coordinates = {"time": np.datetime64("2020-01-01", "ns") + np.arange(3), "y": np.arange(40.0)}
    dataset = xr.Dataset({"ice": (("time", "y", "x"), STACK[:, 0, 0], {"units": "m"})}, coordinates)
    dataset.to_zarr("in.zarr")
    xr.testing.assert_identical(
        xr.open_zarr(copied("in.zarr", "out.zarr", zarr_format=zarr_format)).ice, dataset.ice
    )


@pytest.mark.parametrize(("zarr_format", "version"), [(2, v04), (3, v05)])
def test_ome_zarr_is_valid(stack, zarr_format, version):
    group = zarr.open_group(copied(stack, "out.ome.zarr", zarr_format=zarr_format), mode="r")
    attributes = version.Image.from_zarr(group).attributes
    (multiscale,) = (attributes if zarr_format == 2 else attributes.ome).multiscales
    assert [axis.name for axis in multiscale.axes] == list("tczyx")
    assert multiscale.datasets[0].coordinateTransformations[0].scale == [STEPS[0], 1, *STEPS[1:]]
    ome = group.attrs.get("ome", group.attrs)
    assert [channel["label"] for channel in ome["omero"]["channels"]] == NAMES
    np.testing.assert_array_equal(group["0"], STACK.swapaxes(1, 2))
