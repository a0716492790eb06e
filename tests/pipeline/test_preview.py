import io
import json
from pathlib import Path

import fsspec
import numpy as np
import PIL.Image
import pytest
import tifffile
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import pipeline
from pipeline.commands.cli import main
from pipeline.commands.preview import preview_png
from pipeline.commands.preview.crop import View, choose_crop
from pipeline.commands.preview.panels import INVALID_COLOUR, make_panels
from pipeline.commands.preview.trial import try_jobs
from pipeline.image import Image
from pipeline.job.settings import make_job
from tests.pipeline.scenes import noisy_scene


@pytest.fixture
def preview(tmp_path, monkeypatch, capsys):
    """Gives the JSON or the error, in a folder that holds in.tif."""
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("in.tif", noisy_scene((90, 120), "uint16"))

    def run(arguments):
        status = main(f"preview {arguments} --json".split())
        out, error = capsys.readouterr()
        assert status in (0, 2)
        return error if status else json.loads(out)

    return run


def as_image(pixels, axes="YX", **more):
    return Image(pixels, pixels.shape, pixels.dtype, axes, **more)


def holds(png, panel):
    sheet = np.asarray(PIL.Image.open(png).convert("RGB"))
    width = panel.shape[1]
    rows = [(y, row.tobytes().find(panel[0].tobytes()) // 3) for y, row in enumerate(sheet)]
    return any(np.array_equal(sheet[y : y + len(panel), x : x + width], panel) for y, x in rows if x >= 0)


@pytest.fixture(scope="module", params=["stack", "colour"])
def full_run(request):
    if request.param == "stack":
        pixels, axes, settings = noisy_scene((2, 2, 150, 170)), "ZCYX", {"method": "bm3d"}
        pixels[:, 1] *= 3
        pixels[..., 30:70, 50:60], pixels[..., 100:, 110:] = np.nan, 7
    else:
        pixels = np.moveaxis(noisy_scene((3, 150, 170), "uint8"), 0, -1)
        axes, settings = "YXS", {"method": "bm3d", "strength": 1.3, "scales": 2}
    image = as_image(pixels, axes, colour=axes == "YXS")
    return image, make_job(**settings), pipeline.denoise(pixels, axes=axes, **settings)


@settings(max_examples=12)
@given(y=st.integers(0, 149), x=st.integers(0, 169), size=st.integers(1, 70), index=st.integers(0, 1))
def test_any_crop_equals_the_full_run(full_run, y, x, size, index):
    image, job, result = full_run
    crop = choose_crop([image], View((y, x), {} if image.colour else {"Z": index}, index, size))
    rows, columns = (crop.box[image.axes.index(axis)] for axis in "YX")
    assert (rows.start <= y < rows.stop, columns.start <= x < columns.stop) == (True, True)
    expected = result[rows, columns, index] if image.colour else result[index, index, rows, columns]
    assert expected.shape == (size, size)
    assert np.array_equal(try_jobs(image, crop, [job])[1][0].denoised[..., 0], expected, equal_nan=True)


def test_the_png_shows_the_pixels_of_each_full_run(preview):
    noisy = np.moveaxis(noisy_scene((3, 260, 280), "uint16"), 0, -1) * 100
    tifffile.imwrite("in.tif", noisy, photometric="rgb")
    facts = preview("in.tif --method nlm --strength 0.5,1.5")
    box, results = (slice(*facts["y"]), slice(*facts["x"])), []
    for strength in (0.5, 1.5):
        pipeline.denoise_file("in.tif", f"{strength}.zarr", method="nlm", strength=strength)
        results.append(zarr.open_array(f"{strength}.zarr")[box].astype(float))
    for row in make_panels(noisy[box].astype(float), results, False):
        assert [holds("in.preview.png", panel.pixels) for panel in row] == [True] * 4
    assert facts["rows"][0]["removed_rms"] < facts["rows"][1]["removed_rms"]


def test_panels_are_stretched_onto_the_scales_that_they_state():
    noisy = np.tile([30000.0, 30010, 30040, 30050], 200).reshape(-1, 4, 1)
    denoised = np.tile([30010.0, 30010, 30036, 30040], 200).reshape(-1, 4, 1)
    noisy[1, 0], denoised[1, 0], noisy[2, 0], denoised[2, 0] = np.nan, np.nan, 65535, 65535
    (row,) = make_panels(noisy, [denoised], False)
    assert [(panel.scale, panel.pixels[0, :, 0].tolist()) for panel in row] == [
        ("black 30000, white 30050", [0, 51, 204, 255]),
        ("black 30000, white 30050", [51, 51, 184, 204]),
        ("black -10, white 10", [0, 128, 178, 255]),
        ("black 0, white 10", [255, 0, 102, 255]),
    ]
    assert {tuple(panel.pixels[1, 0]) for panel in row} == {INVALID_COLOUR}
    assert make_panels(noisy, [denoised], True)[0][0].scale == "black 30050, white 30000"


@pytest.mark.parametrize("background", [0, 10, np.nan])
def test_the_crop_finds_content_rather_than_background_or_a_scale_bar(background):
    pixels = np.random.default_rng(0).normal(100, 1, (2, 1024, 1024)) * background / 10
    pixels[:, :64] = 255 * (np.arange(1024) // 16 % 2)
    pixels[1, 600:900, 100:400] = noisy_scene((300, 300))
    plane, rows, columns = choose_crop([as_image(pixels, "ZYX")], View(size=128)).box
    assert (plane.start, 600 < rows.start + 64 < 900, 100 < columns.start + 64 < 400) == (1, True, True)


def test_blank_series_and_channels_are_passed_over():
    blank = np.zeros((2, 40, 40))
    crop = choose_crop(
        [as_image(blank, "CYX"), as_image(np.stack([blank[0], noisy_scene((40, 40))]), "CYX")], View()
    )
    assert (crop.series, crop.shown) == (1, (1,))


def test_a_bounded_part_of_a_huge_image_is_read():
    class Endless:
        read = 0

        def __getitem__(self, box):
            pixels = np.zeros([span.stop - span.start for span in box], np.uint8)
            self.read += pixels.size
            return pixels

    choose_crop([Image(pixels := Endless(), (10**4, 10**6, 10**6), np.dtype("uint8"), "ZYX")], View())
    assert pixels.read < 10**7


def test_the_user_picks_the_series_plane_channel_and_place(preview):
    with tifffile.TiffWriter("two.ome.tif") as writer:
        writer.write(noisy_scene((20, 20)))
        writer.write(noisy_scene((2, 5, 2, 60, 70)), metadata={"axes": "TZCYX"})
    facts = preview("two.ome.tif --series 1 --plane t=1,Z=4 --channel 1 --at 30,69 --size 20")
    expected = {"series": 1, "plane": {"T": 1, "Z": 4}, "channels": [1], "y": [20, 40], "x": [50, 70]}
    assert facts.items() >= expected.items()
    assert "T from 0 to 1 and Z from 0 to 4" in preview("two.ome.tif --series 1 --plane 1")
    tifffile.imwrite("stack.tif", noisy_scene((5, 20, 20)))
    assert list(preview("stack.tif --plane 3")["plane"].values()) == [3]


def test_each_combination_gets_a_row_and_each_parameter_its_own_methods(preview):
    rows = preview("in.tif --method bm3d,nlm --set h=0.5,1")["rows"]
    expected = [("bm3d", {}), ("nlm", {"h": 0.5}), ("nlm", {"h": 1})]
    assert [(row["method"], row["parameters"]) for row in rows] == expected


@pytest.mark.parametrize(
    "pixels",
    [np.uint8([[7]]), noisy_scene((1, 300)), np.full((9, 9), np.nan), noisy_scene((40, 40)) * 1e-12],
)
def test_odd_images_at_a_url_get_a_preview_in_the_current_folder(preview, pixels):
    tifffile.imwrite("in.tif", pixels)
    fsspec.filesystem("memory").put_file("in.tif", "/preview/größe.tif")
    assert preview("memory://preview/größe.tif")["output"] == "größe.preview.png"
    assert Path("größe.preview.png").read_bytes() == preview_png("memory://preview/größe.tif", [make_job()])


def test_only_an_unedited_preview_is_replaced_without_overwrite(preview):
    path = Path(preview("in.tif")["output"])
    first = path.read_bytes()
    preview("in.tif --strength 2")
    assert path.read_bytes() != first
    edited, notes = PIL.Image.open(io.BytesIO(first)), PIL.PngImagePlugin.PngInfo()
    notes.add_text(*edited.text.popitem())
    edited.putpixel((0, 0), 0)
    for save in (
        lambda: edited.save(path, pnginfo=notes),
        lambda: edited.save(path),
        lambda: path.write_text("x"),
    ):
        save()
        before = path.read_bytes()
        assert "--overwrite" in preview("in.tif")
        assert path.read_bytes() == before
    preview("in.tif --overwrite")
    assert path.read_bytes() == first


def test_a_job_file_gives_its_settings_but_not_its_output(preview):
    Path("job.toml").write_text('method = "nlm"\noutput = "out.zarr"\noverwrite = true')
    facts = preview("in.tif --config job.toml")
    assert (facts["output"], facts["rows"][0]["method"]) == ("in.preview.png", "nlm")
    Path("in.preview.png").write_text("Mine.")
    assert "--overwrite" in preview("in.tif --config job.toml")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("in.tif --at 90,0", "Y from 0 to 89"),
        ("in.tif --at 5", "a row and a column"),
        ("in.tif --plane 1", "one plane"),
        ("in.tif --plane Z", "T=3,Z=12"),
        ("in.tif --channel 1", "no channel 1"),
        ("in.tif --size 0", "--size"),
        ("in.tif --method bm3d,nope", "no method 'nope'"),
        ("in.tif --method bm3d,nlm --set nope=1", "no setting 'nope'"),
        ("in.tif --strength 1,2,3,4,5 --set step=1,2,3,4,5", "List fewer"),
        ("in.tif -o in.tif --overwrite", ".png"),
        ("in.png -o in.png --overwrite", "would change the input"),
        ("in.zarr -o in.zarr/look.png", "would change the input"),
        ("in.tif -o folder.png --overwrite", "not a file"),
        ("in.tif -o in.png/look.png", "Cannot write"),
    ],
)
def test_bad_input_gets_a_message_and_costs_nothing(preview, tmp_path, arguments, message):
    PIL.Image.fromarray(noisy_scene((20, 20), "uint8")).save("in.png")
    zarr.create_array("in.zarr", data=noisy_scene((20, 20)))
    Path("folder.png").mkdir()
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    assert message in preview(arguments)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
