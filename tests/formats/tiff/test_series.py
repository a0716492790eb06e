import json
import struct

import numpy as np
import pytest
import tifffile

from pipeline.errors import InputError
from pipeline.formats import Target, check_output, open_source
from pipeline.image.metadata import Axis, Channel
from pipeline.storage import parse
from tests.formats.tiff.samples import grey_page, handmade, noise, opened, pixels_of, text


def test_an_imagej_hyperstack_has_its_axes_sizes_and_channels(tmp_path):
    array, ramp = noise((4, 3, 2, 8, 9), "u1"), np.arange(256, dtype="u1")
    tables = [np.stack([ramp, 0 * ramp, ramp]), np.stack([0 * ramp, ramp, 0 * ramp])]
    notes = {"axes": "TZCYX", "unit": "um", "spacing": 2.5, "finterval": 0.1, "LUTs": tables}
    notes["Labels"] = ["DAPI", "GFP"] * 12
    tifffile.imwrite(tmp_path / "a.tif", array, imagej=True, resolution=(4, 2), metadata=notes)
    image = opened(tmp_path / "a.tif")
    assert (image.axes, image.colour) == ("TZCYX", False)
    assert image.metadata.channels == (Channel("DAPI", "FF00FF"), Channel("GFP", "00FF00"))
    sizes = {letter: (axis.spacing, axis.unit) for letter, axis in image.metadata.axes.items()}
    um = "micrometer"
    assert sizes == {"T": (0.1, "second"), "Z": (2.5, um), "Y": (0.5, um), "X": (0.25, um)}
    np.testing.assert_array_equal(pixels_of(image), array)


def test_unnamed_axes_get_distinct_letters(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", noise((2, 5, 6, 7, 8)))
    assert opened(tmp_path / "a.tif").axes == "QIJYX"


def test_a_slide_gives_its_full_level_and_names_the_rest(tmp_path):
    array = noise((96, 128, 3), "u1")
    with tifffile.TiffWriter(tmp_path / "a.svs") as writer:
        options = {"metadata": None, "description": "Aperio Image Library\r\n128x96|AppMag = 20|MPP = 0.499"}
        writer.write(array, tile=(32, 32), **options)
        writer.write(array[::8, ::8], **options)
        writer.write(array[::4, ::4], tile=(32, 32), **options)
        writer.write(array[:20, :20], subfiletype=1, metadata=None, description="Aperio\r\nlabel 20x20")
        writer.write(array[:10, :40], subfiletype=9, metadata=None, description="Aperio\r\nmacro 40x10")
    source = open_source(str(tmp_path / "a.svs"))
    (image,) = source.images
    np.testing.assert_array_equal(pixels_of(image), array)
    assert image.metadata.axes["X"] == Axis(spacing=0.499, unit="micrometer")
    assert "label image" in check_output(source, Target(parse("out.tif")))[0]


@pytest.mark.parametrize("options", [{"subfiletype": 1}, {"tile": (16, 16)}])
def test_overviews_are_not_images(tmp_path, options):
    array = noise((200, 100))
    with tifffile.TiffWriter(tmp_path / "a.tif") as writer:
        writer.write(array, tile=(16, 16), metadata=None)
        for step in (2, 10, 20):
            writer.write(array[::step, ::step], metadata=None, **options)
    assert opened(tmp_path / "a.tif").shape == (200, 100)


@pytest.mark.parametrize(
    "first", [{"metadata": None}, {}, {"description": "ImageJ=1.5\nimages=1\n", "metadata": None}]
)
def test_no_page_is_dropped_or_mistaken_for_its_neighbours(tmp_path, first):
    planes = [noise((20, 20), seed=seed) for seed in range(10)]
    planes[3], planes[5] = noise((10, 10)), noise((20, 20), "i2")
    with tifffile.TiffWriter(tmp_path / "a.tif") as writer:
        for number, plane in enumerate(planes):
            writer.write(plane, **({"metadata": None} if number else first))
    images = open_source(str(tmp_path / "a.tif")).images
    assert [(image.shape, image.dtype) for image in images] == [
        ((8, 20, 20), "u2"),
        ((10, 10), "u2"),
        ((20, 20), "i2"),
    ]
    np.testing.assert_array_equal(pixels_of(images[0])[-1], planes[-1])


def test_a_stack_of_half_the_size_is_an_image_of_its_own(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as writer:
        for side in (64, 32):
            writer.write(noise((2, side, side)), tile=(16, 16), metadata={"axes": "CYX"})
    images = open_source(str(tmp_path / "a.tif")).images
    assert [(image.axes, image.shape[-1]) for image in images] == [("CYX", 64), ("CYX", 32)]


def test_an_unsuitable_series_asks_for_another_to_be_picked(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as writer:
        writer.write(noise((8, 8)))
        writer.write(noise((8, 8)) > 50)
    with pytest.raises(InputError, match=r"bilevel.*series 1.*--series"):
        open_source(str(tmp_path / "a.tif"))
    assert opened(tmp_path / "a.tif", series=0).dtype == "u2"


def test_a_metamorph_stack_has_one_directory_for_all_its_planes(tmp_path):
    array = noise((3, 6, 7))
    planes = struct.pack("<6I", 1, 2, 2455000, 0, 2455000, 0) * 3
    _, tags = grey_page(array[0], {279: array[0].nbytes, 33628: (4, 2, struct.pack("<4I", 0, 0, 1, 0))})
    handmade(tmp_path / "a.stk", [(array.tobytes(), tags | {33629: (5, 3, planes)})])
    image = opened(tmp_path / "a.stk")
    assert image.axes == "ZYX"
    np.testing.assert_array_equal(pixels_of(image), array)


def test_lsm_channels_are_not_colour_and_its_thumbnails_are_not_planes(tmp_path):
    array = noise((4, 3, 16, 18), "u1")
    info = np.zeros(1, tifffile.TIFF.CZ_LSMINFO)
    sizes = {"DimensionX": 18, "DimensionY": 16, "DimensionZ": 4, "DimensionChannels": 3, "DimensionTime": 1}
    voxel = {"VoxelSizeX": 2e-7, "VoxelSizeY": 2e-7, "VoxelSizeZ": 1e-6}
    for name, value in {"MagicNumber": 0x400494C, "StructureSize": info.nbytes, **sizes, **voxel}.items():
        info[name] = value
    options = {"photometric": "rgb", "planarconfig": "separate", "metadata": None}
    with tifffile.TiffWriter(tmp_path / "a.lsm") as writer:
        for z, planes in enumerate(array):
            writer.write(
                planes, extratags=[] if z else [(34412, "B", info.nbytes, info.tobytes(), True)], **options
            )
            writer.write(planes[:, ::2, ::2], subfiletype=1, **options)
    image = opened(tmp_path / "a.lsm")
    assert (image.axes, image.colour) == ("ZCYX", False)
    assert image.metadata.axes["X"].spacing == pytest.approx(0.2)
    np.testing.assert_array_equal(pixels_of(image), array)


@pytest.mark.parametrize("count", [3, 12])
def test_an_early_scanimage_file_keeps_every_frame(tmp_path, count):
    array = noise((count, 8, 8))
    handmade(
        tmp_path / "a.tif", [grey_page(plane, {270: text("state.acq.numberOfFrames=1")}) for plane in array]
    )
    np.testing.assert_array_equal(pixels_of(opened(tmp_path / "a.tif")), array)


@pytest.mark.parametrize(("count", "axes"), [(12, "ZTCYX"), (10, "TCYX"), (4, "TCYX")])
def test_scanimage_channels_are_told_apart_even_if_the_run_was_stopped(tmp_path, count, axes):
    array, path = noise((count, 8, 8), "i2"), tmp_path / "a.tif"
    settings = b"SI.hChannels.channelSave = [1;2]\nSI.hStackManager.framesPerSlice = 3\n\0"
    with open(path, "wb") as file, tifffile.TiffWriter(file, bigtiff=True) as writer:
        file.write(struct.pack("<4I", 117637889, 3, len(settings), 0) + settings)
        for plane in array:
            writer.write(plane, software="SI.LINE_FORMAT_VERSION = 1", metadata=None)
    image = opened(path)
    assert image.axes == axes
    np.testing.assert_array_equal(pixels_of(image).reshape(array.shape), array)


def test_micromanager_planes_are_placed_by_its_index(tmp_path):
    array, path = noise((3, 2, 18, 19)), tmp_path / "a_MMStack.ome.tif"
    summary = {"MicroManagerVersion": "2.0", "Frames": 3, "Channels": 2, "Slices": 1, "Positions": 1}
    summary = json.dumps(summary | {"ChNames": ["DAPI", "Cy5"], "PixelSize_um": 0.3}).encode()
    order = [(t, c) for c in range(2) for t in range(3)]
    pages = [grey_page(array[at], {51123: text('{"Camera": "demo"}')}) for at in order]
    directories = handmade(path, pages, bytes(32) + summary)
    content = path.read_bytes()
    head = struct.pack("<8I", 54773648, len(content), 483765892, 0, 99384722, 0, 2355492, len(summary))
    entries = [struct.pack("<5I", c, 0, t, 0, at) for (t, c), at in zip(order, directories, strict=True)]
    path.write_bytes(content[:8] + head + content[40:] + struct.pack("<2I", 3453623, 6) + b"".join(entries))
    image = opened(path)
    assert [channel.name for channel in image.metadata.channels] == ["DAPI", "Cy5"]
    np.testing.assert_array_equal(np.einsum(f"{image.axes}->TCYX", pixels_of(image)), array)


def test_electron_microscopes_give_their_pixel_size(tmp_path):
    settings = "[Scan]\r\nPixelWidth=2.5e-009\r\nPixelHeight=2.5e-009\r\n"
    tifffile.imwrite(tmp_path / "a.tif", noise((8, 8)), extratags=[(34682, "s", 0, settings, True)])
    assert opened(tmp_path / "a.tif").metadata.axes["Y"] == Axis(spacing=2.5, unit="nanometer")


@pytest.mark.parametrize(("density", "spacing"), [(72, None), (2540, 10)])
def test_a_default_print_density_is_no_pixel_size(tmp_path, density, spacing):
    tifffile.imwrite(tmp_path / "a.tif", noise((8, 8)), resolution=(density, density), resolutionunit="inch")
    assert opened(tmp_path / "a.tif").metadata.axes.get("X", Axis()).spacing == pytest.approx(spacing)
