import numpy as np
import pytest
import tifffile

from tests.formats.tiff.samples import convert, noise, opened

HOUNSFIELD = {"cf": 0, "c0": -32768.0, "c1": 1.0, "vunit": "HU"}


def test_a_hyperstack_stays_one(tmp_path):
    notes = {"axes": "TZCYX", "spacing": 2.5, "unit": "um", "finterval": 3, "tunit": "min"}
    notes["Labels"] = ["DAPI", "α-SMA"] * 12
    pixels = noise((3, 4, 2, 20, 30))
    tifffile.imwrite(tmp_path / "in.tif", pixels, imagej=True, resolution=(4, 2), metadata=notes)
    convert(tmp_path / "in.tif", tmp_path / "out.tif")
    with tifffile.TiffFile(tmp_path / "out.tif") as tiff:
        (series,), page = tiff.series, tiff.pages[0]
        assert (series.kind, series.axes, page.is_tiled, page.resolution) == (
            "imagej",
            "TZCYX",
            False,
            (4, 2),
        )
        assert series.dataoffset, "ImageJ reads an uncompressed stack in one run"
        np.testing.assert_array_equal(series.asarray(), pixels)
        for key in ("spacing", "finterval", "tunit", "Labels"):
            assert tiff.imagej_metadata[key] == notes[key]


def test_a_calibration_is_kept_or_its_loss_is_named(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", noise((8, 8)), imagej=True, metadata=HOUNSFIELD)
    assert convert(tmp_path / "in.tif", tmp_path / "out.tif") == []
    with tifffile.TiffFile(tmp_path / "out.tif") as tiff:
        assert HOUNSFIELD.items() <= tiff.imagej_metadata.items()
    assert "c0=-32768" in convert(tmp_path / "in.tif", tmp_path / "out.ome.tif")[0]
    assert "c0=-32768" in convert(tmp_path / "in.tif", tmp_path / "float.tif", "f4")[0]
    convert(tmp_path / "in.tif", tmp_path / "out.zarr")
    (channel,) = opened(tmp_path / "out.zarr").metadata.channels
    assert (channel.scale, channel.offset, channel.unit) == (1, -32768, "HU")


def test_an_image_too_large_for_strips_says_what_opens_it(tmp_path, monkeypatch):
    monkeypatch.setattr("pipeline.formats.tiff.layout._IMAGEJ_PLANE", 100)
    tifffile.imwrite(tmp_path / "in.tif", noise((8, 8)))
    assert "Bio-Formats" in convert(tmp_path / "in.tif", tmp_path / "out.tif")[0]


@pytest.mark.parametrize("name", ["α-SMA µ", "two\nlines", "a &#181; b"])
def test_ome_xml_has_no_character_references(tmp_path, name):
    notes = {"axes": "YX", "PhysicalSizeX": 0.2, "Channel": {"Name": ["placeholder"]}}
    tifffile.imwrite(tmp_path / "in.ome.tif", noise((8, 8)), metadata=notes)
    xml = tifffile.tiffcomment(tmp_path / "in.ome.tif")
    references = "".join(f"&#{ord(letter)};" for letter in name)
    tifffile.tiffcomment(tmp_path / "in.ome.tif", xml.replace("placeholder", references))
    convert(tmp_path / "in.ome.tif", tmp_path / "out.ome.tif")
    xml = tifffile.tiffcomment(tmp_path / "out.ome.tif")
    assert "&#" not in xml
    assert tifffile.xml2dict(xml)["OME"]["Image"]["Pixels"]["Channel"]["Name"] == name.replace("\n", " ")
