"""The command line. Each command imports what it needs when it runs, so that `--help` is instant."""

import argparse
import gc
import importlib
import io
import json
import re
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NoReturn

from pipeline import __version__
from pipeline.errors import InputError, UnreachableError
from pipeline.storage.credentials import plain_errors, redact

if TYPE_CHECKING:
    from pipeline.job.settings import Job

_OUTPUT = "ends in .zarr, .ome.zarr, .tif or .ome.tif (default: NAME.denoised.zarr beside the input)"
_JOB_FLAGS = {
    "method": [
        ("--method", "NAME", "bm3d (the default), nlm, or another that `methods` lists"),
        ("--preset", "NAME", "fast, default or best: speed against quality"),
        (
            "--set",
            "KEY=VALUE",
            "one of the method's own parameters, such as search_radius=10; may be repeated",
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


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(**options, allow_abbrev=False)
        # Otherwise the common `--nodata -3.4e38` is taken for a flag.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)")

    def error(self, message: str) -> NoReturn:
        if re.fullmatch(r"unrecognized arguments: [^-].*\.(tiff?|zarr|png)/?", message, re.IGNORECASE):
            message += ". Give one input, and the output after -o"
        raise InputError(f"{message}. See `{self.prog} --help`.")


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Not every console has a σ.
    command = None
    try:
        options = vars(_parser().parse_args(arguments))
        command, as_json = options.pop("command"), options.pop("json")
        facts, text = command(**options)
        print(json.dumps(facts, indent=2) if as_json else text)
    except InputError as error:
        return _fail(f"Error: {error}", 2)
    except UnreachableError as error:
        return _fail(f"Failed: {error}" + " The same command resumes." * (command is _denoise), 1)
    except (OSError, MemoryError) as error:
        return _fail(f"Failed: {str(error) or 'out of memory'}", 1)
    except KeyboardInterrupt:
        return _fail("Interrupted." + " The same command resumes." * (command is _denoise), 130)
    return 0


def _fail(message: str, status: int) -> int:
    print(redact(message), file=sys.stderr)
    return status


def _load_libraries() -> None:
    """Their objects live to the end, and seeking garbage among them takes a third of a small job's time."""
    gc.disable()
    try:
        importlib.import_module("pipeline.run")
    finally:
        gc.freeze()
        gc.enable()


def _denoise(input: str, **flags: Any) -> tuple[Any, str]:
    _load_libraries()
    from pipeline.commands.progress import ConsoleProgress
    from pipeline.run import run_job

    report = run_job(input, _job(**flags), ConsoleProgress())
    return report, "Wrote {output} in {seconds:.1f} s ({megapixels_per_second:.3g} MP/s)".format(**report)


def _info(input: str, **flags: Any) -> tuple[Any, str]:
    _load_libraries()
    from pipeline.commands.info import format_info, inspect_job
    from pipeline.commands.progress import ConsoleProgress

    info = inspect_job(input, _job(**flags), ConsoleProgress())
    return info, format_info(info)


def _preview(input: str, output: str | None, overwrite: bool, **flags: Any) -> tuple[Any, str]:
    _load_libraries()
    from pipeline.commands.preview import View, write_preview
    from pipeline.commands.preview.variants import make_variants
    from pipeline.commands.progress import ConsoleProgress

    view = View(**{name: flags.pop(name) for name in ("at", "plane", "channel", "size")})
    jobs = make_variants(_parameters(flags.pop("set")), **flags)
    facts = write_preview(input, jobs, view, output, overwrite, ConsoleProgress())
    return facts, "Wrote {output}: {summary}".format(**facts)


def _compare(reference: str, image: str, data_range: float | None, **flags: Any) -> tuple[Any, str]:
    _load_libraries()
    from pipeline.commands.compare import compare_files, format_comparison
    from pipeline.commands.progress import ConsoleProgress

    with plain_errors(reference, image):
        result = compare_files(reference, image, _job(**flags), data_range, ConsoleProgress())
    return result, format_comparison(result)


def _methods(name: str | None) -> tuple[Any, str]:
    from pipeline.commands.methods import format_methods, list_methods

    methods = list_methods(name)
    return methods, format_methods(methods)


def _job(set: list[str] | None = None, **flags: Any) -> "Job":
    from pipeline.job.settings import make_job

    return make_job(**flags, parameters=_parameters(set))


def _parameters(assignments: list[str] | None) -> dict[str, str]:
    parameters = {}
    for assignment in assignments or []:
        name, equals, value = assignment.partition("=")
        if not equals:
            raise InputError(f"--set takes KEY=VALUE, such as search_radius=10, not {assignment!r}.")
        parameters[name.strip()] = value.strip()
    return parameters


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


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="tiledenoise", description="BM3D and non-local means for images of any size.")
    parser.add_argument("--version", action="version", version=f"tiledenoise {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def add(name: str, command: Any, summary: str) -> argparse.ArgumentParser:
        subparser = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        subparser.add_argument("--json", action="store_true", help="print JSON, and nothing else, on stdout")
        subparser.set_defaults(command=command)
        return subparser

    denoise = add("denoise", _denoise, "denoise an image; it needs no flags")
    _add_job_flags(denoise)
    denoise.add_argument(
        "--overwrite",
        action="store_true",
        default=None,
        help="replace a finished output, or an unfinished one with other settings",
    )
    _add_job_flags(
        add("info", _info, "show an image's axes and noise, and the plan, memory and time of its job")
    )
    _add_preview_flags(add("preview", _preview, "draw a crop before and after, and what was removed"))
    _add_compare_flags(add("compare", _compare, "measure MSE, RMSE, PSNR and SSIM against a reference"))
    methods = add("methods", _methods, "list the methods and their parameters")
    methods.add_argument("name", nargs="?", help="list only this method, in full")
    return parser


def _add_preview_flags(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "--method, --preset, --strength and --set take lists, such as --method bm3d,nlm --strength 1,1.5. "
        "Each combination gets a row."
    )
    flag = parser.add_argument_group("crop (by default, one with content)").add_argument
    flag("--at", metavar="Y,X", type=_point, help="the row and column of its centre")
    flag("--plane", metavar="N", type=_plane, default={}, help="of a stack, from 0: 12, or T=3,Z=12")
    flag("--channel", metavar="N", type=int, help="from 0; RGB is otherwise shown in colour")
    flag("--size", metavar="N", type=int, default=256, help="its side in pixels (default: 256)")
    _add_job_flags(parser, "ends in .png (default: NAME.preview.png beside the input)")
    parser.add_argument("--overwrite", action="store_true", help="replace a file that is not a preview")


def _add_compare_flags(parser: argparse.ArgumentParser) -> None:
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


def _add_job_flags(parser: argparse.ArgumentParser, output: str = _OUTPUT) -> None:
    """Values stay text, and flags not given stay None: the job model parses them and holds the defaults."""
    parser.add_argument("input", help="a TIFF, Zarr, PNG or JPEG image")
    parser.add_argument("-o", "--output", metavar="PATH", help=output)
    parser.add_argument("--config", metavar="JOB.toml", help="the same settings from a file; flags win")
    for title, flags in _JOB_FLAGS.items():
        group = parser.add_argument_group(title)
        for flag, metavar, summary in flags:
            group.add_argument(
                flag, metavar=metavar, help=summary, action="append" if flag == "--set" else "store"
            )
