import numpy as np
import pytest
import tifffile
import zarr
from scipy.ndimage import gaussian_filter

import pipeline
from pipeline.image.guesses import with_guesses
from pipeline.schedule.arrays import array_image
from tests.pipeline.shards import JOB

SEEDS = range(20)


def scenes(seed, shape, along=0):
    """Noisy planes, as unrelated or as alike as `along` makes them."""
    draws = np.random.default_rng(seed)
    clean = gaussian_filter(draws.normal(size=shape), (along, 3, 3), mode="wrap")
    return 120 + 30 * clean / clean.std() + draws.normal(0, 10, shape)


def guessed(pixels):
    return with_guesses(array_image(pixels, None, None))


@pytest.mark.parametrize(("bands", "along"), [(2, 0), (6, 0), (20, 0), (30, 30), (100, 0)])
def test_bands_are_told_from_planes_on_either_side(bands, along):
    for seed in SEEDS:
        stack = scenes(seed, (bands, 70, 70), along)
        assert (guessed(stack).axes, guessed(stack).assumptions) == ("ZYX", ())
        cube = guessed(np.moveaxis(stack, 0, -1))
        assert cube.axes == "YXC"
        assert "--axes ZYX" in cube.assumptions[0]


def test_a_long_stack_of_narrow_planes_is_left_in_peace():
    for seed in SEEDS:
        image = guessed(scenes(seed, (100, 90, 24)))
        assert (image.axes, image.assumptions) == ("ZYX", ())


def test_a_fourth_band_is_alpha_only_if_it_looks_like_opacity():
    y, x = np.indices((70, 70))
    for seed in SEEDS:
        bands = np.moveaxis(scenes(seed, (4, 70, 70)), 0, -1).clip(0, 255).astype("u1")
        assert guessed(bands).alpha is None
        soft_edge = (gaussian_filter(255.0 * (bands[..., 0] > 110), 0.5) > 128) * 255
        for opacity in (255, 128, 3 * x, 255 - 2.3 * np.hypot(y, x), soft_edge):
            bands[..., 3] = opacity
            assert (guessed(bands).alpha, guessed(bands).assumptions) == (3, ())


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("settings", "is_denoised"), [({}, True), ({"axes": "YXS"}, False), ({"sigma": [10] * 3}, False)]
)
def test_settings_outrank_the_guess_of_alpha_and_both_are_said(tmp_path, settings, is_denoised):
    bands = np.moveaxis(scenes(0, (4, 70, 70)), 0, -1).clip(1, 255).astype("u1")
    tifffile.imwrite(tmp_path / "in.tif", bands)
    report = pipeline.denoise_file(tmp_path / "in.tif", tmp_path / "out.tif", **JOB | settings)
    with tifffile.TiffFile(tmp_path / "out.tif") as tiff:
        assert tiff.pages[0].extrasamples == (2,)
        assert (tiff.asarray()[..., 3] != bands[..., 3]).any() == is_denoised
    assert "alpha" in report["warnings"][0]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_file_and_an_array_are_guessed_alike_and_stated_axes_are_not(tmp_path):
    cube = np.moveaxis(scenes(0, (6, 70, 70)), 0, -1).astype("f4")
    tifffile.imwrite(tmp_path / "a.tif", cube)
    zarr.create_array(tmp_path / "b.zarr", data=cube)
    tifffile.imwrite(tmp_path / "c.tif", cube, metadata={"axes": "ZYX"})
    for name, axes in (("a.tif", "YXC"), ("b.zarr", "YXC"), ("c.tif", "ZYX")):
        report = pipeline.denoise_file(tmp_path / name, **JOB)
        assert report["axes"] == axes
        np.testing.assert_array_equal(
            zarr.open_array(report["output"]), pipeline.denoise(cube, axes=axes, **JOB)
        )


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("dtype", [None, "float32"])
@pytest.mark.parametrize("shift", [0, 4])
def test_the_result_stays_within_the_significant_bits_unless_the_input_does_not(tmp_path, dtype, shift):
    noisy = (scenes(0, (1, 70, 70))[0] * 30).clip(0, 4095).astype("u2") << shift
    tifffile.imwrite(tmp_path / "in.ome.tif", noisy, metadata={"axes": "YX", "SignificantBits": 12})
    job = JOB | {"sigma": 300 << shift, "dtype": dtype}
    report = pipeline.denoise_file(tmp_path / "in.ome.tif", tmp_path / "out.ome.tif", **job)
    free = pipeline.denoise(noisy, **job)
    assert free.max() > 4095
    np.testing.assert_array_equal(
        tifffile.imread(tmp_path / "out.ome.tif"), free if shift else free.clip(None, 4095)
    )
    assert len(report["warnings"]) == bool(shift)
