import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
from pydicom import uid
from pydicom.encaps import encapsulate

from benchmarks.library_files import dicom_slice, save_dicom
from pipeline.errors import InputError
from pipeline.formats import is_one_image, open_source
from pipeline.storage import parse
from tests.formats.fields.checks import assert_holds, draw, images, read_back, steps
from tests.formats.tiff.samples import convert

VOLUME = draw((4, 7, 9), "i2")


def save_series(folder, depths=(0, 2, 4, 6), prefix="IM", **tags):
    """Neither the names nor the numbers are in the order of the positions."""
    for number, plane, depth in zip((3, 1, 4, 2), VOLUME, depths, strict=False):
        save_dicom(folder / f"{prefix}{number}", dicom_slice(plane, depth, InstanceNumber=number, **tags))


def test_a_series_is_in_the_order_of_its_positions_and_lies_there_in_nifti(tmp_path):
    save_series(tmp_path / "ct", RescaleSlope=2, RescaleIntercept=-1024, Modality="CT")
    (tmp_path / "ct/README").write_text("words")
    assert is_one_image(parse(tmp_path / "ct"))
    image = read_back(tmp_path / "ct", VOLUME, "ZYX")
    assert steps(image) == {"Z": (2, "millimeter"), "Y": (0.5, "millimeter"), "X": (0.75, "millimeter")}
    assert convert(tmp_path / "ct", tmp_path / "a.nii") == list(image.assumptions) == []
    written = nibabel.load(tmp_path / "a.nii")
    np.testing.assert_array_equal(written.get_fdata().T, VOLUME * 2.0 - 1024)
    assert (written.affine @ [4, 2, 3, 1]).tolist() == [-13, -21, 6, 1]
    assert any("scale and offset" in warning for warning in convert(tmp_path / "ct", tmp_path / "a.tif"))
    read_back(tmp_path / "ct/IM1", VOLUME[1], "YX")


def test_a_gap_a_copy_and_a_slice_of_another_shape_are_named(tmp_path):
    save_series(tmp_path, (0, 2, 6, 8))
    (image,) = images(tmp_path)
    assert "IM1 and IM4 are 4 mm apart, and most 2" in image.assumptions[0]
    assert steps(image)["Z"] == (2, "millimeter")
    for pixels, message in ((VOLUME[0], "IM9 has 2 frames"), (VOLUME[0, :5], "IM9 is 5 × 9")):
        save_dicom(tmp_path / "IM9", dicom_slice(pixels, InstanceNumber=9))
        with pytest.raises(InputError, match=message):
            open_source(str(tmp_path))


def test_repeated_positions_are_times_and_other_series_are_apart(tmp_path):
    save_series(tmp_path, prefix="b", TemporalPositionIdentifier=1, SeriesNumber=2)
    save_series(tmp_path, (6, 4, 2, 0), "a", TemporalPositionIdentifier=2, SeriesNumber=2)
    save_series(tmp_path, (0, 1), "c", SeriesInstanceUID="1.2.4", SeriesNumber=10)
    first, second = images(tmp_path)
    assert_holds(first, np.stack([VOLUME, VOLUME[::-1]]), "TZYX")
    assert_holds(second, VOLUME[:2], "ZYX")
    assert (first.name, second.name) == ("series 2", "series 10")


def item(**tags):
    dataset = pydicom.Dataset()
    dataset.update(tags)
    return [dataset]


def test_an_enhanced_file_is_sorted_and_slopes_that_differ_are_applied(tmp_path):
    frames = [
        item(
            PlanePositionSequence=item(ImagePositionPatient=[0, 0, -3 * number]),
            PixelValueTransformationSequence=item(RescaleSlope=number + 1, RescaleIntercept=0),
        )[0]
        for number in range(4)
    ]
    shared = item(PixelMeasuresSequence=item(PixelSpacing=[2, 2]))
    dataset = dicom_slice(
        VOLUME, PerFrameFunctionalGroupsSequence=frames, SharedFunctionalGroupsSequence=shared
    )
    save_dicom(tmp_path / "a.dcm", dataset)
    image = read_back(tmp_path / "a.dcm", (VOLUME * np.arange(1, 5, dtype="f4")[:, None, None])[::-1], "ZYX")
    assert [spacing for spacing, _ in steps(image).values()] == [3, 2, 2]


@pytest.mark.parametrize(
    ("syntax", "encode"),
    [
        (uid.JPEGLosslessSV1, lambda plane: imagecodecs.ljpeg_encode(plane.view("u2"))),
        (uid.JPEGLSLossless, lambda plane: imagecodecs.jpegls_encode(plane.view("u2"))),
        (uid.JPEG2000Lossless, lambda plane: imagecodecs.jpeg2k_encode(plane, codecformat="j2k")),
        (uid.RLELossless, None),
        (uid.DeflatedExplicitVRLittleEndian, None),
        (uid.ImplicitVRLittleEndian, None),
    ],
)
def test_a_film_is_read_in_each_transfer_syntax(tmp_path, syntax, encode):
    pixels = draw((3, 20, 30), "i2") >> 4
    dataset = dicom_slice(pixels, FrameTime=40)
    if syntax == uid.RLELossless:
        dataset.compress(syntax)
    elif encode:
        dataset.PixelData = encapsulate([bytes(encode(plane)) for plane in pixels])
    dataset.file_meta.TransferSyntaxUID = syntax
    save_dicom(tmp_path / "a", dataset)
    assert steps(read_back(tmp_path / "a", pixels, "TYX"))["T"] == (40, "millisecond")


def test_colour_is_read_from_a_file_without_a_preamble(tmp_path):
    dataset = dicom_slice(draw((7, 9, 3), "u1"), photometric="RGB")
    del dataset.file_meta
    dataset.save_as(tmp_path / "a.dcm", implicit_vr=True)
    assert read_back(tmp_path / "a.dcm", draw((7, 9, 3), "u1"), "YXS").colour
