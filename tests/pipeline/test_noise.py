import json

import numpy as np
import pytest
import tifffile

import pipeline
from pipeline.image import Image
from pipeline.noise import find_noise
from pipeline.noise.model_file import load_model
from pipeline.schedule.arrays import array_image
from tests.engine.noise.scenes import cells, gaussian, poisson

MODEL = {"format_version": 1, "channels": [{"sigma": 3}]}
OTHER = {"format_version": 1, "channels": [{"sigma": 8}]}


class Drawn:
    """Pixels of any number, drawn by `scene(rng, *coordinates)` when they are read."""

    def __init__(self, scene):
        self.scene, self.sizes = scene, []

    def __getitem__(self, box):
        coordinates = np.mgrid[box]
        self.sizes.append(coordinates[0].size)
        return self.scene(np.random.default_rng([span.start for span in box]), *coordinates).astype(float)


def found_in(scene, shape):
    pixels = Drawn(scene)
    image = Image(pixels, shape, np.dtype(float), "TYX"[-len(shape) :])
    return find_noise(image, sigma=None, noise="auto").channels[0], sum(pixels.sizes)


def test_a_terapixel_image_is_measured_from_a_megapixel():
    noise, read = found_in(lambda rng, y, x: rng.poisson(5 + x / 1e4), (10**6, 10**6))
    assert noise.curve.gain == pytest.approx(1, rel=0.05)
    assert read <= 2**20


def test_a_stack_that_fades_is_measured_in_its_first_and_last_planes():
    noise, _ = found_in(lambda rng, t, y, x: 2 * rng.poisson(400 * 0.99**t), (500, 256, 256))
    assert noise.curve.sigma([6, 800]) == pytest.approx(np.sqrt([12, 1600]), rel=0.07)


def test_the_tissue_of_a_mostly_empty_slide_is_sampled():
    def slide(rng, y, x):
        tissue = np.hypot(y - 6000, x - 15000) < 1200
        return 3 * rng.poisson(tissue * (50 + x // 32 % 4 * 40)) + rng.normal(100, 2, y.shape)

    assert found_in(slide, (20000, 20000))[0].curve.gain == pytest.approx(3, rel=0.07)


@pytest.mark.parametrize("blank", [0, np.nan])
def test_a_speck_of_data_in_a_blank_image_is_found(blank):
    def speck(rng, y, x):
        return np.where((abs(y - 1000) < 40) & (abs(x - 3000) < 40), rng.normal(50, 4, y.shape), blank)

    assert found_in(speck, (4000, 4000))[0].sigma == pytest.approx(4, rel=0.1)


def test_an_array_and_its_file_get_the_same_model_and_a_report_repeats_the_run(tmp_path):
    noisy = poisson(30 * cells(1104)).astype(np.uint16)
    tifffile.imwrite(tmp_path / "in.tif", noisy, tile=(128, 128))
    report = pipeline.denoise_file(tmp_path / "in.tif", tmp_path / "out.tif", method="nlm")
    assert report["noise"] == pipeline.estimate_noise(noisy).to_dict()
    (tmp_path / "report.json").write_text(json.dumps(report))
    corner = pipeline.denoise(noisy[:200, :200], "nlm", noise=tmp_path / "report.json")
    assert np.array_equal(corner[:100, :100], tifffile.imread(tmp_path / "out.tif")[:100, :100])


@pytest.mark.parametrize("method", ["bm3d", "nlm"])
def test_the_measured_model_does_as_well_as_the_true_one_and_far_better_than_white_noise(method):
    clean = 200 * cells(256) ** 3 * np.exp(0.3 * gaussian((256, 256), 3, seed=5))
    noisy = clean + np.sqrt(4 * clean + 1) * gaussian(clean.shape, (0, 0.8))

    def error(**settings):
        return np.mean((pipeline.denoise(noisy, method, **settings) - clean) ** 2)

    correlation = np.exp(-((np.arange(5) / 1.6) ** 2)).tolist()
    true = {"format_version": 1, "channels": [{"gain": 4, "read_noise": 1, "correlation": [correlation]}]}
    assert error() < min(1.07 * error(noise=true), 0.5 * error(noise="gaussian"))


def test_a_large_offset_with_little_noise_is_denoised():
    noisy = 1e9 + 1e-3 * gaussian((96, 96))
    assert pipeline.denoise(noisy).std() < 2e-4
    assert pipeline.denoise(noisy, sigma=1e-3).std() < 2e-4


def test_the_model_does_not_depend_on_how_many_channels_are_measured_at_once():
    shared = 100 * cells() + 5 * gaussian((320, 320))
    image = array_image(shared[..., None] + gaussian((320, 320, 3), seed=2), None, None)
    alone, together = (find_noise(image, sigma=None, noise="auto", threads=count) for count in (1, 3))
    assert alone.colours
    assert together == alone


def test_each_channel_has_its_own_noise():
    noisy = gaussian((2, 128, 128)) * np.reshape([2, 30], (2, 1, 1))
    channels = pipeline.estimate_noise(noisy, axes="CYX").to_dict()["channels"]
    assert [channel["sigma"] for channel in channels] == pytest.approx([2, 30], rel=0.06)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "document",
    [
        MODEL,
        {"format_version": 1, "noise": MODEL},
        {"noise": OTHER, "images": [{"name": "a", "noise": OTHER}, {"name": "b", "noise": MODEL}]},
    ],
)
def test_a_model_is_read_bare_or_from_a_report(tmp_path, document, encoding):
    path = tmp_path / "noise [1].json"
    path.write_text(json.dumps(document), encoding)
    assert load_model(str(path), "b").channels[0].sigma == 3


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (None, "No such file"),
        ("", "not a noise model"),
        ("[1]", "format_version"),
        ('{"format_version": 1, "channels": [{"sigma": 1, "sigma": 2}]}', "twice"),
        ('{"format_version": 1, "channels": [{"sigma": 1}, {"sigma": 2}]}', "has 2 channel"),
        (json.dumps({"images": [{"name": "a"}, {"name": "b"}]}), "2 images"),
    ],
)
def test_a_file_that_does_not_fit_is_refused_with_the_cause(tmp_path, text, cause):
    if text is not None:
        (tmp_path / "noise.json").write_text(text)
    with pytest.raises(pipeline.InputError, match=cause):
        pipeline.denoise(np.zeros((9, 9)), noise=tmp_path / "noise.json")


def test_the_sigmas_must_match_the_channels():
    with pytest.raises(pipeline.InputError, match="2 values for 3 channel"):
        pipeline.denoise(np.zeros((9, 9, 3)), sigma=[1, 2])
