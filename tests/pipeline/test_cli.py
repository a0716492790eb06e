import json
import signal
import subprocess
import sys

import numpy as np
import pytest
import tifffile
import zarr

import pipeline
from pipeline.commands.cli import main
from pipeline.resume.workspace import Workspace
from pipeline.storage import parse
from tests.pipeline.scenes import clean_scene, noisy_scene, rmse

SHAPE = (90, 120)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder that holds in.tif, and gives its status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("in.tif", noisy_scene(SHAPE, "uint16"))
    return lambda command: (main(command.split()), *capsys.readouterr())


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_the_bare_command_denoises_and_leaves_only_its_output(run, tmp_path):
    status, out, err = run("denoise in.tif")
    assert (status, "in.denoised.zarr" in out, "100%" in err) == (0, True, True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.denoised.zarr", "in.tif"]
    result = zarr.open_array("in.denoised.zarr")
    assert result.dtype == "uint16"
    assert rmse(result[:], clean_scene(SHAPE)) < 4


def test_the_report_is_all_that_json_prints(run):
    report = json.loads(
        run("denoise in.tif -o o.zarr --method nlm --set patch_size=7 --dtype float32 --tile 60 --json")[1]
    )
    expected = {"output": "o.zarr", "shape": [90, 120], "dtype": "float32", "axes": "YX", "method": "nlm"}
    expected |= {
        "tiles_total": 4,
        "tiles_reused": 0,
        "version": pipeline.__version__,
        "passed_through": False,
    }
    assert report.items() >= expected.items()
    assert report["parameters"]["patch_size"] == 7
    assert report["megapixels_per_second"] == pytest.approx(0.0108 / report["seconds"], rel=0.1)
    assert json.dumps(report["noise"], sort_keys=True) in json.dumps(
        dict(zarr.open("o.zarr").attrs), sort_keys=True
    )


def test_what_info_prints_serves_as_a_noise_model(run, tmp_path):
    assert "90 × 120 (YX) uint16" in run("info in.tif")[1]
    assert len(contents(tmp_path)) == 1
    (tmp_path / "info.json").write_text(run("info in.tif --json")[1])
    assert (
        run("denoise in.tif -o told.zarr --noise info.json")[0] == run("denoise in.tif -o auto.zarr")[0] == 0
    )
    assert np.array_equal(zarr.open_array("told.zarr")[:], zarr.open_array("auto.zarr")[:])


def test_an_image_without_noise_passes_through_and_the_report_says_so(run):
    tifffile.imwrite("in.tif", steps := np.kron([[0, 9], [200, 50]], np.ones((60, 60))).astype("uint8"))
    _, out, err = run("denoise in.tif --json")
    assert json.loads(out)["passed_through"]
    assert "passes through unchanged" in err
    assert np.array_equal(zarr.open_array("in.denoised.zarr")[:], steps)


def test_every_series_is_denoised_with_its_own_noise(run):
    series = [noisy_scene(SHAPE), noisy_scene((70, 80), sigma=3)]
    with tifffile.TiffWriter("two.ome.tif") as writer:
        for pixels in series:
            writer.write(pixels)
    assert len(json.loads(run("denoise two.ome.tif -o out.ome.tif --json")[1])["images"]) == 2
    for index, pixels in enumerate(series):
        assert np.array_equal(tifffile.imread("out.ome.tif", series=index), pipeline.denoise(pixels))


def test_methods_lists_parameters_whose_defaults_can_be_set(run):
    methods = json.loads(run("methods --json")[1])
    assert {"bm3d", "nlm"} <= {method["name"] for method in methods}
    assert "search_radius=" in run("methods")[1]
    flags = " ".join(f"--set {name}={about['default']}" for name, about in methods[0]["parameters"].items())
    assert run(f"denoise in.tif --method {methods[0]['name']} {flags}")[0] == 0


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "--help"),
        ("denoise in.tif --sigmas 3", "--sigmas"),
        ("denoise in.tif out.tif", "the output after -o"),
        ("denoise missing.tif", "missing.tif"),
        ("denoise empty.tif", "empty"),
        ("denoise notes/keep.txt", "keep.txt"),
        ("denoise cut.tif", "cut.tif"),
        ("denoise in.tif --sigma -1", "sigma cannot be"),
        ("denoise in.tif --sigma 1,2", "sigma"),
        ("denoise in.tif --nodata -3.4e38", "uint16"),
        ("denoise in.tif --set radius", "KEY=VALUE"),
        ("denoise in.tif --memory 10MB", "Give --memory"),
        ("denoise in.tif -o out.bmp", ".zarr"),
        ("denoise in.tif -o old.zarr", "--overwrite"),
        ("denoise in.tif -o in.tif --overwrite", "would change the input"),
        ("denoise in.tif -o link.tif --overwrite", "would change the input"),
        ("denoise old.zarr -o old.zarr/c/out.zarr", "would change the input"),
        ("denoise old.zarr/in.tif -o old.zarr --overwrite", "would change the input"),
        ("denoise in.tif -o notes.zarr --overwrite", "is not an image"),
        ("denoise in.tif -o taken.zarr", "in the way"),
        ("denoise in.tif -o empty.tif/out.zarr", "Cannot write"),
    ],
)
def test_bad_input_gets_one_message_and_costs_nothing(run, tmp_path, command, message):
    image = (tmp_path / "in.tif").read_bytes()
    (tmp_path / "empty.tif").touch()
    (tmp_path / "cut.tif").write_bytes(image[:9000])
    (tmp_path / "link.tif").hardlink_to("in.tif")
    zarr.create_array("old.zarr", data=noisy_scene(SHAPE))
    (tmp_path / "old.zarr/in.tif").write_bytes(image)
    for folder in ("notes", "notes.zarr", "taken.zarr.partial"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "keep.txt").write_text("Not an image at all.")
    before = contents(tmp_path)
    status, out, err = run(command)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert contents(tmp_path) == before


@pytest.mark.parametrize("output", ["out.zarr", "out.tif"])
def test_overwrite_keeps_the_old_result_until_the_new_one_is_whole(run, tmp_path, monkeypatch, output):
    def full_disk(*arguments):
        raise OSError(28, "No space left on device")

    run(f"denoise in.tif -o {output} --sigma 1")
    before = contents(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr("pipeline.run.write_output", full_disk)
        status, _, err = run(f"denoise in.tif -o {output} --overwrite")
    assert (status, "No space left" in err) == (1, True)
    assert contents(tmp_path).items() >= before.items()
    assert run(f"denoise in.tif -o {output} --overwrite")[0] == 0
    result = tifffile.imread(output) if output.endswith("tif") else zarr.open_array(output)[:]
    assert rmse(result, clean_scene(SHAPE)) < 4


def test_a_second_run_on_the_same_output_is_refused(run):
    with Workspace(parse("out.zarr"), False, {}).claim():
        status, _, err = run("denoise in.tif -o out.zarr")
    assert (status, "Another run" in err) == (2, True)


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -signal.SIGKILL)])
def test_a_stopped_run_leaves_no_output_and_does_not_block_the_next(tmp_path, stop, status):
    tifffile.imwrite(tmp_path / "in.tif", np.tile(noisy_scene((256, 256), "uint8"), (10, 10)))
    command = [
        sys.executable,
        "-m",
        "pipeline",
        "denoise",
        tmp_path / "in.tif",
        "--sigma",
        "10",
        "--tile",
        "128",
    ]
    # A shell starts its background jobs with SIGINT ignored, and their children inherit that.
    listen = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=listen) as process:
        next(line for line in process.stderr if "%," in line)
        process.send_signal(stop)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == status
    assert not (tmp_path / "in.denoised.zarr").exists()
    tifffile.imwrite(tmp_path / "in.tif", noisy_scene(SHAPE))
    pipeline.denoise_file(tmp_path / "in.tif", overwrite=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.denoised.zarr", "in.tif"]


def test_help_imports_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "pipeline", "denoise", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "pipeline.commands.cli" in imported
    assert not imported & {"numpy", "dask", "numba", "zarr", "pydantic"}


@pytest.mark.parametrize("command", ["preview", "compare in.tif", "methods", "info in.tif"])
def test_no_message_shows_the_password_of_a_url(run, command):
    status, _, err = run(f"{command} memory://me:open-sesame@store/missing.tif")
    assert (status, "missing.tif" in err, "sesame" in err) == (2, True, False)
