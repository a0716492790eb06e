"""Images from any format, written as one array or as OME-Zarr."""

import json
from dataclasses import replace
from xml.etree import ElementTree

import dask.array
import fsspec
import ngff_zarr
import numpy as np
import pytest
import rasterio
import zarr
from ome_zarr_models.v05 import Image as OmeImage

from pipeline.errors import InputError
from pipeline.formats import Target, check_output, open_source, write_output
from pipeline.image.metadata import Axis, Channel, Georeference, Metadata
from pipeline.storage import parse
from tests.formats.zarr.stores import (
    REPORT,
    edit_json,
    image_of,
    noise,
    read,
    run,
    snapshot,
    source_of,
    stage,
)

PLACE = Georeference(
    "EPSG:32618", (300.0, 30.0, 1.0, 900.0, 2.0, -30.0), {"GeoKeyDirectoryTag": [1, 1, 0, 0]}
)
METADATA = Metadata(
    axes={"Y": Axis("y", 0.5, "micrometer"), "X": Axis("x", 0.25, "micrometer", 8.0)},
    channels=tuple(Channel(f"<band {n}>", scale=0.1 * n, offset=-1.0) for n in range(1, 5)),
    orientation=6,
    min_is_white=True,
    georeference=PLACE,
    tiff={"Artist": "the scanner"},
)
VALID = noise(20, 300) > 30
both_suffixes = pytest.mark.parametrize("name", ["out.zarr", "out.ome.zarr"])


class PlaneMask:
    def __getitem__(self, box):
        return VALID[box[:2]][..., None]


def scene():
    fields = {"colour": True, "alpha": 3, "nodata": 7, "valid": PlaneMask(), "metadata": METADATA}
    return image_of(noise(20, 300, 4), "YXS", name="scene", **fields)


def validated(path):
    OmeImage.from_zarr(zarr.open_group(path, mode="r"))
    return ngff_zarr.from_ngff_zarr(str(path))


def test_a_plain_zarr_is_one_array_that_zarr_and_dask_open(tmp_path):
    assert run(source_of(image_of(noise(2, 9, 8, 3), "TYXS")), tmp_path / "out.zarr") == []
    array = zarr.open(tmp_path / "out.zarr", mode="r")
    assert array.metadata.dimension_names == ("t", "y", "x", "s")
    assert array.attrs["tiledenoise"]["report"] == REPORT
    assert (dask.array.from_zarr(str(tmp_path / "out.zarr")).compute() == noise(2, 9, 8, 3) + 100).all()


def test_an_array_keeps_its_attributes_and_dimension_names(tmp_path):
    attributes = {"camera": {"gain": 2}, "scale_factor": 0.5, "units": "K"}
    zarr.create_array(
        tmp_path / "in", data=noise(4, 5), attributes=attributes, dimension_names=["row", "col"]
    )
    assert run(open_source(str(tmp_path / "in")), tmp_path / "out.zarr") == []
    array = zarr.open_array(tmp_path / "out.zarr")
    assert attributes.items() < array.attrs.asdict().items()
    assert array.metadata.dimension_names == ("row", "col")


@both_suffixes
@pytest.mark.parametrize("generations", [1, 2])
def test_our_reader_gets_everything_back(tmp_path, name, generations):
    source = source_of(scene())
    for generation in range(generations):
        run(source, tmp_path / f"{generation}{name}")
        source = open_source(str(tmp_path / f"{generation}{name}"))
    (image,) = source.images
    assert (image.name, image.colour, image.alpha, image.nodata) == ("scene", True, 3, 7)
    assert (read(image, image.valid).squeeze() == VALID).all()
    axes = {letter: image.metadata.axes[letter] for letter in "YX"}
    assert replace(image.metadata, axes=axes, zarr={}) == METADATA


@both_suffixes
def test_what_other_programs_will_not_see_is_named(name):
    warning, for_gis = check_output(source_of(scene()), Target(parse(name)))
    assert "--zarr-format 2" in for_gis
    assert all(thing in warning for thing in ("orientation", "scale", "alpha", "Artist"))
    assert ("georeferencing" in warning, "mask" in warning) == ("ome" in name, "ome" not in name)


def test_an_array_is_placed_by_geozarr_attributes_alone(tmp_path):
    run(source_of(scene()), tmp_path / "out.zarr")
    edit_json(tmp_path / "out.zarr/zarr.json", lambda document: document["attributes"].pop("tiledenoise"))
    assert zarr.open_array(tmp_path / "out.zarr").attrs["spatial:transform"] == [30, 1, 300, 2, -30, 900]
    (image,) = open_source(str(tmp_path / "out.zarr")).images
    assert image.metadata.georeference == replace(PLACE, tiff_tags={})


def test_a_description_of_another_shape_is_not_believed(tmp_path):
    run(source_of(scene()), tmp_path / "out.zarr")
    zarr.open_array(tmp_path / "out.zarr").resize((10, 300, 2))
    (image,) = open_source(str(tmp_path / "out.zarr")).images
    assert (image.alpha, image.valid) == (None, None)


@both_suffixes
@pytest.mark.parametrize("nodata", [np.nan, -np.inf, -3.4028227e38])
def test_odd_numbers_leave_the_metadata_strict_json(tmp_path, name, nodata):
    pixels = np.full((4, 5), nodata, "f4")
    image = image_of(pixels, "YX", nodata=nodata, metadata=Metadata(tiff={"Vendor": {"tilt": np.nan}}))
    run(source_of(image), tmp_path / name)
    for file in (tmp_path / name).rglob("zarr.json"):
        json.loads(file.read_text(), parse_constant=pytest.fail)
    np.testing.assert_equal(open_source(str(tmp_path / name)).images[0].nodata, nodata)


def test_other_readers_see_the_pyramid_pixel_size_channels_and_mask(tmp_path):
    run(source_of(scene()), tmp_path / "out.ome.zarr")
    multiscales = validated(tmp_path / "out.ome.zarr")
    full, half = multiscales.images
    assert (full.data.shape, half.data.shape) == ((4, 20, 300), (4, 10, 150))
    assert (half.scale["y"], half.scale["x"], half.axes_units["x"]) == (1, 0.5, "micrometer")
    assert (full.translation["x"], half.translation["x"]) == (8, 8.125)
    channels = multiscales.metadata.omero.channels
    assert (channels[0].label, channels[0].color) == ("<band 1>", "FF0000")
    mask = ngff_zarr.from_ngff_zarr(str(tmp_path / "out.ome.zarr/labels/valid")).images
    assert (np.asarray(mask[0].data)[0] == VALID).all()
    assert (np.asarray(mask[1].data)[0] == VALID.reshape(10, 2, 150, 2).any(axis=(1, 3))).all()


@pytest.mark.parametrize(
    ("axes", "shape", "dimensions", "arrange", "warnings"),
    [
        ("YX", (1, 1), "yx", lambda a: a, 0),
        ("YXS", (5, 6, 3), "cyx", lambda a: a.transpose(2, 0, 1), 0),
        ("TZCYX", (2, 3, 4, 5, 6), "tczyx", lambda a: a.transpose(0, 2, 1, 3, 4), 0),
        ("XYT", (5, 6, 2), "tyx", lambda a: a.T, 0),
        ("IYX", (3, 5, 6), "zyx", lambda a: a, 1),
        ("QZYX", (2, 3, 5, 6), "tzyx", lambda a: a, 1),
        ("RTCZYX", (1, 2, 2, 2, 5, 6), "tczyx", lambda a: a[0], 0),
        ("RTZYX", (3, 2, 1, 5, 6), "tzyx", lambda a: a[:, :, 0].swapaxes(0, 1), 1),
        ("CYXS", (2, 5, 6, 3), "cyx", lambda a: a.transpose(0, 3, 1, 2).reshape(6, 5, 6), 1),
    ],
)
def test_any_axes_are_put_in_the_order_of_ome_zarr(tmp_path, axes, shape, dimensions, arrange, warnings):
    assert len(run(source_of(image_of(noise(*shape), axes)), tmp_path / "out.ome.zarr")) == warnings
    (image,) = validated(tmp_path / "out.ome.zarr").images
    assert "".join(image.dims) == dimensions
    np.testing.assert_array_equal(image.data, arrange(noise(*shape)) + 100, strict=True)


def test_more_axes_than_ome_zarr_has_are_refused():
    with pytest.raises(InputError, match=r"plain \.zarr"):
        check_output(source_of(image_of(noise(2, 2, 2, 5, 6), "RTZYX")), Target(parse("out.ome.zarr")))


def test_several_series_need_ome_zarr_or_a_choice(tmp_path):
    names = ['a <b> & "c"', "µ"]
    source = source_of(
        image_of(noise(5, 6), "YX", name=names[0]), image_of(noise(2, 7, 8), "CYX", name=names[1])
    )
    with pytest.raises(InputError, match=r"--series.*\.ome\.zarr"):
        check_output(source, Target(parse("out.zarr")))
    run(source, tmp_path / "out.ome.zarr")
    assert (np.asarray(validated(tmp_path / "out.ome.zarr/1").images[0].data) == noise(2, 7, 8) + 100).all()
    assert [image.name for image in open_source(str(tmp_path / "out.ome.zarr")).images] == names
    xml = ElementTree.parse(tmp_path / "out.ome.zarr/OME/METADATA.ome.xml")
    assert [image.get("Name") for image in xml.getroot()] == names


@both_suffixes
def test_writing_again_after_a_kill_gives_the_same_store_and_shares_the_shards(tmp_path, name):
    source = source_of(image_of(noise(9, 600), "YX"))
    staged, output = stage(source, tmp_path), str(tmp_path / name)
    (tmp_path / "staged/0/c/0/0.5f3a.partial").write_text("half a shard")
    before = snapshot(tmp_path / "staged")
    write_output(source, staged, Target(parse(output)), parse(output), REPORT)
    first = snapshot(tmp_path / name)
    (tmp_path / name / "left over").write_text("")
    write_output(source, staged, Target(parse(output)), parse(output), REPORT)
    assert snapshot(tmp_path / name) == first
    assert snapshot(tmp_path / "staged") == before
    assert not any(key.endswith(".partial") for key in first)
    assert (tmp_path / "staged/0/c/0/0").stat().st_nlink == 2


@both_suffixes
def test_an_output_at_a_url_is_copied(tmp_path, name):
    source, url = source_of(image_of(noise(9, 600), "YX")), f"memory://{tmp_path.name}/{name}"
    write_output(source, stage(source, tmp_path), Target(parse(url)), parse(url), REPORT)
    assert (read(open_source(url).images[0]) == noise(9, 600) + 100).all()
    fsspec.filesystem("memory").rm(url, recursive=True)


@both_suffixes
def test_a_folder_may_have_any_name(tmp_path, name):
    output = tmp_path / "a::b [1]* é" / name
    run(source_of(scene()), output)
    assert read(open_source(str(output)).images[0]).max() == 199


@both_suffixes
def test_a_geotiff_comes_back_through_zarr_with_its_place_nodata_and_mask(tmp_path, name):
    profile = {"crs": "EPSG:32618", "transform": rasterio.Affine(30, 0, 300, 0, -30, 900), "nodata": 7}
    with rasterio.open(tmp_path / "in.tif", "w", "GTiff", 300, 20, 3, dtype="uint16", **profile) as file:
        file.write(noise(3, 20, 300))
        file.write_mask(VALID)
        file.scales = (1, 2, 3)
    run(open_source(str(tmp_path / "in.tif")), tmp_path / name)
    source, back = open_source(str(tmp_path / name)), str(tmp_path / "back.tif")
    write_output(source, stage(source, tmp_path / "again"), Target(parse(back)), parse(back), REPORT)
    with rasterio.open(back) as file:
        assert {key: file.profile[key] for key in profile} == profile
        assert file.scales == (1, 2, 3)
        assert ((file.read_masks(1) > 0) == VALID).all()
        assert (file.read() == np.where(noise(3, 20, 300) == 7, 7, noise(3, 20, 300) + 200)).all()
