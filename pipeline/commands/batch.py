"""The `batch` command: many images, each to its own output."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from pipeline.batch.backlog import Backlog
from pipeline.batch.results import Result
from pipeline.batch.scan import scan_inputs
from pipeline.batch.work import work_off
from pipeline.errors import InputError
from pipeline.job.progress import Progress
from pipeline.job.settings import Job
from pipeline.run import sigterm_interrupts
from pipeline.storage import parse
from pipeline.storage.credentials import plain_errors, redact


def run_batch(
    inputs: Sequence[str],
    output: str,
    job: Job,
    progress: Progress,
    *,
    suffix: str | None,
    pattern: str,
    dry_run: bool,
) -> dict[str, Any]:
    with sigterm_interrupts(), plain_errors(*inputs, output):
        if not (folder := parse(output)).can_list or folder.is_file():
            raise InputError(f"{output} cannot hold the outputs. Give a folder with -o.")
        scan = scan_inputs(inputs, folder, pattern)
        backlog = Backlog(scan, folder, job, suffix)
        images = [_facts(result, progress) for result in backlog.results]
        if dry_run:
            backlog.announce(progress)
            images += [_facts(Result(due.name, "denoised", due.output), progress) for due in backlog.due]
        else:
            images += [_facts(result, progress) for result in work_off(backlog, progress)]
    if not scan.images and not scan.unreadable:
        progress.warn(f"No image was found{f' that matches {pattern}' * (pattern != '*')}.")
    order = {redact(entry.name): index for index, entry in enumerate(scan.images)}
    return {"images": sorted(images, key=lambda image: order.get(image["input"], len(order)))}


def format_batch(images: Sequence[dict[str, Any]], dry_run: bool) -> str:
    lines = []
    for image in images:
        if image["outcome"] == "denoised" and dry_run:
            lines.append("{input} -> {output}".format(**image))
        elif image["outcome"] == "claimed":
            lines.append("{input}: another run is writing {output}".format(**image))
        elif "kept" in image:
            lines.append("{input} has changed. The earlier result is now {kept}".format(**image))
    words = {"denoised": "to denoise" if dry_run else "denoised", "up_to_date": "up to date"}
    counts = Counter(words.get(image["outcome"], image["outcome"]) for image in images)
    return "\n".join([*lines, ", ".join(f"{count} {what}" for what, count in counts.items()) or "No images"])


def _facts(result: Result, progress: Progress) -> dict[str, Any]:
    """A failure is told at once."""
    if result.error:
        name = redact(result.name)
        progress.note(f"Failed: {f'{name}: ' * (name not in result.error)}{result.error}")
    return {
        "input": redact(result.name),
        "output": result.output and redact(result.output.text),
        "outcome": result.outcome,
        "error": result.error,
        **({"kept": redact(result.kept.text)} if result.kept else {}),
    }
