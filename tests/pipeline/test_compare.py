import json

import fsspec
import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import minimum_filter
from skimage.metrics import mean_squared_error, peak_signal_noise_ratio, structural_similarity

from pipeline.commands.cli import main
from pipeline.commands.compare.pairing import Pair
from pipeline.commands.compare.tally import tally_pair
from pipeline.image import Image
from tests.pipeline.scenes import noisy_scene


@pytest.fixture
def compare(tmp_path, monkeypatch, capsys):
    """Gives the JSON, after checking that the text can be printed too, or the error."""
    monkeypatch.chdir(tmp_path)

    def run(arguments):
        status = main(f"compare {arguments}".split())
        error = capsys.readouterr().err
        if status:
            assert status == 2
            return error
        main(f"compare {arguments} --json".split())
        return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)

    return run


def scenes(shape, dtype="float32"):
    return noisy_scene(shape, dtype, sigma=4), noisy_scene(shape, dtype, seed=1)


def assert_agrees(result, one, other, data_range):
    """Both are (..., y, x)."""
    one, other = (pixels.astype(float).reshape(-1, *pixels.shape[-2:]) for pixels in (one, other))
    mse = mean_squared_error(one, other)
    expected = {
        "mse": mse,
        "rmse": mse**0.5,
        "psnr": peak_signal_noise_ratio(one, other, data_range=data_range),
        "ssim": structural_similarity(one, other, data_range=data_range, channel_axis=0),
        "data_range": data_range,
    }
    assert {name: result[name] for name in expected} == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("dtype", "flag", "data_range"),
    [("uint8", "", 255), ("int16", "", 65535), ("uint16", "--data-range 4095", 4095), ("float32", "", None)],
)
def test_the_measures_agree_with_scikit_image_on_a_stated_range(compare, dtype, flag, data_range):
    one, other = scenes((2, 50, 61), dtype)
    tifffile.imwrite("a.tif", one, photometric="minisblack")
    zarr.create_array("b.zarr", data=other)
    assert_agrees(compare(f"a.tif b.zarr {flag}"), one, other, data_range or np.ptp(one.astype(float)))


@settings(max_examples=25)
@given(st.integers(1, 3), st.integers(7, 90), st.integers(7, 90), st.integers(1, 40), st.booleans())
def test_boxes_of_any_size_count_each_valid_pixel_and_window_once(planes, height, width, side, gaps):
    one, other = scenes((planes, height, width), "float64")
    ssim = structural_similarity(one, other, data_range=255, channel_axis=0, full=True)[1]
    valid = np.random.default_rng(side).random(one.shape) > 0.01 * gaps
    whole = minimum_filter(valid, (1, 7, 7), mode="constant")
    images = (Image(pixels, one.shape, one.dtype, "ZYX") for pixels in (one, np.where(valid, other, np.inf)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            "pipeline.commands.compare.tally.region_shapes", lambda *_: [(2, side + 2, side * 2 + 1)]
        )
        patch.setattr("pipeline.commands.compare.tally._BLOCK_SAMPLES", 500)
        tally = tally_pair(Pair(*images, {0: 0, 1: 1, 2: 2}), 255, lambda _: None)
    assert (tally.values, tally.windows) == (valid.sum(), whole.sum())
    assert tally.skipped == tally.invalid_in_one == (~valid).sum()
    assert tally.squared_error == pytest.approx(((one - other)[valid] ** 2).sum())
    assert tally.similarity == pytest.approx(ssim[whole].sum())


def test_a_large_offset_costs_no_precision(compare):
    one, other = scenes((40, 40), "float64")
    tifffile.imwrite("a.tif", one + 1e11)
    tifffile.imwrite("b.tif", other + 1e11)
    expected = structural_similarity(one + 1e5, other + 1e5, data_range=255)
    assert compare("a.tif b.tif --data-range 255")["ssim"] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("axes", "shape"),
    [("YXS", (20, 20, 3)), ("ZCYX", (3, 3, 20, 20)), ("ZTYX", (2, 2, 9, 20)), ("CYXS", (2, 20, 20, 3))],
)
def test_a_tiff_matches_its_ome_zarr_whose_axes_are_in_another_order(compare, capsys, axes, shape):
    one, other = np.random.default_rng(0).integers(0, 256, (2, *shape), "uint8")
    for name, pixels in (("a", one), ("b", other)):
        colour = "rgb" if "S" in axes else "minisblack"
        tifffile.imwrite(f"{name}.ome.tif", pixels, photometric=colour, metadata={"axes": axes})
    assert main(["denoise", "b.ome.tif", "-o", "b.ome.zarr", "--sigma", "0"]) == 0
    planes = [np.moveaxis(pixels, (axes.index("Y"), axes.index("X")), (-2, -1)) for pixels in (one, other)]
    assert_agrees(compare("a.ome.tif b.ome.zarr"), *planes, 255)
    assert_agrees(compare("b.ome.zarr a.ome.tif"), *planes, 255)


def test_a_bare_array_takes_the_axes_of_the_reference(compare):
    one, other = scenes((6, 30, 40), "uint8")
    tifffile.imwrite("a.tif", np.moveaxis(one, 0, -1), photometric="minisblack", planarconfig="contig")
    zarr.create_array("b.zarr", data=np.moveaxis(other, 0, -1))
    assert_agrees(compare("a.tif b.zarr"), one, other, 255)
    assert_agrees(compare("b.zarr a.tif --axes YXC"), one, other, 255)


def test_alpha_is_not_compared_and_hides_what_is_transparent(compare):
    one, other = scenes((4, 30, 40), "uint8")
    one[3], one[3, 20:] = 255, 0
    for name, pixels in (("a.tif", one), ("b.tif", other)):
        tifffile.imwrite(name, np.moveaxis(pixels, 0, -1), photometric="rgb", extrasamples=["unassalpha"])
    assert_agrees(compare("a.tif b.tif"), one[:3, :20], other[:3, :20], 255)


def test_nodata_reaches_neither_the_measures_nor_the_range(compare):
    one, other = scenes((30, 40))
    one[20:] = -9999
    tifffile.imwrite("a.tif", one)
    with fsspec.open("memory://compare/b.tif", "wb") as file:
        tifffile.imwrite("b.tif", other)
        file.write(fsspec.filesystem("file").cat_file("b.tif"))
    result = compare("a.tif memory://compare/b.tif --nodata -9999")
    assert_agrees(result, one[:20], other[:20], np.ptp(one[:20].astype(float)))
    assert (result["values"], result["skipped"]) == (800, 400)


def test_series_are_measured_each_and_pooled_or_picked(compare):
    small, large = scenes((20, 30), "uint8"), scenes((40, 50), "uint8")
    for name, *series in zip("ab", small, large, strict=True):
        with tifffile.TiffWriter(f"{name}.ome.tif") as writer:
            for pixels in series:
                writer.write(pixels)
    result = compare("a.ome.tif b.ome.tif")
    for image, pair in zip(result["images"], (small, large), strict=True):
        assert_agrees(image, *pair, 255)
    joined = (np.concatenate([a.ravel(), b.ravel()]) for a, b in zip(small, large, strict=True))
    assert result["psnr"] == pytest.approx(peak_signal_noise_ratio(*joined))
    tifffile.imwrite("one.tif", large[1])
    assert_agrees(compare("a.ome.tif one.tif --series 1"), *large, 255)
    assert "--series" in compare("a.ome.tif one.tif")
    assert "names none" in compare("a.ome.tif one.tif --series 2")
    assert "names none" in compare("one.tif one.tif --series 1")


@pytest.mark.parametrize(
    ("one", "other", "expected"),
    [
        (np.eye(9), np.eye(9), (0, None, 1)),
        (np.uint8([[0]]), np.uint8([[255]]), (255**2, 0, None)),
        (np.eye(3, 50), np.eye(3, 50) + 1, (1, 0, None)),
        (np.ones((9, 9)), np.zeros((9, 9)), (1, None, None)),
        (np.full((9, 9), np.nan), np.eye(9), (None, None, None)),
    ],
)
def test_what_is_infinite_or_undefined_is_null(compare, one, other, expected):
    tifffile.imwrite("a.tif", one, photometric="minisblack")
    tifffile.imwrite("b.tif", other, photometric="minisblack")
    result = compare("a.tif b.tif")
    assert (result["mse"], result["psnr"], result["ssim"]) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a.tif turned.tif", "(20, 30) (YX) against (30, 20)"),
        ("a.tif stack.tif", "differ in shape"),
        ("a.tif missing.tif", "missing.tif"),
        ("a.tif a.tif --data-range 0", "--data-range"),
        ("a.tif a.tif --data-range nan", "--data-range"),
    ],
)
def test_bad_input_gets_a_message(compare, arguments, message):
    for name, shape in (("a", (20, 30)), ("turned", (30, 20)), ("stack", (2, 20, 30))):
        tifffile.imwrite(f"{name}.tif", noisy_scene(shape))
    assert message in compare(arguments)
