"""A crop of an image before and after each of several jobs, and what each removed, as one picture."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from engine.jit import on_compile
from pipeline.credentials import plain_errors, redact
from pipeline.image import Source
from pipeline.job import Job
from pipeline.preview import captions, png
from pipeline.preview.crop import View, choose_crop
from pipeline.preview.panels import make_panels
from pipeline.preview.sheet import draw_sheet
from pipeline.preview.trial import try_jobs
from pipeline.progress import Progress
from pipeline.run import COMPILING, open_input


def preview_png(path: str, jobs: Sequence[Job], at: tuple[int, int] | None = None) -> bytes:
    """A row for each job. The first says how the input is read."""
    with plain_errors(path):
        return _preview(open_input(path, jobs[0]), jobs, View(at))[0]


def write_preview(
    path: str, jobs: Sequence[Job], view: View, output: str | None, overwrite: bool, progress: Progress
) -> dict[str, Any]:
    """Returns what the picture shows, as JSON values."""
    with plain_errors(path, output), on_compile(lambda: progress.note(COMPILING)):
        source = open_input(path, jobs[0])
        output = png.default_path(source) if output is None else os.path.expanduser(output)
        png.check_path(output, source, overwrite)
        picture, facts = _preview(source, jobs, view)
        png.write(output, picture)
    return {"output": redact(output), **facts}


def _preview(source: Source, jobs: Sequence[Job], view: View) -> tuple[bytes, dict[str, Any]]:
    crop = choose_crop(source.images, view)
    image = source.images[crop.series]
    noisy, trials = try_jobs(image, crop, jobs)
    panels = make_panels(noisy, [trial.denoised for trial in trials], image.metadata.min_is_white)
    sheet = draw_sheet(
        captions.header(source, crop, trials, bool(np.isnan(noisy).any())),
        list(zip(map(captions.row_label, trials), panels, strict=True)),
    )
    return png.encode(sheet), captions.list_facts(source, crop, trials)
