import pickle

import imagecodecs
import numpy as np
import pytest
from PIL import Image as Pillow

from pipeline.errors import InputError
from pipeline.formats import open_source, spool
from tests.formats.tiff.samples import noise, opened, pixels_of


@pytest.mark.parametrize("dtype", ["u1", "u2"])
@pytest.mark.parametrize(
    ("samples", "colour", "alpha"), [(1, False, None), (2, False, 1), (3, True, None), (4, True, 3)]
)
def test_png_keeps_its_depth_and_alpha(tmp_path, dtype, samples, colour, alpha):
    array = np.random.default_rng(0).integers(0, np.iinfo(dtype).max, (20, 30, samples), dtype).squeeze()
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(array))
    image = opened(tmp_path / "a.png")
    assert (image.colour, image.alpha) == (colour, alpha)
    pixels = pickle.loads(pickle.dumps(image.pixels))
    for box in (np.s_[2:9, 4:30, 1:2], np.s_[0:20, 0:5, 0:2]):
        np.testing.assert_array_equal(pixels[box[: array.ndim]], array[box[: array.ndim]], strict=True)


@pytest.mark.parametrize(("shape", "transparent"), [((4, 4), 7), ((4, 4, 3), (7, 7, 7))])
def test_a_transparent_colour_becomes_alpha(tmp_path, shape, transparent):
    array = np.full(shape, 9, "u1")
    array[1, 2] = 7
    Pillow.fromarray(array).save(tmp_path / "a.png", transparency=transparent)
    image = opened(tmp_path / "a.png")
    assert np.argwhere(pixels_of(image)[..., image.alpha] == 0).tolist() == [[1, 2]]


def test_a_shuffled_grey_palette_gives_its_greys(tmp_path):
    indices, greys = noise((8, 8), "u1"), np.random.default_rng(0).permutation(256).astype("u1")
    picture = Pillow.fromarray(indices)
    picture.putpalette(greys.repeat(3).tobytes())
    picture.save(tmp_path / "a.png")
    np.testing.assert_array_equal(pixels_of(opened(tmp_path / "a.png")), greys[indices])


@pytest.mark.parametrize(("mode", "reason"), [("P", "palette"), ("1", "bilevel")])
def test_palette_colour_and_bilevel_png_are_refused(tmp_path, mode, reason):
    Pillow.fromarray(noise((8, 8, 3), "u1")).convert(mode).save(tmp_path / "a.png")
    with pytest.raises(InputError, match=reason):
        open_source(str(tmp_path / "a.png"))


def test_an_animation_is_refused_rather_than_cut_to_one_frame(tmp_path):
    first, second = (Pillow.fromarray(noise((8, 8), "u1", seed)) for seed in range(2))
    first.save(tmp_path / "a.png", save_all=True, append_images=[second])
    with pytest.raises(InputError, match="2 frames"):
        open_source(str(tmp_path / "a.png"))


@pytest.mark.parametrize("mode", ["L", "RGB", "CMYK"])
def test_jpeg_is_read_with_its_orientation(tmp_path, mode):
    picture, exif = Pillow.new("RGB", (30, 20), (200, 100, 50)).convert(mode), Pillow.Exif()
    exif[274] = 6
    picture.save(tmp_path / "a.jpg", exif=exif, quality=95)
    image = opened(tmp_path / "a.jpg")
    assert (image.metadata.orientation, image.colour, image.alpha) == (6, mode == "RGB", None)
    np.testing.assert_allclose(pixels_of(image), np.array(picture), atol=2)


@pytest.mark.parametrize("name", ["a.png", "a.jpg"])
@pytest.mark.parametrize("kept", [12, 30, 1000])
def test_a_truncated_picture_is_refused(tmp_path, name, kept):
    path = tmp_path / name
    Pillow.fromarray(noise((80, 80), "u1")).save(path)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match=f"{name} is truncated"):
        pixels_of(opened(path))


def test_a_picture_too_large_to_decode_is_refused_on_opening(tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "SEGMENT_LIMIT", 6399)
    Pillow.new("L", (80, 80)).save(tmp_path / "a.png")
    with pytest.raises(InputError, match="in one piece"):
        open_source(str(tmp_path / "a.png"))
