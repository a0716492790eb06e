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
from pipeline.commands.batch_flags import add_batch_flags
from pipeline.commands.flags import add_compare_flags, add_job_flags, add_preview_flags
from pipeline.errors import InputError, UnreachableError
from pipeline.storage.credentials import plain_errors, redact

if TYPE_CHECKING:
    from pipeline.job.settings import Job


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(**options, allow_abbrev=False)
        # Otherwise the common `--nodata -3.4e38` is taken for a flag.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)")

    def error(self, message: str) -> NoReturn:
        if re.fullmatch(r"unrecognized arguments: [^-].*\.(tiff?|zarr|png)/?", message, re.IGNORECASE):
            message += ". Give one input, and the output after -o. For many there is `batch`"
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
        return int(command is _batch and any(image["error"] for image in facts["images"]))
    except InputError as error:
        return _fail(f"Error: {error}", 2)
    except UnreachableError as error:
        return _fail(f"Failed: {error}" + " The same command resumes." * (command in (_denoise, _batch)), 1)
    except (OSError, MemoryError) as error:
        return _fail(f"Failed: {str(error) or 'out of memory'}", 1)
    except KeyboardInterrupt:
        return _fail("Interrupted." + " The same command resumes." * (command in (_denoise, _batch)), 130)


def _fail(message: str, status: int) -> int:
    print(redact(message), file=sys.stderr)
    return status


def _load_libraries() -> None:
    """Their objects live to the end, and seeking garbage among them takes a third of a small job's time."""
    gc.disable()
    try:
        importlib.import_module("pipeline.run")
        importlib.import_module("pipeline.schedule.machine").share_one_heap()
    finally:
        gc.freeze()
        gc.enable()


def _denoise(input: str, **flags: Any) -> tuple[Any, str]:
    _load_libraries()
    from pipeline.commands.progress import ConsoleProgress
    from pipeline.run import run_job

    report = run_job(input, _job(**flags), ConsoleProgress())
    return report, "Wrote {output} in {seconds:.1f} s ({megapixels_per_second:.3g} MP/s)".format(**report)


def _batch(
    input: str, more: list[str], output: str | None, set: list[str] | None, **flags: Any
) -> tuple[Any, str]:
    if not output:
        raise InputError("Give the folder for the outputs with -o.")
    _load_libraries()
    from pipeline.batch.settings import make_batch_job
    from pipeline.commands.batch import format_batch, run_batch
    from pipeline.commands.progress import ConsoleProgress

    own = {name: flags.pop(name) for name in ("suffix", "pattern", "dry_run")}
    job = make_batch_job(**flags, parameters=_parameters(set))
    facts = run_batch([input, *more], output, job, ConsoleProgress(), **own)
    return facts, format_batch(facts["images"], own["dry_run"])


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
    add_job_flags(denoise)
    denoise.add_argument(
        "--overwrite",
        action="store_true",
        default=None,
        help="replace a finished output, or an unfinished one with other settings",
    )
    add_batch_flags(add("batch", _batch, "denoise many images, each to its own output"))
    add_job_flags(
        add("info", _info, "show an image's axes and noise, and the plan, memory and time of its job")
    )
    add_preview_flags(add("preview", _preview, "draw a crop before and after, and what was removed"))
    add_compare_flags(add("compare", _compare, "measure MSE, RMSE, PSNR and SSIM against a reference"))
    methods = add("methods", _methods, "list the methods and their parameters")
    methods.add_argument("name", nargs="?", help="list only this method, in full")
    return parser
