import fsspec
import numpy as np
import pytest
import tifffile

from pipeline.errors import InputError
from pipeline.formats import default_output, open_source
from pipeline.image.metadata import Axis, Channel
from tests.formats.tiff.samples import noise, opened, pixels_of

PLANES = noise((3, 6, 7))
OME = '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" {}>{}</OME>'


def image_xml(planes):
    sizes = 'SizeX="7" SizeY="6" SizeZ="3" SizeC="1" SizeT="1"'
    return (
        f'<Image ID="Image:0"><Pixels DimensionOrder="XYZCT" Type="uint16" {sizes}>{planes}</Pixels></Image>'
    )


def write_set(folder, *, companion):
    entry = '<TiffData FirstZ="{0}" IFD="0"><UUID FileName="z{0}.ome.tif">urn:uuid:{0}</UUID></TiffData>'
    image = image_xml("".join(entry.format(z) for z in range(3)))
    if companion:
        (folder / "set.companion.ome").write_text(OME.format("", image))
    for z, plane in enumerate(PLANES):
        body = '<BinaryOnly MetadataFile="set.companion.ome"/>' if companion else image
        xml = OME.format(f'UUID="urn:uuid:{z}"', body)
        tifffile.imwrite(folder / f"z{z}.ome.tif", plane, description=xml, metadata=None)


@pytest.mark.parametrize(
    ("companion", "name"), [(False, "z1.ome.tif"), (True, "z1.ome.tif"), (True, "set.companion.ome")]
)
def test_any_file_of_a_set_opens_all_of_it(tmp_path, companion, name):
    write_set(tmp_path, companion=companion)
    source = open_source(str(tmp_path / name))
    assert sorted(map(str, source.files)) == sorted(map(str, tmp_path.iterdir()))
    assert default_output(source).text == str(tmp_path / f"{name.partition('.')[0]}.denoised.ome.zarr")
    np.testing.assert_array_equal(pixels_of(source.images[0]), PLANES)


def test_a_set_opens_from_a_url(tmp_path):
    write_set(tmp_path, companion=True)
    for file in tmp_path.iterdir():
        fsspec.filesystem("memory").pipe_file(f"/set/{file.name}", file.read_bytes())
    np.testing.assert_array_equal(pixels_of(opened("memory://set/z0.ome.tif")), PLANES)


@pytest.mark.parametrize("name", ["z2.ome.tif", "set.companion.ome"])
def test_a_missing_member_is_named(tmp_path, name):
    write_set(tmp_path, companion=True)
    (tmp_path / name).unlink()
    with pytest.raises(InputError, match=f"{name} is missing"):
        open_source(str(tmp_path / "z0.ome.tif"))


def test_a_renamed_file_and_planes_out_of_order_are_read(tmp_path):
    entry = '<TiffData FirstZ="{}" IFD="{}"><UUID FileName="old.ome.tif">urn:uuid:1</UUID></TiffData>'
    xml = OME.format("", image_xml("".join(entry.format(2 - page, page) for page in range(3))))
    tifffile.imwrite(tmp_path / "new.tif", PLANES, photometric="minisblack", description=xml, metadata=None)
    np.testing.assert_array_equal(pixels_of(opened(tmp_path / "new.tif")), PLANES[::-1])


def test_planes_never_acquired_are_zero_and_stray_pages_are_named(tmp_path):
    xml = OME.format("", image_xml('<TiffData IFD="0" PlaneCount="2"/>'))
    tifffile.imwrite(tmp_path / "a.tif", PLANES, photometric="minisblack", description=xml, metadata=None)
    source = open_source(str(tmp_path / "a.tif"))
    np.testing.assert_array_equal(pixels_of(source.images[0]), [*PLANES[:2], 0 * PLANES[2]])
    assert "does not list" in source.omitted[0]


def test_every_series_is_read_with_its_own_metadata(tmp_path):
    first, second = noise((2, 3, 40, 40)), noise((2, 9, 8, 3), "u1")
    notes = {"axes": "CZYX", "Name": "cells", "PhysicalSizeX": 65, "PhysicalSizeXUnit": "nm"}
    notes["Channel"] = {"Name": ["α", "β"], "Color": [-16776961, 16711935]}
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as writer:
        writer.write(first, photometric="minisblack", subifds=1, metadata=notes)
        writer.write(first[..., ::2, ::2], photometric="minisblack", subfiletype=1)
        writer.write(second, metadata={"axes": "TYXS"})
    one, two = open_source(str(tmp_path / "a.ome.tif")).images
    assert (one.name, one.axes, two.axes, two.colour) == ("cells", "CZYX", "TYXS", True)
    assert one.metadata.axes == {"X": Axis(spacing=65, unit="nanometer")}
    assert one.metadata.channels == (Channel("\u03b1", "FF0000"), Channel("β", "00FF00"))
    np.testing.assert_array_equal(pixels_of(one), first)
    np.testing.assert_array_equal(pixels_of(opened(tmp_path / "a.ome.tif", series=1)), second)


def test_files_named_by_uuid_alone_are_found_or_missed(tmp_path):
    planes, ids = noise((2, 8, 9)), [f"urn:uuid:0000000{z}" for z in (0, 1)]
    data = "".join(f'<TiffData FirstZ="{z}" IFD="0"><UUID>{ids[z]}</UUID></TiffData>' for z in (0, 1))
    sizes = 'DimensionOrder="XYZCT" SizeX="9" SizeY="8" SizeZ="2" SizeC="1" SizeT="1"'
    for z, name in enumerate("ba"):
        xml = f'<OME UUID="{ids[z]}"><Image><Pixels {sizes}>{data}</Pixels></Image></OME>'
        tifffile.imwrite(tmp_path / f"{name}.ome.tif", planes[z], description=xml, metadata=None)
    np.testing.assert_array_equal(pixels_of(opened(tmp_path / "a.ome.tif")), planes)
    (tmp_path / "b.ome.tif").unlink()
    with pytest.raises(InputError, match=ids[0]):
        opened(tmp_path / "a.ome.tif")
