"""The flow for one image."""

import os
from pathlib import Path
from typing import Any, Literal

from prefect import flow, get_run_logger

from flows.artifacts import publish_report
from flows.cancelling import cancellable
from flows.naming import run_name
from flows.progress import RunProgress
from flows.steps import step
from pipeline.batch.settings import make_steady_job
from pipeline.batch.turn import run_steps
from pipeline.job.settings import Job
from pipeline.resume.stored_report import read_report
from pipeline.resume.workspace import Workspace
from pipeline.run import prepare_run, workspace_for
from pipeline.run.inputs import open_input
from pipeline.storage.credentials import plain_errors

_WROTE = "Wrote {output} in {seconds:.1f} s ({megapixels_per_second:.3g} MP/s)"


@flow(name="denoise-image", flow_run_name=run_name)
@cancellable
def denoise_image(
    input: str | Path,
    output: str | Path | None = None,
    *,
    config: str | Path | None = None,
    method: str | None = None,
    preset: Literal["fast", "default", "best"] | None = None,
    parameters: dict[str, Any] | None = None,
    noise: str | Path | dict[str, Any] | None = None,
    sigma: float | list[float] | None = None,
    strength: float | None = None,
    dtype: str | None = None,
    axes: str | None = None,
    series: int | None = None,
    nodata: float | None = None,
    tile: int | None = None,
    workers: int | None = None,
    memory: str | int | None = None,
    scheduler: str | None = None,
    overwrite: bool | None = None,
    zarr_format: Literal[2, 3] | None = None,
    repair: str | list[str] | None = None,
    across: str | None = None,
) -> dict[str, Any]:
    """Denoise one image, and return the run report. An output that is up to date is left as it is.

    Args:
        input: The image's path or URL.
        output: Ends in .zarr, .ome.zarr, .tif, .ome.tif, .mrc, .nii, .nii.gz or .fits. By default
            NAME.denoised.zarr beside the input.
        config: A job file. The other settings win over it.
        method: bm3d (the default), nlm, or another that `tiledenoise methods` lists.
        preset: Speed against quality.
        parameters: The method's own, such as {"search_radius": 10}.
        noise: auto (the default), gaussian, poisson-gaussian, speckle, rician, a JSON file, or the "noise"
            of a report.
        sigma: White Gaussian noise in the input's units: one value, or one for each channel.
        strength: Scales the assumed noise. Above 1 smooths more.
        dtype: float32 or float64. By default the input's type.
        axes: A letter for each axis, such as ZCYX, in place of what the file says.
        series: Denoise only this image of a file that holds several, counted from 0.
        nodata: Pixels of this value are invalid, and stay as they are.
        tile: The longest side of a tile, in pixels.
        workers: Threads. By default one for each core.
        memory: A bound on the peak, such as 2GB.
        scheduler: A dask cluster's address, such as tcp://HOST:8786.
        overwrite: Replace an output that exists, or an unfinished one made with other settings.
        zarr_format: 3, which is sharded, or 2 for GDAL, QGIS and older viewers.
        repair: Any of hot-pixels, stripes and gaps. These remove more than noise.
        across: Which axes' neighbours help: auto (the default), none, or letters such as Z or TC.
    """
    settings = dict(locals())
    path = os.fspath(settings.pop("input"))
    job, progress = make_steady_job(**settings), RunProgress(get_run_logger())
    with plain_errors(path, job.output):
        workspace, done = step("open", _open)(path, job)
        if job.overwrite or not done:
            run = step("prepare", prepare_run)(path, job)
            if report := run_steps(run, progress, step, redo=job.overwrite):
                progress.note(_WROTE.format(**report))
                step("report", publish_report)(run.source.path, job, report, progress)
                return report
        stored = read_report(workspace.output) or {}
    progress.note(f"{workspace.output} is up to date.")
    return stored | {"tiles_reused": stored["tiles_total"], "seconds": 0.0, "megapixels_per_second": 0.0}


def _open(path: str, job: Job) -> tuple[Workspace, bool]:
    with plain_errors(path, job.output):
        source = open_input(path, job)
        workspace = workspace_for(source, job)
        return workspace, workspace.is_done()
