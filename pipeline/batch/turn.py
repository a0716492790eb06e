"""One image's turn, in whichever process it falls to."""

from collections.abc import Callable
from typing import Any

from engine.jit import on_compile
from pipeline.batch.results import Due, Result
from pipeline.errors import OutputClaimedError
from pipeline.job.progress import Progress
from pipeline.job.settings import Job
from pipeline.run import COMPILING, Run, cautions_for, denoise_images, find_noises, finish, prepare_run
from pipeline.storage.credentials import plain_errors

Step = Callable[[str, Callable[..., Any]], Callable[..., Any]]
"""Given a name and a function, returns what to call in its place."""


def directly(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    return function


class Silent(Progress):
    """The report has the warnings."""

    def warn(self, message: str) -> None:
        pass


def run_steps(
    run: Run, progress: Progress, step: Step = directly, *, redo: bool = False
) -> dict[str, Any] | None:
    """The report, or None if the output proves to be up to date and is not to be redone."""
    with run.workspace.claim() as finished, on_compile(lambda: progress.note(COMPILING)):
        # Only under the claim is it sure that another run is not about to finish it.
        if finished or (not redo and run.workspace.state() == "current"):
            return None
        for warning in run.warnings:
            progress.warn(warning)
        noises = step("find-noise", find_noises)(run)
        for caution in cautions_for(run, noises):
            progress.warn(caution)
        reused = step("denoise", denoise_images)(run, noises, progress)
        return step("finish", finish)(run, noises, reused, progress)


def take_turn(due: Due, job: Job, progress: Progress) -> Result:
    with plain_errors(due.input, due.output):
        return _finished(due, _prepared(due, job), progress)


def try_turn(due: Due, job: Job, progress: Progress) -> Result | None:
    """None if it fails, or the input is not as the batch saw it. A turn of its own will then tell why."""
    try:
        run = _prepared(due, job)
        return _finished(due, run, progress) if run.workspace.fingerprint == due.fingerprint else None
    except Exception:
        return None


def _prepared(due: Due, job: Job) -> Run:
    """The backlog has seen to it that the output's name may be taken."""
    own = {"output": due.output.absolute().text, "overwrite": True}
    run = prepare_run(due.input.absolute().text, job.model_copy(update=own))
    run.workspace.keeps_earlier = not job.overwrite
    return run


def _finished(due: Due, run: Run, progress: Progress) -> Result:
    try:
        report = run_steps(run, progress)
    except OutputClaimedError:
        return Result(due.name, "claimed", due.output)
    kept = run.workspace.kept.name if run.workspace.kept else None
    return Result(due.name, "denoised" if report else "up_to_date", due.output, kept_as=kept, report=report)
