import warnings

import dask.array as da
import numpy as np
import pytest
import rasterio
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st

import pipeline
from pipeline.image.planes import whole
from pipeline.repair import repaired
from pipeline.repair.hints import hints
from pipeline.schedule.arrays import array_image
from tests.engine.test_repair import SEEDS, scene
from tests.formats.tiff.samples import geotiff
from tests.pipeline.shards import JOB, denoise, fail_after, read

ALL = "hot-pixels,stripes,gaps"
HOT = np.s_[7:130:20, 3::25]


def flawed(seed, shape=(150, 170)):
    plane, draws = scene(seed, shape)
    plane += draws.normal(0, 5, (shape[0], 1))
    plane[HOT] += 500
    plane[40:44, 60:70] = plane[:, 101] = plane[100:, 140:] = np.nan
    return plane.astype("f4")


STACK = repaired(array_image(np.stack([flawed(0), flawed(1)]), "CYX", None), ALL, None)
SPANS = st.tuples(*(st.lists(st.integers(0, n), min_size=2, max_size=2, unique=True) for n in STACK.shape))


@pytest.fixture(scope="module")
def all_of_it():
    return STACK.pixels[whole(STACK)]


@settings(max_examples=25)
@given(SPANS)
def test_the_box_that_is_read_changes_no_pixel(all_of_it, spans):
    box = tuple(slice(*sorted(ends)) for ends in spans)
    np.testing.assert_array_equal(STACK.pixels[box], all_of_it[box])


@pytest.mark.usefixtures("small_shards")
def test_files_arrays_and_a_resumed_run_agree_and_the_report_counts():
    tifffile.imwrite("in.tif", plane := flawed(0))
    fail_after(4, repair=ALL)
    report = denoise(repair=["stripes", "gaps", "hot-pixels"], tile=64)
    result = read("out.zarr")
    assert report["tiles_reused"]
    assert report["warnings"] == []
    wide = np.zeros(plane.shape, bool)
    wide[100:, 140:] = True
    np.testing.assert_array_equal(np.isnan(result), wide)
    assert report["repairs"]["gaps"] == 40 + 150
    assert report["repairs"]["hot-pixels"] == pytest.approx(np.isfinite(plane[HOT]).sum(), abs=2)
    assert report["repairs"]["stripes"] > 0.99 * np.isfinite(plane).sum()
    for array in (plane, da.from_array(plane, 50)):
        np.testing.assert_array_equal(pipeline.denoise(array, repair=ALL, **JOB), result)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_filled_gap_is_no_longer_masked_but_a_wide_one_is(tmp_path):
    valid = np.isfinite(plane := flawed(0))
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True),
        geotiff(tmp_path / "in.tif", np.nan_to_num(plane)[None].astype("u2")) as file,
    ):
        file.write_mask(valid)
    pipeline.denoise_file(tmp_path / "in.tif", tmp_path / "out.tif", sigma=0, repair="gaps")
    masked = pipeline.denoise(
        np.ma.MaskedArray(np.nan_to_num(plane).astype("u2"), ~valid), sigma=0, repair="gaps"
    )
    with rasterio.open(tmp_path / "out.tif") as file:
        result = file.read(1, masked=True)
    assert (result.mask.sum(), result[:, 101].min() > 0) == (50 * 30, True)
    np.testing.assert_equal([result.data, result.mask], [masked.data, masked.mask])


def test_a_fill_stays_exact_among_stripes():
    plane = np.nan_to_num(flawed(0), nan=150)
    plane[:, :9] = -9999
    assert (pipeline.denoise(plane, sigma=0, repair="stripes")[:, :9] == -9999).all()


@pytest.mark.parametrize(
    ("flaw", "flag"), [("", None), ("hot", "hot-pixels"), ("rows", "stripes"), ("columns", "stripes")]
)
def test_the_flag_is_named_when_a_flaw_is_plain_and_only_then(flaw, flag):
    for seed in SEEDS:
        plane, draws = scene(seed, (256, 256))
        plane[HOT] += 300 * (flaw == "hot")
        plane += draws.normal(0, 8, (256, 1)) * (flaw == "rows") + draws.normal(0, 8, 256) * (
            flaw == "columns"
        )
        found = list(hints(array_image(plane, None, None), ()))
        assert [text.rpartition("--repair ")[2] for text in found] == ([f"{flag}."] if flag else [])


@pytest.mark.parametrize(("value", "count"), [(-9999, 0), (1e20, 0), (65535, 1)])
def test_lone_fills_are_not_taken_for_hot_pixels_but_stuck_ones_are(value, count):
    plane, _ = scene(0, (256, 256))
    plane[HOT] = value
    assert len(list(hints(array_image(plane, None, None), ()))) == count


def test_a_run_names_the_flag_unless_it_was_given():
    plane, _ = scene(0)
    plane[HOT] += 300
    with pytest.warns(UserWarning, match="--repair hot-pixels"):
        pipeline.denoise(plane, **JOB)
    with warnings.catch_warnings(action="error"):
        assert pipeline.denoise(plane, repair="hot-pixels", **JOB).max() < 300
    with pytest.raises(pipeline.InputError, match="'gaps', 'hot-pixels' or 'stripes'"):
        pipeline.denoise(plane, repair="scratches")
