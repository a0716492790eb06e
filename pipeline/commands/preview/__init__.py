"""A crop of an image before and after each of several jobs, and what each removed, as one picture."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from engine.jit import on_compile
from pipeline.commands.preview import captions, png
from pipeline.commands.preview.crop import View, choose_crop
from pipeline.commands.preview.panels import make_panels
from pipeline.commands.preview.sheet import draw_sheet
from pipeline.commands.preview.trial import try_jobs
from pipeline.image import Source
from pipeline.job.progress import Progress
from pipeline.job.settings import Job
from pipeline.run import COMPILING
from pipeline.run.inputs import open_and_guess
from pipeline.storage import Place, parse
from pipeline.storage.credentials import plain_errors, redact


def preview_png(path: str | Place, jobs: Sequence[Job], at: tuple[int, int] | None = None) -> bytes:
    """A row for each job. The first says how the input is read."""
    with plain_errors(path):
        return _preview(open_and_guess(path, jobs[0]), jobs, View(at))[0]


def write_preview(
    path: str, jobs: Sequence[Job], view: View, output: str | None, overwrite: bool, progress: Progress
) -> dict[str, Any]:
    """Returns what the picture shows, as JSON values."""
    with plain_errors(path, output), on_compile(lambda: progress.note(COMPILING)):
        source = open_and_guess(path, jobs[0])
        file = png.default_path(source) if output is None else parse(output)
        png.check_path(file, source, overwrite)
        picture, facts = _preview(source, jobs, view)
        png.write(file, picture)
    return {"output": redact(file.text), **facts}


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
