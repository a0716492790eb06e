import io

import mrcfile
import numpy as np
import pytest
import tifffile

from benchmarks.library_files import write_mrc
from pipeline.errors import InputError
from pipeline.formats import flat
from tests.formats.fields.checks import draw, read_back, steps
from tests.formats.tiff.samples import convert


def validated(path):
    complaints = io.StringIO()
    assert mrcfile.validate(path, complaints), complaints.getvalue()
    return mrcfile.open(path)


@pytest.mark.parametrize(
    ("shape", "dtype", "axes", "compression"),
    [((7, 9), "i1", "YX", None), ((3, 7, 9), ">f4", "ZYX", "gzip"), ((2, 3, 7, 9), "u2", "IZYX", None)],
)
def test_a_map_comes_back_with_its_header(tmp_path, shape, dtype, axes, compression):
    with mrcfile.new(tmp_path / "a.map", draw(shape, dtype), compression) as mrc:
        mrc.voxel_size, mrc.header.origin, mrc.header.exttyp = (1.5, 2, 3), (10, 20, 30), b"SERI"
        mrc.set_extended_header(np.frombuffer(b"tilt angles!", "V1"))
        label = mrc.header.label[0]
    image = read_back(tmp_path / "a.map", draw(shape, dtype), axes)
    assert (steps(image)["Y"], image.metadata.axes["Y"].origin) == ((2, "angstrom"), 20)
    assert convert(tmp_path / "a.map", tmp_path / "b.mrc") == []
    with validated(tmp_path / "b.mrc") as mrc:
        np.testing.assert_array_equal(mrc.data, draw(shape, dtype))
        assert (mrc.voxel_size.item(), mrc.header.origin.item()) == ((1.5, 2, 3), (10, 20, 30))
        assert (mrc.extended_header.tobytes(), mrc.header.label[0]) == (b"tilt angles!", label)


def test_the_header_says_which_axis_is_which(tmp_path):
    write_mrc(tmp_path / "a.mrc", draw((5, 7, 9), "f4"), (1, 2, 3))
    with mrcfile.open(tmp_path / "a.mrc", "r+") as mrc:
        mrc.header.mapc, mrc.header.mapr, mrc.header.maps, mrc.header.nxstart = 3, 1, 2, -4
    image = read_back(tmp_path / "a.mrc", draw((5, 7, 9), "f4"), "YXZ")
    assert (steps(image)["Z"], image.metadata.axes["Z"].origin) == ((3, "angstrom"), -12)
    convert(tmp_path / "a.mrc", tmp_path / "b.mrc")
    assert read_back(tmp_path / "b.mrc", draw((5, 7, 9), "f4"), "YXZ").metadata == image.metadata


def test_an_old_imod_file_without_its_mark_has_unsigned_bytes(tmp_path):
    write_mrc(tmp_path / "a.st", draw((2, 7, 9), "i1"))
    data = bytearray((tmp_path / "a.st").read_bytes())
    data[152:156], data[208:216] = b"IMOD", bytes(8)
    (tmp_path / "a.st").write_bytes(data)
    read_back(tmp_path / "a.st", draw((2, 7, 9), "i1").view("u1"), "ZYX")


def test_a_tiff_stack_becomes_a_volume_in_angstroms_block_by_block(tmp_path, monkeypatch):
    monkeypatch.setattr(flat, "_BLOCK_BYTES", 1)
    pixels, notes = draw((3, 600, 700), "u1"), {"axes": "ZYX", "unit": "nm", "spacing": 4}
    tifffile.imwrite(tmp_path / "a.tif", pixels, imagej=True, resolution=(2, 2), metadata=notes)
    assert "written as uint16" in convert(tmp_path / "a.tif", tmp_path / "b.mrc")[0]
    with validated(tmp_path / "b.mrc") as mrc:
        np.testing.assert_array_equal(mrc.data, pixels)
        assert (mrc.is_volume(), mrc.voxel_size.item(), mrc.header.dmax) == (True, (5, 5, 40), pixels.max())


def test_complex_maps_and_outputs_of_too_many_axes_are_refused(tmp_path):
    write_mrc(tmp_path / "a.mrc", np.ones((7, 9), "c8"))
    tifffile.imwrite(tmp_path / "a.tif", draw((2, 2, 2, 7, 9)))
    for name, message in (("a.mrc", "complex"), ("a.tif", "two axes at most")):
        with pytest.raises(InputError, match=message):
            convert(tmp_path / name, tmp_path / "b.mrc")
