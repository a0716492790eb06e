"""Stacks and bands as a whole: what is chosen, what it gains, and that it does no harm."""

import json

import dask.array as da
import numpy as np
import pytest
import scipy.ndimage
import skimage.data
import tifffile
import zarr

import pipeline
from pipeline.commands.cli import main
from pipeline.formats.tiff import segments
from pipeline.job.settings import make_job
from pipeline.run.inputs import measure_noise
from pipeline.schedule.arrays import array_image

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CAMERA, MOON, COINS = (
    getattr(skimage.data, name)().astype(np.float32) for name in ("camera", "moon", "coins")
)


def noisy(clean, sigma=20, seed=0):
    return (clean + np.random.default_rng(seed).normal(0, sigma, clean.shape)).astype(np.float32)


def video(planes=8, side=64, speed=1):
    return np.array([CAMERA[150 : 150 + side, 200 + speed * t :][:, :side] for t in range(planes)])


def album(planes=8, side=64):
    return np.array(
        [(CAMERA, MOON, COINS)[z % 3][30 * z :, 200 - 20 * z :][:side, :side] for z in range(planes)]
    )


def cube(bands=12, side=64):
    """Three materials, each with a smooth spectrum."""
    spectra = 0.4 + 0.3 * np.sin(np.linspace(0, 1, bands)[:, None] * [2, 5, 3] + [0, 1, 4])
    maps = [picture[120:, 200:][:side, :side] for picture in (CAMERA, MOON, COINS)]
    return np.tensordot(spectra, maps, 1)


def error(result, clean):
    return 10 * np.log10(np.nanmean((result - clean) ** 2))


def gain(clean, axes, pixels=None, **settings):
    pixels = noisy(clean) if pixels is None else pixels
    apart, together = (
        pipeline.denoise(pixels, axes=axes, **{"sigma": 20} | settings | more)
        for more in ({"across": "none"}, {})
    )
    return error(apart, clean) - error(together, clean)


def chosen(pixels, axes, **settings):
    return measure_noise(array_image(pixels, axes, None), make_job(**settings)).across


@pytest.mark.parametrize(
    ("clean", "axes", "settings", "least"),
    [
        (video(), "TYX", {}, 1.5),
        (video(), "TYX", {"preset": "fast"}, 1),
        (video(), "TYX", {"method": "nlm"}, 1),
        (video(2), "ZYX", {}, 0.25),
        (video(3), "ZYX", {}, 1),
        (
            np.array([skimage.data.astronaut()[60:124, 170 + t :][:, :64] for t in range(6)], float),
            "TYXS",
            {},
            1,
        ),
        (np.array([album(3, 48)] * 6), "TZYX", {}, 1.5),
        (cube(), "CYX", {}, 2.5),
        (cube(), "CYX", {"method": "nlm"}, 2),
        (np.array([cube(6, 70)[..., z : z + 64] for z in range(6)]), "ZCYX", {}, 3),
    ],
)
def test_like_neighbours_help(clean, axes, settings, least):
    assert gain(clean, axes, **settings) > least


@pytest.mark.parametrize("sigma", [5, 20, 60])
def test_every_draw_gets_the_same_choice(sigma):
    for seed in range(8):
        for clean, axes, wanted in (
            (video(), "TYX", "T"),
            (album(), "ZYX", "none"),
            (album(), "CYX", "none"),
            (cube(), "CYX", "C"),
        ):
            assert chosen(noisy(clean, sigma, seed), axes, sigma=sigma).axes == wanted


def test_of_two_axes_the_one_that_helps_is_chosen_and_both_are_reported():
    across = chosen(noisy(np.array([album(4)] * 5)), "TZYX")
    assert across.axes == "T"
    assert "along T" in across.reason
    assert "along Z" in across.reason


@pytest.mark.parametrize(("alike", "joined"), [(2, False), (3, True), (8, True)])
def test_an_unrelated_stain_keeps_its_own_pixels_and_so_do_two_of_the_same_cells(alike, joined):
    pixels = noisy(np.insert(cube()[:alike], 1, album()[5], axis=0))
    apart, together = (pipeline.denoise(pixels, axes="CYX", sigma=20, across=how) for how in ("none", "auto"))
    changed = (apart != together).any(axis=(1, 2)).tolist()
    assert changed == [joined, False, *[joined] * (alike - 1)]


def test_planes_stay_apart_if_one_channel_would_suffer_but_not_for_an_empty_one():
    for seed in range(8):
        for other, wanted in ((0.3 * album(), "none"), (0 * album(), "T")):
            assert chosen(noisy(np.stack([video(), other], axis=1), 10, seed), "TCYX").axes == wanted


@pytest.mark.parametrize("speed", [0, 1])
def test_an_event_is_kept_in_a_scene_that_drifts(speed):
    before, (y, x) = noisy(video(10, 96, speed), 10), np.indices((96, 96))
    event = np.zeros_like(before)
    for i, place in enumerate(np.ndindex(3, 3)):
        event[3 + i % 3] += 60 * np.exp(
            -((y - 24 * (1 + place[0])) ** 2 + (x - 24 * (1 + place[1])) ** 2) / 8
        )
    apart, together = (
        np.vdot(
            event, np.subtract(*(pipeline.denoise(a, sigma=10, across=how) for a in (before + event, before)))
        )
        for how in ("none", "auto")
    )
    assert together > 0.95 * apart


@pytest.mark.parametrize(("height", "width"), [(160, 1.2), (70, 2), (40, 4)])
def test_an_event_of_one_frame_stays_in_it(height, width):
    y, x = np.indices((96, 96))
    places = [
        (3 + i % 3, np.exp(-((y - 24 * (1 + i // 3)) ** 2 + (x - 24 * (1 + i % 3)) ** 2) / (2 * width**2)))
        for i in range(9)
    ]
    before = noisy(np.array([MOON[200:296, 200:296]] * 10))
    after = before.copy()
    for frame, shape in places:
        after[frame] += height * shape

    def kept(across):
        change = np.subtract(
            *(pipeline.denoise(each, axes="TYX", sigma=20, across=across) for each in (after, before))
        )
        return np.mean(
            [
                [(change[frame + by] * shape).sum() / (height * shape**2).sum() for by in (-1, 0, 1)]
                for frame, shape in places
            ],
            axis=0,
        )

    earlier, own, later = kept("T")
    assert own > 0.95 * kept("none")[1]
    assert max(abs(earlier), abs(later)) < 0.1


@pytest.mark.parametrize(("side", "height"), [(1, 50), (2, 35)])
def test_a_spectrum_that_few_pixels_have_survives(side, height):
    clean, spectrum, place = (
        cube(32),
        height * np.sign(np.sin(np.arange(32) * 2.0 + 1)),
        np.s_[:, 30 : 30 + side, 20 : 20 + side],
    )
    rare = clean.copy()
    rare[place] += spectrum[:, None, None]
    result = pipeline.denoise(noisy(rare), axes="CYX", sigma=20)
    assert (result - clean)[place].mean(axis=(1, 2)) @ spectrum / (spectrum @ spectrum) == pytest.approx(
        1, abs=0.2
    )


@pytest.mark.parametrize("kind", ["fixed pattern", "tomogram"])
def test_noise_that_planes_share_is_measured_and_not_made_worse(kind):
    clean, draws = video(12, 96, speed=0), np.random.default_rng(0).normal(0, 20 / 2**0.5, (13, 96, 96))
    pixels = clean + draws[1:] + (draws[0] if kind == "fixed pattern" else draws[:-1])
    assert chosen(pixels, "ZYX").shared == pytest.approx(
        [0.5, *[0.5 * (kind == "fixed pattern")] * 2], abs=0.12
    )
    assert gain(clean, "ZYX", pixels, sigma=None) > 0.3


def test_copies_of_a_plane_or_a_band_stay_apart():
    copies = np.array([noisy(CAMERA[100:196, 200:296])] * 5)
    assert [chosen(copies, axes, **how).axes for axes in ("ZYX", "CYX") for how in ({}, {"sigma": 20})] == [
        "none"
    ] * 4


@pytest.mark.parametrize("axes", ["CYX", "TYX"])
def test_neighbours_tell_texture_from_noise(axes):
    for seed in range(6):
        texture = scipy.ndimage.gaussian_filter(np.random.default_rng(seed).normal(100, 30, (96, 96)), 0.6)
        pixels = noisy(np.array([texture] * 8), 2, seed)
        sigmas = [
            channel["sigma"] for channel in pipeline.estimate_noise(pixels, axes=axes).to_dict()["channels"]
        ]
        assert np.median(sigmas) == pytest.approx(2, rel=0.2)


@pytest.mark.parametrize(("clean", "axes"), [(video(), "TYX"), (cube(8), "CYX")])
def test_invalid_voxels_stay_and_affect_no_other(clean, axes):
    pixels, hidden = noisy(clean), np.zeros(clean.shape, bool)
    hidden[2], hidden[5, 10:50, :30], hidden[:, 55:, 55:] = True, True, True
    results = [
        pipeline.denoise(np.ma.array(np.where(hidden, value, pixels), mask=hidden), axes=axes, sigma=20)
        for value in (0, 900)
    ]
    assert (results[1].data[hidden] == 900).all()
    np.testing.assert_array_equal(results[0].data[~hidden], results[1].data[~hidden])
    apart = pipeline.denoise(np.where(hidden, np.nan, pixels), axes=axes, sigma=20, across="none")
    assert error(results[0].filled(np.nan), clean) < error(apart, clean) - 0.7


def test_a_blank_plane_stays_blank():
    pixels = noisy(video())
    pixels[3] = 0
    assert not pipeline.denoise(pixels, axes="TYX", sigma=20, across="T")[3].any()


@pytest.mark.parametrize("axes", ["ZCYX", "YXZC"])
def test_no_schedule_or_container_changes_a_voxel(axes, tmp_path):
    clean = np.array([cube(5, 170)[:, :40, z % 30 :][..., :140] for z in range(54)])
    pixels = noisy(clean).transpose(["ZCYX".index(axis) for axis in axes]).clip(0).astype(np.uint16)
    settings = {"axes": axes, "sigma": 20, "preset": "fast"}
    wanted = pipeline.denoise(pixels, **settings)
    lazy = pipeline.denoise(
        da.from_array(pixels, [{"Z": 1, "C": 2}.get(axis, -1) for axis in axes]), **settings
    )
    np.testing.assert_array_equal(lazy.compute(), wanted)
    zarr.save_array(tmp_path / "in.zarr", pixels)
    report = pipeline.denoise_file(tmp_path / "in.zarr", tmp_path / "out.zarr", memory="450MB", **settings)
    assert (report["across"]["axes"], report["plan"]["regions"] > 1) == ("ZC", True)
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "out.zarr")[:], wanted)


def test_the_pages_of_a_tiff_are_decoded_once_however_many_regions_want_them(tmp_path, monkeypatch):
    pixels = noisy(np.array([CAMERA[:300, z % 20 :][:, :480] for z in range(40)])).clip(0).astype(np.uint16)
    tifffile.imwrite(tmp_path / "in.tif", pixels, compression="zlib")
    decoded, decode = [], segments.decode
    monkeypatch.setattr(segments, "decode", lambda *arguments: decoded.append(1) or decode(*arguments))
    report = pipeline.denoise_file(tmp_path / "in.tif", preset="fast", sigma=20, memory="465MB", workers=1)
    assert report["plan"]["regions"] > 1
    assert len(decoded) < 2.2 * len(pixels)


def test_info_says_what_is_chosen_and_why(tmp_path, capsys):
    tifffile.imwrite(path := tmp_path / "in.tif", noisy(video()), metadata={"axes": "TYX"})
    assert main(["info", str(path)]) == 0
    assert "Across   T: neighbours along T share" in capsys.readouterr().out
    assert main(["info", str(path), "--json", "--method", "pnlm"]) == 0
    assert json.loads(capsys.readouterr().out)["across"] == {
        "axes": "none",
        "reason": "pnlm, as it is set, stays within a plane",
    }


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"across": "Z"}, "--across names Z, and the image's axes are TYX"),
        ({"across": "X"}, "other than Y and X"),
        ({"across": "off"}, "auto, none"),
        ({"across": "T", "method": "pnlm"}, "stays within a plane"),
    ],
)
def test_an_axis_that_cannot_be_crossed_is_refused(settings, message):
    with pytest.raises(pipeline.InputError, match=message):
        pipeline.denoise(noisy(video()), axes="TYX", **settings)
