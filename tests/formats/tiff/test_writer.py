import json
import tracemalloc
from dataclasses import replace

import fsspec
import numpy as np
import ome_types
import pytest
import rasterio
import tifffile
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.rpc import RPC
from rasterio.transform import Affine

from pipeline.errors import InputError
from pipeline.formats import Target, check_output, open_source, write_output
from pipeline.formats.tiff import layout, writer
from pipeline.image import Image, Source
from pipeline.image.metadata import Axis, Channel, Georeference, Metadata
from pipeline.storage import parse
from tests.formats.tiff.samples import convert, geotiff, noise, opened, pixels_of

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

NAMES = ["out.tif", "out.ome.tif"]
AWKWARD = '<b>&amp; "µ" 細胞 ]]> \''
CUSTOM_CRS = "+proj=laea +lat_0=12 +lon_0=34 +R=1560800 +units=m"


def image_of(array, axes, **fields):
    return Image(array, array.shape, array.dtype, axes, **fields)


@pytest.fixture
def in_tiles(monkeypatch):
    """Small images are written as large ones are."""
    monkeypatch.setattr("pipeline.formats.tiff.layout._SMALL_PLANE", 0)


def source_of(*images):
    return Source(parse("in.tif"), images, ())


def validated(path):
    """The OME-XML, checked against the copy of the schema that ome-types ships."""
    with tifffile.TiffFile(path) as tiff:
        return ome_types.from_xml(tiff.ome_metadata, validate=True)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.data())
def test_any_order_of_axes_comes_back(tmp_path_factory, data):
    others = data.draw(st.lists(st.sampled_from("TZCS"), unique=True, max_size=3))
    axes = "".join(data.draw(st.permutations([*others, "Y", "X"])))
    shape = [data.draw(st.sampled_from([1, 5, 33] if letter in "YX" else [1, 2, 3])) for letter in axes]
    array = noise(shape, data.draw(st.sampled_from(["u1", "i1", "u2", "i4", "f4", "f8"])))
    path = tmp_path_factory.mktemp("axes") / data.draw(st.sampled_from(NAMES))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(layout, "_TILE_BYTES", 256)
        patch.setattr(layout, "_READ_BYTES", data.draw(st.sampled_from([1, 3000, 10**6])))
        patch.setattr(writer, "_SMALLEST_OVERVIEW", 20)
        warnings = convert(source_of(image_of(array, axes)), path)
    image = opened(path)
    before = [letter for letter, size in zip(axes, shape, strict=True) if size > 1]
    after = [letter for letter, size in zip(image.axes, image.shape, strict=True) if size > 1]
    expected = array.squeeze().transpose([before.index(letter) for letter in after])
    np.testing.assert_array_equal(pixels_of(image).squeeze(), expected, strict=True)
    np.testing.assert_array_equal(tifffile.imread(path).squeeze(), expected)
    assert bool(warnings) == (before != after)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("crs", ["EPSG:32633", "EPSG:4326", CUSTOM_CRS])
@pytest.mark.parametrize("interleave", ["pixel", "band"])
def test_rasterio_reads_the_same_geotiff(tmp_path, name, crs, interleave):
    array = noise((2, 30, 1100), "i2")
    with geotiff(tmp_path / "in.tif", array, crs=crs, nodata=-32768, interleave=interleave) as dataset:
        dataset.scales, dataset.offsets = (0.0001, 2), (1000, 0)
        dataset.descriptions, dataset.units = (AWKWARD, "nir"), ("K", "m")
        dataset.update_tags(MISSION=AWKWARD, AREA_OR_POINT="Point")
        dataset.update_tags(1, STATISTICS_MEAN="60", WAVELENGTH="865")
    assert convert(tmp_path / "in.tif", tmp_path / name) == []
    with rasterio.open(tmp_path / "in.tif") as before, rasterio.open(tmp_path / name) as after:
        for field in ("crs", "transform", "nodata", "scales", "offsets", "descriptions", "units", "dtypes"):
            assert getattr(after, field) == getattr(before, field), field
        assert (after.tags()["MISSION"], after.tags(1)) == (AWKWARD, {"WAVELENGTH": "865"})
        assert json.loads(after.tags()["TILEDENOISE"])["report"] == {"method": "none"}
        assert after.overviews(1) == [2, 4]
        np.testing.assert_array_equal(after.read(), array)


def test_control_points_and_rpcs_are_kept(tmp_path):
    points = [GroundControlPoint(row, row % 7, 10 + row / 99, 50 - row / 77, 3) for row in range(200)]
    scalars = [
        f"{name}_{kind}" for name in ("height", "lat", "line", "long", "samp") for kind in ("off", "scale")
    ]
    series = [f"{name}_{kind}_coeff" for name in ("line", "samp") for kind in ("num", "den")]
    rpcs = RPC(**dict.fromkeys(scalars, 2.0), **dict.fromkeys(series, [0.5] * 20))
    geotiff(
        tmp_path / "in.tif", noise((1, 8, 8)), transform=None, crs="EPSG:4326", gcps=points, rpcs=rpcs
    ).close()
    convert(tmp_path / "in.tif", tmp_path / "out.tif")
    with rasterio.open(tmp_path / "in.tif") as before, rasterio.open(tmp_path / "out.tif") as after:
        assert [point.asdict() for point in after.gcps[0]] == [point.asdict() for point in before.gcps[0]]
        assert (len(after.gcps[0]), after.gcps[1]) == (200, CRS.from_epsg(4326))
        assert after.rpcs.to_dict() == before.rpcs.to_dict()


@pytest.mark.parametrize(
    "crs",
    [
        *("EPSG:4326", "EPSG:4269", "EPSG:7844", "EPSG:4087", "EPSG:32633"),
        CRS.from_epsg(4269).to_wkt(),
        CRS.from_epsg(3035).to_wkt(version="WKT2_2019"),
        CRS.from_string(CUSTOM_CRS).to_wkt(),
        CRS.from_string(CUSTOM_CRS).to_wkt(version="WKT2_2019"),
    ],
    ids=lambda crs: crs[:12],
)
def test_a_georeferenced_stack_from_another_format_becomes_bands(tmp_path, crs):
    array, transform = noise((3, 8, 9)), Affine(28, 10, 500_000, 9, -27, 4_000_000)
    metadata = Metadata(georeference=Georeference(crs, transform.to_gdal()))
    convert(source_of(image_of(array, "TYX", metadata=metadata)), tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as dataset:
        assert (dataset.crs, dataset.transform) == (CRS.from_user_input(crs), transform)
        np.testing.assert_array_equal(dataset.read(), array)
    assert opened(tmp_path / "out.tif").axes == "TYX"


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("axes", ["YXS", "CYX"])
def test_rasterio_reads_the_same_mask(tmp_path, name, axes):
    valid = noise((35, 1030)) > 30
    array, mask = noise((35, 1030, 3), "u1"), valid[..., None]
    if axes == "CYX":
        array, mask = np.moveaxis(array, 2, 0), valid[None]
    image = image_of(array, axes, colour=True, valid=np.broadcast_to(mask, array.shape))
    convert(source_of(image), tmp_path / name)
    with rasterio.open(tmp_path / name) as dataset:
        np.testing.assert_array_equal(dataset.dataset_mask() > 0, valid)
    again = opened(tmp_path / name)
    assert again.colour
    np.testing.assert_array_equal(again.valid[tuple(slice(0, n) for n in again.shape)].squeeze(), valid)


@pytest.mark.usefixtures("in_tiles")
def test_overviews_are_means_of_valid_pixels(tmp_path):
    array = np.tile(np.array([[10, 20], [30, -1]], "i2"), (20, 300))
    convert(source_of(image_of(array, "YX", nodata=-1)), tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif", overview_level=0) as dataset:
        np.testing.assert_array_equal(dataset.read(1), np.full((20, 300), 20))
    assert not (tmp_path / "out.tif.overviews").exists()


def test_ome_types_validates_the_xml_and_names_stay_text(tmp_path):
    axes = {
        "X": Axis(None, 0.25, "micrometer", 40),
        "Z": Axis(None, 300, "nanometer"),
        "T": Axis(None, 2, "minute"),
    }
    metadata = Metadata(
        axes, (Channel(AWKWARD, "FF8000"), Channel("bell\a", "0000FF")), tiff={"description": AWKWARD}
    )
    stack, photo = noise((2, 2, 3, 20, 600)), noise((9, 9, 3), "u1")
    images = image_of(stack, "TCZYX", name=AWKWARD, metadata=metadata), image_of(photo, "YXS", colour=True)
    assert convert(source_of(*images), tmp_path / "out.ome.tif") == []
    first, second = validated(tmp_path / "out.ome.tif").images
    assert (first.name, first.description, second.pixels.size_c) == (AWKWARD, AWKWARD, 3)
    assert [(each.name, each.color.as_rgb_tuple()) for each in first.pixels.channels] == [
        (AWKWARD, (255, 128, 0)),
        ("bell\ufffd", (0, 0, 255)),
    ]
    assert (first.pixels.physical_size_z, first.pixels.physical_size_z_unit.value) == (300, "nm")
    assert (first.pixels.time_increment_unit.value, first.pixels.planes[0].position_x) == ("min", 40)
    with tifffile.TiffFile(tmp_path / "out.ome.tif") as tiff:
        assert [level.shape[-1] for level in tiff.series[0].levels] == [600, 300]
        np.testing.assert_array_equal(tiff.series[0].asarray(), stack)
        np.testing.assert_array_equal(tiff.series[1].asarray(), photo)


@pytest.mark.parametrize("name", NAMES)
def test_several_images_keep_their_own_metadata(tmp_path, name):
    images = [
        image_of(
            noise((2, 20, 600), seed=n),
            "CYX",
            name=f"well {n}",
            nodata=n,
            metadata=Metadata(
                {"X": Axis(None, n + 0.5, "micrometer")}, (Channel(f"a{n}"), Channel("b", scale=2))
            ),
        )
        for n in range(3)
    ]
    convert(source_of(*images), tmp_path / name)
    for before, after in zip(images, open_source(str(tmp_path / name)).images, strict=True):
        assert (after.name, after.nodata, after.metadata) == (before.name, before.nodata, before.metadata)
        np.testing.assert_array_equal(pixels_of(after), before.pixels)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        (
            (8, 9),
            {"photometric": "miniswhite", "extratags": [(274, "H", 1, 6, True), (315, "s", 0, "Me", True)]},
        ),
        ((8, 9), {"colormap": np.arange(256, dtype="u2") * np.array([[257], [0], [257]], "u2")}),
        ((8, 9), {"resolution": (2000, 4000), "resolutionunit": "centimeter"}),
        ((8, 9), {"resolution": (72, 72), "resolutionunit": "inch"}),
        ((8, 9, 4), {"photometric": "separated"}),
        ((8, 9, 4), {"photometric": "rgb", "extrasamples": [1], "iccprofile": b"profile\0\0"}),
        ((8, 9, 3), {"photometric": "minisblack", "planarconfig": "contig", "extrasamples": [0, 2]}),
    ],
)
def test_the_tags_that_say_how_to_show_the_pixels_are_kept(tmp_path, name, shape, options):
    tifffile.imwrite(tmp_path / "in.tif", noise(shape, "u1"), **options)
    convert(tmp_path / "in.tif", tmp_path / name)
    with tifffile.TiffFile(tmp_path / "in.tif") as before, tifffile.TiffFile(tmp_path / name) as after:
        for code in (262, 274, 282, 283, 296, 315, 320, 338, 34675):
            np.testing.assert_equal(after.pages[0].tags.valueof(code), before.pages[0].tags.valueof(code))


@pytest.mark.usefixtures("in_tiles")
def test_a_slides_description_does_not_make_the_output_pass_for_its_format(tmp_path):
    description = "Aperio Image Library\r\n|MPP = 0.5"
    tifffile.imwrite(
        tmp_path / "in.svs", noise((16, 1200)), tile=(16, 16), description=description, metadata=None
    )
    convert(tmp_path / "in.svs", tmp_path / "out.tif")
    with tifffile.TiffFile(tmp_path / "out.tif") as tiff:
        assert description in tiff.pages[0].description
        assert len(tiff.series[0].levels) == 3


@pytest.mark.parametrize(
    ("image", "name", "dtype", "warning"),
    [
        (image_of(noise((8, 8), "f2"), "YX"), "a.ome.tif", None, "no float16"),
        (image_of(noise((2, 8, 8)), "IYX"), "a.ome.tif", None, "no axis I"),
        (
            image_of(noise((2, 8, 8)), "ZYX", valid=np.ones((2, 8, 8), bool)),
            "a.tif",
            None,
            "cannot hold the mask",
        ),
        (
            image_of(noise((8, 8)), "YX", metadata=Metadata(tiff={"display table": ["000000"]})),
            "a.tif",
            "f4",
            "table",
        ),
    ],
)
def test_what_the_format_cannot_hold_is_named(tmp_path, image, name, dtype, warning):
    (given,) = convert(source_of(image), tmp_path / name, dtype)
    assert warning in given
    np.testing.assert_array_equal(tifffile.imread(tmp_path / name), image.pixels)


@pytest.mark.parametrize(
    "image", [image_of(noise((8, 8), "i8"), "YX"), image_of(noise((2, 2, 2, 8, 8)), "PTZYX")]
)
def test_what_ome_cannot_hold_at_all_is_refused_before_any_work(image):
    with pytest.raises(InputError, match=r"Write \.tif or \.zarr"):
        check_output(source_of(image), Target(parse("a.ome.tif")))


@pytest.mark.usefixtures("in_tiles")
def test_bigtiff_is_used_only_when_the_size_may_need_it(tmp_path, monkeypatch):
    source = source_of(image_of(np.random.default_rng(0).integers(0, 2**16, (600, 600), "u2"), "YX"))
    convert(source, tmp_path / "small.tif")
    monkeypatch.setattr(writer, "CLASSIC_BYTES", (tmp_path / "small.tif").stat().st_size)
    convert(source, tmp_path / "big.tif")
    assert [(tmp_path / name).read_bytes()[2] for name in ("small.tif", "big.tif")] == [42, 43]


def test_writing_again_after_a_kill_gives_the_same_file_also_at_a_url(tmp_path):
    image = image_of(noise((20, 600)), "YX")
    zarr.create_array(tmp_path / "staged", data=image.pixels)
    (tmp_path / "assembled").write_bytes(bytes(10**5))
    for destination in (str(tmp_path / "assembled"), "memory://written/assembled"):
        write_output(
            source_of(replace(image, pixels=None)),
            [parse(tmp_path / "staged")],
            Target(parse("a.tif")),
            parse(destination),
            {},
        )
    assert fsspec.filesystem("memory").cat_file("/written/assembled") == (tmp_path / "assembled").read_bytes()


def test_an_output_of_a_later_release_is_refused(tmp_path):
    convert(source_of(image_of(noise((8, 8)), "YX")), tmp_path / "a.tif")
    content = (tmp_path / "a.tif").read_bytes()
    (tmp_path / "a.tif").write_bytes(content.replace(b'"format_version": 1', b'"format_version": 2'))
    with pytest.raises(InputError, match="newer tiledenoise"):
        open_source(str(tmp_path / "a.tif"))


@pytest.mark.usefixtures("in_tiles")
def test_many_interleaved_bands_are_assembled_without_holding_them_all(tmp_path):
    shape, staged, output = (512, 600, 64), str(tmp_path / "staged"), str(tmp_path / "out.tif")
    array = zarr.create_array(staged, shape=shape, dtype="f8", chunks=(512, 512, 1), shards=(512, 512, 8))
    for band in range(0, 64, 8):
        array[..., band : band + 8] = 1
    tracemalloc.start()
    write_output(
        source_of(image_of(array, "YXS")),
        [parse(staged)],
        Target(parse(output), workers=2),
        parse(output),
        {},
    )
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < array.nbytes / 2
