import liffile
import nd2
import numpy as np
import pytest
import zarr

from benchmarks.vendor_files import write_czi, write_dm, write_lif, write_nd2
from pipeline.formats import default_output, open_source
from pipeline.image.planes import whole
from tests.formats.fields.checks import assert_holds, draw, images, read_back, steps
from tests.formats.tiff.samples import convert

CZI_XML = """<ImageDocument><Metadata><Information><Image><ComponentBitCount>12</ComponentBitCount>
<Dimensions><Channels><Channel Name="DAPI"><Color>#FF0000FF</Color></Channel><Channel Name="GFP"/></Channels>
<S><Scenes><Scene Index="1" Name="B2"/></Scenes></S></Dimensions></Image></Information>
<Scaling><Items><Distance Id="X"><Value>2.5e-7</Value></Distance></Items></Scaling>
</Metadata></ImageDocument>"""


@pytest.mark.parametrize("zstd", [False, True])
def test_czi_scenes_are_series_with_their_channels_and_pixel_size(tmp_path, zstd):
    pixels = draw((2, 2, 3, 9, 11))
    blocks = [({"S": s, "C": c, "Z": z + 5, "X": 40 * s}, pixels[s, c, z]) for s, c, z in np.ndindex(2, 2, 3)]
    write_czi(tmp_path / "a.czi", blocks, CZI_XML, zstd)
    first, second = images(tmp_path / "a.czi")
    assert_holds(first, pixels[0], "CZYX")
    assert_holds(second, pixels[1], "CZYX")
    assert [(c.name, c.colour) for c in second.metadata.channels] == [("DAPI", "0000FF"), ("GFP", None)]
    assert (second.name, steps(second), second.metadata.axes["X"].origin) == (
        "B2",
        {"X": (0.25, "micrometer")},
        10,
    )
    assert (second.valid, second.metadata.significant_bits) == (None, 12)


@pytest.mark.parametrize("zstd", [False, True])
def test_a_czi_mosaic_is_stitched_with_later_tiles_on_top_and_gaps_masked(tmp_path, zstd):
    under, over = draw((2, 8, 10, 3), "u1")
    overview = {"M": 2, "X": -4, "zoom": 2}, draw((6, 8, 3), "u1")
    write_czi(
        tmp_path / "a.czi",
        [({"M": 1, "X": 2, "Y": 3}, over), ({"M": 0, "X": -4}, under), overview],
        zstd=zstd,
    )
    expected, covered = np.zeros((11, 16, 3), "u1"), np.zeros((11, 16, 3), bool)
    for box, tile in ((np.s_[:8, :10], under), (np.s_[3:, 6:], over)):
        expected[box], covered[box] = tile, True
    image = read_back(tmp_path / "a.czi", expected, "YXS")
    assert image.colour
    np.testing.assert_array_equal(image.valid[whole(image)], covered)


def test_czi_phases_become_series_only_if_ome_has_no_axis_left(tmp_path):
    pixels = draw((2, 2, 2, 5, 6), "f4")
    write_czi(
        tmp_path / "a.czi", [({"H": h, "T": t, "Z": z}, pixels[h, t, z]) for h, t, z in np.ndindex(2, 2, 2)]
    )
    for image, expected in zip(images(tmp_path / "a.czi"), pixels, strict=True):
        assert_holds(image, expected, "TZYX")
    write_czi(tmp_path / "b.czi", [({"H": h, "Z": z}, pixels[h, 0, z]) for h, z in np.ndindex(2, 2)])
    read_back(tmp_path / "b.czi", pixels[:, 0], "HZYX")


@pytest.mark.parametrize(
    ("stored", "shape", "dtype", "axes"),
    [
        ("TZCYX", (2, 3, 2, 7, 9), "u2", "TZCYX"),
        ("CZYX", (3, 2, 7, 9), "f4", "CZYX"),
        ("YCX", (7, 2, 9), "u1", "YCX"),
        ("ZYXS", (2, 7, 8, 3), "u1", "ZYXS"),
        ("λYX", (5, 7, 9), "u1", "CYX"),
        ("ZX", (7, 9), "u1", "YX"),
    ],
)
def test_lif_axes_come_in_any_order(tmp_path, stored, shape, dtype, axes):
    write_lif(tmp_path / "a.lif", {"cells": (stored, draw(shape, dtype))}, metres=2e-7)
    np.testing.assert_array_equal(liffile.imread(tmp_path / "a.lif"), draw(shape, dtype))
    image = read_back(tmp_path / "a.lif", draw(shape, dtype), axes)
    assert steps(image)["X"] == steps(image)["Y"] == (0.2, "micrometer")


def test_lif_tiles_are_series_and_a_line_is_named_as_left_out(tmp_path):
    tiles = draw((2, 3, 7, 9))
    write_lif(tmp_path / "a.lif", {"line": ("X", draw(9)), "scan": ("TMYX", tiles)})
    source = open_source(str(tmp_path / "a.lif"))
    assert source.omitted == ("line, which has no planes",)
    assert default_output(source).name == "a.denoised.ome.zarr"
    assert [image.name for image in source.images] == ["scan tile 0", "scan tile 1", "scan tile 2"]
    read_back(tmp_path / "a.lif", tiles[:, 2], "TYX", series=2)


@pytest.mark.parametrize("zipped", [False, True])
def test_nd2_positions_are_series(tmp_path, zipped):
    write_nd2(tmp_path / "a.nd2", draw((2, 3, 2, 7, 9, 2)), "TPZ", ["DAPI", "GFP"], zipped=zipped)
    expected, found = nd2.imread(tmp_path / "a.nd2"), images(tmp_path / "a.nd2")
    for position, image in enumerate(found):
        assert_holds(image, expected[:, position], "TZCYX")
    assert [image.name for image in found] == ["well 0", "well 1", "well 2"]
    assert [(c.name, c.colour) for c in image.metadata.channels] == [("DAPI", "FF0000"), ("GFP", "FF0000")]
    assert steps(image) == {"T": (0.25, "second"), "Z": (2, "micrometer")} | dict.fromkeys(
        "YX", (0.5, "micrometer")
    )


@pytest.mark.parametrize("zipped", [False, True])
def test_nd2_colour_in_padded_rows_reads_as_rgb_and_a_lost_frame_is_masked(tmp_path, zipped):
    pixels = draw((3, 7, 9, 3), "u1")
    write_nd2(tmp_path / "a.nd2", pixels, "T", ["camera"], zipped=zipped, skip=2)
    pixels[2] = 0
    image = read_back(tmp_path / "a.nd2", pixels, "TYXS")
    assert image.valid[whole(image)].all(axis=(1, 2, 3)).tolist() == [True, True, False]
    assert "never acquired" in image.assumptions[0]


@pytest.mark.parametrize(
    ("version", "shape", "dtype", "units", "axes"),
    [
        (3, (7, 9), "u4", ["µm", "µm"], "YX"),
        (4, (5, 7, 9), "f4", ["eV", "µm", "µm"], "CYX"),
        (3, (5, 7, 9), "u1", ["", "µm", "µm"], "ZYX"),
        (4, (2, 3, 7, 9), "i2", ["nm", "nm", "µm", "µm"], "IQYX"),
    ],
)
def test_digital_micrograph_is_read_without_its_thumbnail(tmp_path, version, shape, dtype, units, axes):
    write_dm(tmp_path / "a.dm", draw(shape, dtype), units, version)
    image = read_back(tmp_path / "a.dm", draw(shape, dtype), axes)
    assert (steps(image)["X"], image.metadata.axes["X"].origin) == ((0.5, "micrometer"), 2)


def test_the_names_of_colour_channels_reach_each_sample_in_ome_zarr(tmp_path):
    write_czi(tmp_path / "a.czi", [({"C": c}, draw((5, 6, 3), "u1")) for c in range(2)], CZI_XML)
    convert(tmp_path / "a.czi", tmp_path / "a.ome.zarr")
    shown = zarr.open_group(tmp_path / "a.ome.zarr").attrs["ome"]["omero"]["channels"]
    assert [channel["label"] for channel in shown[2:4]] == ["DAPI blue", "GFP red"]
