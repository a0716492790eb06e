import gzip

import nibabel
import numpy as np
import pytest
import tifffile

from tests.formats.fields.checks import draw, read_back, steps
from tests.formats.tiff.samples import convert

OBLIQUE = np.array([[0, -1.2, 2.4, 10], [0.5, 0, 0, -20], [0, 1.6, 1.8, 30], [0, 0, 0, 1]])


@pytest.mark.parametrize(
    ("kind", "name", "shape", "dtype", "axes"),
    [
        (nibabel.Nifti1Image, "a.nii.gz", (2, 3, 7, 9), ">i2", "TZYX"),
        (nibabel.Nifti2Image, "a.nii", (1, 7, 9), "f8", "ZYX"),
        (nibabel.Nifti1Pair, "a.img", (2, 1, 3, 7, 9), "u1", "CTZYX"),
        (nibabel.Nifti1Pair, "a.hdr", (3, 7, 9), "u2", "ZYX"),
    ],
)
@pytest.mark.parametrize("between", [None, "b.zarr"])
def test_a_volume_keeps_its_place_and_scale_and_loses_its_texts(
    tmp_path, kind, name, shape, dtype, axes, between
):
    given = kind(
        draw(shape, dtype).T,
        OBLIQUE,
        kind.header_class(endianness=np.dtype(dtype).byteorder.strip("|") or "<"),
    )
    given.set_data_dtype(dtype)
    given.set_qform(OBLIQUE, "scanner")
    given.header.set_slope_inter(0.5, -3)
    given.header["descrip"] = given.header["aux_file"] = b"Surname"
    given.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"Surname"))
    given.to_filename(tmp_path / name)
    image = read_back(tmp_path / name, draw(shape, dtype), axes)
    assert [steps(image)[axis] for axis in "XYZ"] == [
        (0.5, "millimeter"),
        (2, "millimeter"),
        (3, "millimeter"),
    ]
    if between:
        assert "NAME.nii.gz" in convert(tmp_path / name, tmp_path / between)[-1]
    assert convert(tmp_path / (between or name), tmp_path / "b.nii.gz") == []
    given, written = nibabel.load(tmp_path / name), nibabel.load(tmp_path / "b.nii.gz")
    np.testing.assert_array_equal(written.get_fdata(), given.get_fdata())
    for form in ("get_sform", "get_qform", "get_zooms"):
        np.testing.assert_allclose(getattr(written.header, form)(), getattr(given.header, form)(), atol=1e-5)
    assert written.header.diagnose_binaryblock(written.header.binaryblock) == ""
    assert b"Surname" not in gzip.decompress((tmp_path / "b.nii.gz").read_bytes())


def test_analyze_is_read_as_nifti_without_a_place(tmp_path):
    nibabel.AnalyzeImage(draw((3, 7, 9), "i2").T, np.diag([1, 2, 3, 1])).to_filename(tmp_path / "a.img")
    assert steps(read_back(tmp_path / "a.img", draw((3, 7, 9), "i2"), "ZYX"))["Y"] == (2, "millimeter")


@pytest.mark.parametrize(
    ("axes", "shape", "order", "written"),
    [
        ("TZCYX", (2, 3, 4, 7, 9), (4, 3, 1, 0, 2), (9, 7, 3, 2, 4)),
        ("TYX", (2, 7, 9), (2, 1, 0), (9, 7, 1, 2)),
    ],
)
def test_other_images_get_niftis_order_of_axes(tmp_path, axes, shape, order, written):
    notes = {"axes": axes, "unit": "um", "finterval": 3}
    tifffile.imwrite(tmp_path / "a.tif", draw(shape), imagej=True, resolution=(0.01, 0.01), metadata=notes)
    convert(tmp_path / "a.tif", tmp_path / "b.nii")
    image = nibabel.load(tmp_path / "b.nii")
    np.testing.assert_array_equal(image.dataobj, draw(shape).transpose(order).reshape(written))
    assert np.take(image.header.get_zooms(), [0, 1, 3]).tolist() == pytest.approx([0.1, 0.1, 3])


def test_colour_stays_colour_and_a_long_axis_takes_nifti_2(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", draw((2, 2**15, 3), "u1"))
    convert(tmp_path / "a.tif", tmp_path / "b.nii")
    image = nibabel.load(tmp_path / "b.nii")
    assert isinstance(image, nibabel.Nifti2Image)
    np.testing.assert_array_equal(np.asarray(image.dataobj)["B"].T, draw((2, 2**15, 3), "u1")[..., 2])
    assert read_back(tmp_path / "b.nii", draw((2, 2**15, 3), "u1"), "YXS").colour
