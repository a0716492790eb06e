"""The flags of `batch`."""

import argparse

from pipeline.commands.flags import add_job_flags


def add_batch_flags(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "An input may be a folder, whose subfolders are searched too and repeated in the output. "
        "What is up to date is skipped, and an image that fails stops no other."
    )
    add_job_flags(parser, "the folder for the outputs; it must be given")
    flag = parser.add_argument
    flag("more", nargs="*", default=[], metavar="input", help="more images, or folders of them")
    flag("--suffix", metavar=".tif", help="the outputs' format (default: .zarr, or .ome.zarr for OME input)")
    flag(
        "--pattern", metavar="GLOB", default="*", help="take only images whose path matches, such as '*.svs'"
    )
    flag("--dry-run", action="store_true", help="say what would be done, and write nothing")
    flag(
        "--overwrite",
        action="store_true",
        default=None,
        help="also replace results that cannot be made again, and images that tiledenoise did not write",
    )
