"""The flags of each command."""

import argparse
import re

_OUTPUT = (
    "ends in .zarr, .ome.zarr, .tif, .ome.tif, .mrc, .nii, .nii.gz or .fits "
    "(default: NAME.denoised.zarr or .ome.zarr beside the input)"
)
_JOB_FLAGS = {
    "method": [
        ("--method", "NAME", "bm3d (the default), nlm, or another that `methods` lists"),
        ("--preset", "NAME", "fast, default or best: speed against quality"),
        (
            "--set",
            "KEY=VALUE",
            "one of the method's own parameters, such as search_radius=10; may be repeated",
        ),
        (
            "--across",
            "AXES",
            "whose neighbours help: auto (the default), none, or letters such as Z, T or TC",
        ),
    ],
    "noise": [
        (
            "--noise",
            "KIND",
            "auto (the default), gaussian, poisson-gaussian, speckle, rician, "
            "or a JSON file from `info` or a report",
        ),
        (
            "--sigma",
            "S[,S...]",
            "white Gaussian noise in the input's units: one value, or one for each channel",
        ),
        ("--strength", "X", "scales the assumed noise: above 1 smooths more (default: 1)"),
        (
            "--repair",
            "WHAT",
            "any of hot-pixels,stripes,gaps; these remove more than noise, so none is a default",
        ),
    ],
    "image": [
        (
            "--zarr-format",
            "2|3",
            "of the output: 3 (the default) is sharded; 2 is for GDAL, QGIS and older viewers",
        ),
        ("--dtype", "TYPE", "float32 or float64 (default: the input's type, rounded and clipped)"),
        ("--axes", "ZCYX", "a letter for each axis, in place of what the file says"),
        ("--series", "N", "denoise only this image of a file that holds several, counted from 0"),
        ("--nodata", "V", "pixels of this value are invalid, and stay as they are"),
    ],
    "schedule (never changes a pixel)": [
        ("--workers", "N", "threads (default: the cores that this process may use)"),
        ("--memory", "SIZE", "a bound on the peak, such as 2GB; a job that cannot fit is refused"),
        ("--tile", "N", "the longest side of a tile, in pixels (default: up to 1024)"),
        ("--scheduler", "ADDRESS", "run on the dask.distributed cluster at tcp://HOST:PORT"),
    ],
}


def add_preview_flags(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "--method, --preset, --strength and --set take lists, such as --method bm3d,nlm --strength 1,1.5. "
        "Each combination gets a row."
    )
    flag = parser.add_argument_group("crop (by default, one with content)").add_argument
    flag("--at", metavar="Y,X", type=_point, help="the row and column of its centre")
    flag("--plane", metavar="N", type=_plane, default={}, help="of a stack, from 0: 12, or T=3,Z=12")
    flag("--channel", metavar="N", type=int, help="from 0; RGB is otherwise shown in colour")
    flag("--size", metavar="N", type=int, default=256, help="its side in pixels (default: 256)")
    add_job_flags(parser, "ends in .png (default: NAME.preview.png beside the input)")
    parser.add_argument("--overwrite", action="store_true", help="replace a file that is not a preview")


def add_compare_flags(parser: argparse.ArgumentParser) -> None:
    flag = parser.add_argument
    flag("reference", help="the clean image")
    flag("image", help="the image to judge, in any format and axis order")
    flag(
        "--data-range",
        metavar="R",
        type=float,
        help="white minus black, for PSNR and SSIM (default: 255 or 65535 for a reference of 8- or 16-bit "
        "integers, and otherwise its greatest value minus its least)",
    )
    flag("--axes", metavar="ZCYX", help="a letter for each axis of the reference, in place of what it says")
    flag("--series", metavar="N", help="compare only this image of a file that holds several, counted from 0")
    flag("--nodata", metavar="V", help="pixels of this value are skipped")


def add_job_flags(parser: argparse.ArgumentParser, output: str = _OUTPUT) -> None:
    """Values stay text, and flags not given stay None: the job model parses them and holds the defaults."""
    parser.add_argument("input", help='an image, or a folder or a pattern of planes, such as "t*.tif"')
    parser.add_argument("-o", "--output", metavar="PATH", help=output)
    parser.add_argument("--config", metavar="JOB.toml", help="the same settings from a file; flags win")
    for title, flags in _JOB_FLAGS.items():
        group = parser.add_argument_group(title)
        for flag, metavar, summary in flags:
            group.add_argument(
                flag, metavar=metavar, help=summary, action="append" if flag == "--set" else "store"
            )


def _point(text: str) -> tuple[int, int]:
    try:
        y, x = map(int, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a row and a column, such as 1200,800, not {text!r}") from None
    return y, x


def _plane(text: str) -> dict[str, int]:
    if not re.fullmatch(r"\d+|[a-z]=\d+(,[a-z]=\d+)*", text := text.replace(" ", ""), re.IGNORECASE):
        raise argparse.ArgumentTypeError(
            f"give an index such as 12, or several such as T=3,Z=12, not {text!r}"
        )
    return {letter: int(index) for letter, index in re.findall(r"([A-Z]?)=?(\d+)", text.upper())}
