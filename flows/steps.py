"""The pipeline's steps as Prefect tasks. None holds pixels, and each resumes when it is retried."""

from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from prefect import Task, get_run_logger
from prefect.cache_policies import NO_CACHE
from prefect.states import State

from engine.jit import on_compile
from flows.artifacts import publish_report
from flows.progress import RunProgress
from pipeline.errors import InputError
from pipeline.job.cautions import cautions
from pipeline.job.settings import Job
from pipeline.resume.workspace import Workspace
from pipeline.run import COMPILING, denoise_images, find_noises, finish, prepare_run

P = ParamSpec("P")
R = TypeVar("R")

_RETRY_SECONDS = [2.0, 20.0, 120.0]


def step(name: str, function: Callable[P, R]) -> Callable[P, R]:
    # The work folder is the record of what is done, so Prefect keeps none of its own.
    return Task(
        function,
        name=name,
        cache_policy=NO_CACHE,
        persist_result=False,
        retries=len(_RETRY_SECONDS),
        retry_delay_seconds=_RETRY_SECONDS,
        retry_condition_fn=_may_pass,
    )


def is_done(workspace: Workspace) -> bool:
    """A run that was killed just after it named the output has left its work folder for the next to clear."""
    return workspace.state() == "current" and not workspace.folder.exists()


def run_steps(path: str, job: Job, *, redo: bool) -> dict[str, Any] | None:
    """The report, or None if the output proves to be up to date and is not to be redone."""
    progress = RunProgress(get_run_logger())
    run = step("prepare", prepare_run)(path, job)
    with run.workspace.claim() as finished, on_compile(lambda: progress.note(COMPILING)):
        # Only under the claim is it sure that another run is not about to finish it.
        if finished or (not redo and run.workspace.state() == "current"):
            return None
        for warning in run.warnings:
            progress.warn(warning)
        noises = step("find-noise", find_noises)(run)
        for caution in cautions(run.plans, noises, job):
            progress.warn(caution)
        reused = step("denoise", denoise_images)(run, noises, progress)
        report = step("finish", finish)(run, noises, reused)
    progress.note("Wrote {output} in {seconds:.1f} s ({megapixels_per_second:.3g} MP/s)".format(**report))
    try:
        Task(publish_report, name="report", cache_policy=NO_CACHE, persist_result=False)(run, noises, report)
    except Exception as error:  # The output is whole, and holds the report too.
        progress.warn(f"The report is not complete in Prefect: {error}")
    return report


def _may_pass(task: Any, task_run: Any, state: State[Any]) -> bool:
    """Bad input would fail in the same way again."""
    return not isinstance(state.data, InputError)
