import h5py
import hdf5plugin
import netCDF4
import numpy as np
import pytest
import rasterio
import xarray
from rasterio.warp import transform

from benchmarks.library_files import write_bdv, write_hdf5, write_imaris, write_netcdf
from benchmarks.vendor_files import write_n5
from pipeline.errors import IncompleteSetError, InputError
from pipeline.formats import open_source
from tests.formats.fields.checks import assert_holds, draw, images, read_back, steps
from tests.formats.tiff.samples import convert

MICRONS = {"Z": (2, "micrometer"), "Y": (0.5, "micrometer"), "X": (0.5, "micrometer")}


def test_imaris_is_cut_to_its_stated_size(tmp_path):
    write_imaris(tmp_path / "a.ims", draw((11, 2, 3, 9, 20)))
    image = read_back(tmp_path / "a.ims", draw((11, 2, 3, 9, 20)), "TCZYX")
    assert steps(image) == MICRONS | {"Z": (0.5, "micrometer"), "T": (3, "second")}
    assert (image.metadata.channels[1].name, image.metadata.axes["X"].origin) == ("dye 1", 10.25)


@pytest.mark.parametrize("name", ["a.h5", "a.xml"])
def test_bigdataviewer_tiles_are_series_of_unsigned_channels(tmp_path, name):
    pixels = draw((2, 2, 3, 2, 7, 9))
    write_bdv(tmp_path / "a.h5", pixels)
    for tile, image in zip((0, 1), images(tmp_path / name), strict=True):
        assert_holds(image, pixels[:, tile], "TCZYX")
    assert (steps(image), image.metadata.channels[2].name) == (MICRONS, "dye 2")
    assert {file.name for file in open_source(str(tmp_path / name)).files} == {"a.h5", "a.xml"}


@pytest.mark.parametrize("options", [{}, {"compression": "gzip"}, hdf5plugin.Bitshuffle()])
def test_a_lone_dataset_beside_tables_is_the_image(tmp_path, options):
    write_hdf5(tmp_path / "a.h5", draw((3, 20, 30), ">i4"), "scan/frames", **options)
    write_hdf5(tmp_path / "a.h5", draw((100, 3), "f8"), "positions")
    with h5py.File(tmp_path / "a.h5", "a") as root:
        root["alias"], root["scan/loop"] = root["scan/frames"], root["/"]
        root["alias"].attrs.update(element_size_um=[2, 0.5, 0.5], _FillValue=-1, scale_factor=0.1)
    image = read_back(tmp_path / "a.h5", draw((3, 20, 30), ">i4"), "ZYX")
    assert (steps(image), image.nodata, image.metadata.channels[0].scale) == (MICRONS, -1, 0.1)


def test_several_datasets_are_listed_unless_nexus_names_the_signal(tmp_path):
    for seed, name in enumerate(["entry/dark", "entry/plot/counts"]):
        write_hdf5(tmp_path / "a.h5", draw((20, 30), seed=seed), name)
    with pytest.raises(
        InputError, match=r"--series 0: entry/dark \(20 × 30\)\n.*--series 1: entry/plot/counts"
    ):
        open_source(str(tmp_path / "a.h5"))
    read_back(tmp_path / "a.h5", draw((20, 30), seed=1), "YX", series=1)
    with h5py.File(tmp_path / "a.h5", "a") as root:
        root["entry/plot"].attrs.update(NX_class="NXdata", signal="counts", axes=["x", "y"])
        root["entry/plot/x"] = np.arange(21) * 0.5
        root["entry/plot/x"].attrs["units"] = "mm"
    assert steps(read_back(tmp_path / "a.h5", draw((20, 30), seed=1), "XY")) == {"X": (0.5, "millimeter")}
    assert "--series 0: entry/dark" in open_source(str(tmp_path / "a.h5")).omitted[0]


@pytest.mark.parametrize("is_virtual", [False, True])
def test_pixels_in_another_file_count_as_input_and_must_be_there(tmp_path, is_virtual):
    write_hdf5(tmp_path / "frames.h5", draw((2, 20, 30)))
    with h5py.File(tmp_path / "a.h5", "w") as root:
        root.create_group("plot").attrs["NX_class"] = "NXdata"
        if is_virtual:
            layout = h5py.VirtualLayout((2, 20, 30), "u2")
            layout[:] = h5py.VirtualSource("frames.h5", "data", (2, 20, 30))
            root.create_virtual_dataset("plot/data", layout)
        else:
            root["plot/data"] = h5py.ExternalLink("frames.h5", "data")
    read_back(tmp_path / "a.h5", draw((2, 20, 30)), "IYX")
    assert [file.name for file in open_source(str(tmp_path / "a.h5")).files] == ["a.h5", "frames.h5"]
    (tmp_path / "frames.h5").unlink()
    with pytest.raises(IncompleteSetError, match=r"frames\.h5"):
        open_source(str(tmp_path / "a.h5"))


def test_a_chunk_too_large_to_decode_is_refused_before_any_is_read(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as root:
        root.create_dataset("data", (2**15, 2**15), "u2", chunks=(2**15, 2**15), compression="gzip")
    with pytest.raises(InputError, match=r"2\.0 GiB of pixels in one piece"):
        open_source(str(tmp_path / "a.h5"))


def test_n5_is_read_at_its_first_level_with_its_axes_reversed(tmp_path):
    pixels = draw((5, 9, 11), "f4")
    pixels[:2, :4, :4] = 0
    for level, stored in enumerate([pixels, pixels[::2, ::2, ::2]]):
        write_n5(tmp_path / f"a.n5/raw/s{level}", stored, (2, 4, 4))
    (tmp_path / "a.n5/attributes.json").write_text(
        '{"pixelResolution": {"dimensions": [0.5, 0.5, 2], "unit": "um"}}'
    )
    assert steps(read_back(tmp_path / "a.n5", pixels, "ZYX")) == MICRONS
    (tmp_path / "a.n5/attributes.json").unlink()
    read_back(tmp_path / "a.n5", pixels, "IYX")
    read_back(tmp_path / "a.n5/raw/s1", pixels[::2, ::2, ::2], "IYX")


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
def test_netcdf_keeps_its_packing_and_its_grid(tmp_path, kind):
    stored = draw((2, 20, 30), "i2")
    write_netcdf(
        tmp_path / "a.nc", stored, kind, -1, _Unsigned="true", scale_factor=0.5, valid_max=np.int16(-6)
    )
    image = read_back(tmp_path / "a.nc", stored.view("u2"), "TYX")
    assert (image.nodata, image.metadata.channels[0].scale, image.metadata.zarr["valid_max"]) == (
        65535,
        0.5,
        65530,
    )
    place = image.metadata.georeference
    assert (place.crs, place.transform) == ("EPSG:4326", (-0.125, 0.25, 0, -0.125, 0, 0.25))


@pytest.mark.filterwarnings("ignore:Consolidated")
def test_netcdf_becomes_the_group_that_xarray_reads_from_it(tmp_path):
    write_netcdf(tmp_path / "a.nc", draw((2, 20, 30), "f4"), fill=np.nan, units="mm")
    with netCDF4.Dataset(tmp_path / "a.nc", "a") as root:
        root.title = "showers"
        root.createVariable("height", "i4")[...] = 2
        root.createVariable("station", str, ["time"])[:] = np.array(["Köln", "Bonn"], object)
        root.createVariable("quality", "i1", ["lat", "lon"]).flag_values = [0, 1]
        root["quality"][:] = draw((20, 30), "i1") % 2
    assert "'quality' holds flags" in convert(tmp_path / "a.nc", tmp_path / "a.zarr")[0]
    with xarray.open_dataset(tmp_path / "a.nc") as expected:
        written = xarray.open_zarr(tmp_path / "a.zarr").load()
        del written.attrs["tiledenoise"]
        xarray.testing.assert_identical(written, expected)


def test_a_grid_mapping_in_kilometres_is_placed_in_a_geotiff_as_gdal_places_it(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as root:
        for name, values in (("y", [9, 7, 5]), ("x", [100, 102, 104, 106])):
            root.createDimension(name, len(values))
            root.createVariable(name, "f8", [name])[:] = values
            root[name].setncatts({"units": "km", "standard_name": f"projection_{name}_coordinate"})
        mapping = {"latitude_of_projection_origin": 52, "longitude_of_projection_origin": 10}
        root.createVariable("grid", "i4").setncatts(
            mapping | {"grid_mapping_name": "lambert_azimuthal_equal_area"}
        )
        root.createVariable("rain", "f4", ["y", "x"]).grid_mapping = "grid"
    convert(tmp_path / "a.nc", tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as written:
        (longitude,), (latitude,) = transform(
            written.crs, "EPSG:4326", [written.bounds.left], [written.bounds.top]
        )
    # The corner lies 99 km east and 10 km north of the origin.
    assert (longitude, latitude) == pytest.approx((11.44, 52.08), abs=0.01)


def test_minc_is_not_taken_for_plain_hdf5(tmp_path):
    write_hdf5(tmp_path / "a.mnc", draw((20, 30)), "minc-2.0/image/0/image")
    with pytest.raises(InputError, match="mnc2nii"):
        open_source(str(tmp_path / "a.mnc"))
