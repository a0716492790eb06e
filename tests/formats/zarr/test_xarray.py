"""Groups that xarray wrote, and that xarray must open again."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
import zarr

from pipeline.errors import InputError
from pipeline.formats import open_source
from pipeline.image.metadata import Channel
from tests.formats.zarr.stores import REPORT, noise, read, run, save, snapshot

GRID = ("time", "lat", "lon")
both_versions = pytest.mark.parametrize("version", [2, 3])


def sea_ice():
    ice = noise(2, 6, 8) * 0.5 + 10
    ice[:, :2] = np.nan
    dataset = xr.Dataset(
        {
            "ice": (GRID, ice, {"units": "%", "long_name": "Ice"}),
            "kind": (GRID, noise(2, 6, 8) % 2, {"flag_values": [0, 1], "flag_meanings": "sea land"}),
            "cloud_mask": (GRID[1:], noise(6, 8) % 2),
            "coast": (GRID[1:], noise(6, 8) > 50),
            "profile": (("station", "level"), noise(3, 5) * 1.0),
            "lat_bounds": (("lat", "side"), noise(6, 2) * 1.0),
            "depth": ("station", [1.0, np.nan, 3.0]),
            "empty": ("nothing", np.zeros(0)),
        },
        {
            "time": np.array(["2020-01-01", "2020-01-03"], "M8[ns]"),
            "lat": ("lat", 60 - 0.5 * np.arange(6), {"units": "degrees_north", "bounds": "lat_bounds"}),
            "lon": ("lon", 10 + 0.25 * np.arange(8), {"units": "degrees_east"}),
            "area": (GRID[1:], noise(6, 8) * 1.0),
            "station": ["Ny-Ålesund", "Alert", "Nord"],
            "owner": ("station", np.array(["a", "bb", "ccc"], object)),
            "orbit": 7,
        },
        {"title": "Sea ice"},
    )
    dataset.ice.encoding = {"dtype": "i2", "scale_factor": 0.5, "add_offset": 10.0, "_FillValue": -32767}
    dataset.depth.encoding = {"dtype": "i2", "_FillValue": 99}
    return dataset


@both_versions
def test_only_gridded_intensities_are_images_and_they_come_packed(tmp_path, version):
    (image,) = open_source(save(sea_ice(), tmp_path, version)).images
    assert (image.name, image.axes, image.dtype, image.nodata) == ("ice", "TYX", np.int16, -32767)
    assert image.metadata.channels == (Channel(scale=0.5, offset=10, unit="%"),)
    assert (image.metadata.axes["T"].spacing, image.metadata.axes["T"].unit) == (2, "day")
    assert image.metadata.georeference.crs == "EPSG:4326"
    assert image.metadata.georeference.transform == (9.875, 0.25, 0, 60.25, 0, -0.5)


@both_versions
@pytest.mark.parametrize("dtype", [None, "float32"])
def test_xarray_finds_the_images_changed_and_all_else_identical(tmp_path, version, dtype):
    path = save(sea_ice(), tmp_path / "in.zarr", version)
    files = snapshot(tmp_path / "in.zarr")
    *warnings, for_gis = run(open_source(path), tmp_path / "out.zarr", dtype)
    assert "--zarr-format 2" in for_gis
    before, after = xr.open_zarr(path).load(), xr.open_zarr(tmp_path / "out.zarr", consolidated=True).load()
    assert after.attrs.pop("tiledenoise") == {"format_version": 1, "report": REPORT}
    before["ice"].values += 100 * 0.5
    xr.testing.assert_identical(after, before)
    assert after.ice.encoding["dtype"] == (dtype or "int16")
    assert sorted(warning.split("'")[1] for warning in warnings) == ["cloud_mask", "coast", "kind", "profile"]
    assert snapshot(tmp_path / "in.zarr") == files


@both_versions
def test_consolidated_metadata_is_that_of_the_output(tmp_path, version):
    run(open_source(save(sea_ice(), tmp_path / "in.zarr", version)), tmp_path / "out.zarr", "float32")
    members = json.loads((tmp_path / "out.zarr/zarr.json").read_text())["consolidated_metadata"]["metadata"]
    files = (tmp_path / "out.zarr").glob("*/zarr.json")
    assert members == {file.parent.name: json.loads(file.read_text()) for file in files}
    assert not (tmp_path / "out.zarr/.zmetadata").exists()


@both_versions
def test_a_tree_of_datasets_keeps_its_branches_and_inherits_coordinates(tmp_path, version):
    band = xr.Dataset({"red": (("b", "a"), noise(4, 5))})
    root = xr.Dataset(
        coords={"a": ("a", np.arange(5) * 2.0, {"axis": "Y"}), "b": ("b", np.arange(4), {"axis": "X"})}
    )
    source = open_source(
        save(xr.DataTree.from_dict({"/": root, "/r10/x": band, "/r9": band}), tmp_path / "in", version)
    )
    assert [(image.name, image.axes) for image in source.images] == [("r9/red", "XY"), ("r10/x/red", "XY")]
    run(source, tmp_path / "out.zarr")
    tree = xr.open_datatree(tmp_path / "out.zarr", engine="zarr", consolidated=True)
    assert (tree["r10/x/red"] == noise(4, 5) + 100).all()


def test_a_variable_that_was_not_chosen_is_copied_with_a_warning(tmp_path):
    dataset = xr.Dataset({"a": (("y", "x"), noise(4, 5)), "b": (("y", "x"), noise(4, 5))})
    source = open_source(save(dataset, tmp_path / "in.zarr", 3))
    (warning,) = run(replace(source, images=source.images[1:]), tmp_path / "out.zarr")
    after = xr.open_zarr(tmp_path / "out.zarr")
    assert "'a' was not chosen" in warning
    assert (after.a == dataset.a).all()
    assert (after.b == dataset.b + 100).all()


@both_versions
def test_a_float_fill_value_is_nodata(tmp_path, version):
    dataset = xr.Dataset({"a": (("y", "x"), np.full((4, 5), np.nan))})
    dataset.a.encoding = {"_FillValue": 999.5}
    (image,) = open_source(save(dataset, tmp_path, version)).images
    assert image.nodata == 999.5 == read(image)[0, 0]


def test_every_missing_value_is_invalid(tmp_path):
    attributes = {"_FillValue": -1, "missing_value": [-2, -3]}
    zarr.create_array(tmp_path, data=np.array([[-1, -2], [-3, 4]], "i2"), attributes=attributes)
    (image,) = open_source(str(tmp_path)).images
    assert (read(image, image.valid) & (read(image) != image.nodata)).tolist() == [[0, 0], [0, 1]]


@pytest.mark.parametrize("array", ["", "ice"])
@pytest.mark.parametrize("limits", [{"valid_range": [1, 120]}, {"valid_max": 120.5}])
def test_pixels_within_the_valid_range_stay_within_it(tmp_path, limits, array):
    pixels = np.array([[5, 90], [130, 999]], "i2")
    zarr.create_array(tmp_path / "in", name=array, data=pixels, attributes=limits | {"_FillValue": 999})
    run(open_source(str(tmp_path / "in")), tmp_path / "out.zarr")
    assert zarr.open_array(tmp_path / "out.zarr" / array)[:].tolist() == [[105, 120], [230, 999]]


def test_unsigned_pixels_stored_as_signed_are_read_as_unsigned(tmp_path):
    attributes = {"_Unsigned": "true", "_FillValue": -1}
    zarr.create_array(tmp_path, data=np.array([[127, -128]], "i1"), attributes=attributes)
    (image,) = open_source(str(tmp_path)).images
    assert (read(image).tolist(), image.nodata) == ([[127, 128]], 255)


def test_coordinates_outrank_a_stale_geotransform_and_name_the_bands(tmp_path):
    mapping = ((), 0, {"crs_wkt": 'PROJCRS["UTM"]', "GeoTransform": "0 30 0 900 0 -30"})
    dataset = xr.Dataset(
        {"scene": (("band", "y", "x"), noise(3, 2, 3), {"grid_mapping": "utm"}), "utm": mapping},
        {"band": ["red", "green", "blue"], "y": [585.0, 555], "x": [315.0, 345, 375]},
    )
    (image,) = open_source(save(dataset, tmp_path, 2)).images
    assert image.colour
    assert [channel.name for channel in image.metadata.channels] == ["red", "green", "blue"]
    assert image.metadata.georeference.crs == 'PROJCRS["UTM"]'
    assert image.metadata.georeference.transform == (300, 30, 0, 600, 0, -30)


def test_uneven_coordinates_give_no_transform(tmp_path):
    dataset = xr.Dataset({"a": (("y", "x"), noise(2, 3))}, {"y": [5.0, 6], "x": [1.0, 2, 4]})
    assert open_source(save(dataset, tmp_path, 3)).images[0].metadata.georeference is None


def test_a_group_of_flags_alone_is_refused(tmp_path):
    with pytest.raises(InputError, match="'kind' holds flags"):
        open_source(save(sea_ice()[["kind"]], tmp_path, 3))


@both_versions
def test_a_missing_variable_is_noticed(tmp_path, version):
    path = save(sea_ice(), tmp_path, version)
    shutil.rmtree(tmp_path / "lon")
    with pytest.raises(InputError, match="lists 'lon', which is missing"):
        open_source(path)


def test_a_variable_copied_without_its_hidden_files_is_noticed(tmp_path):
    path = save(sea_ice(), tmp_path, 2, consolidated=False)
    for file in (tmp_path / "ice").glob(".z*"):
        file.unlink()
    with pytest.raises(InputError, match="'ice' has chunks but no"):
        open_source(path)


@pytest.mark.parametrize("version", [2, 3])
def test_xarray_reads_the_same_from_either_zarr_format(tmp_path, version):
    source = open_source(save(sea_ice(), tmp_path / "in.zarr", version))
    for zarr_format in (2, 3):
        run(source, tmp_path / f"{zarr_format}.zarr", zarr_format=zarr_format)
    old, new = (xr.open_zarr(tmp_path / f"{n}.zarr", consolidated=True, zarr_format=n).load() for n in (2, 3))
    xr.testing.assert_equal(old, new)
