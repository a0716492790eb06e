"""What a run leaves in Prefect's UI: an image's report and preview, and a folder's summary."""

import base64
import json
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, get_args

from prefect import get_client
from prefect.artifacts import create_image_artifact, create_markdown_artifact
from prefect.client.schemas.filters import ArtifactFilter, ArtifactFilterKey
from prefect.client.schemas.sorting import ArtifactSort
from prefect.exceptions import ObjectNotFound

from engine.noise import NoiseModel
from pipeline.batch.results import Outcome, Result
from pipeline.commands.preview import preview_png
from pipeline.job.progress import Progress
from pipeline.job.settings import Job
from pipeline.storage import Place
from pipeline.storage.credentials import plain_errors, redact

_MOST_NAMES = 200
_MOST_PREVIEWS = 20
"""Each takes some hundreds of kB in Prefect's database."""
_PREVIEW = "denoise-preview"


def publish_report(image: Place, job: Job, report: Mapping[str, Any], progress: Progress) -> None:
    try:
        noise = NoiseModel.from_dict(report["noise"])
        _publish_facts(report, noise)
        job = job if "images" in report else job.model_copy(update={"noise": noise, "sigma": None})
        _publish_preview(image, job)
    except Exception as error:  # The output is whole, and holds the report too.
        progress.warn(f"The report is not complete in Prefect: {error}")


def _publish_facts(report: Mapping[str, Any], noise: NoiseModel) -> None:
    facts = [
        ("Input", report["input"]),
        ("Output", report["output"]),
        ("Image", f"{' × '.join(map(str, report['shape']))} ({report['axes']}) {report['dtype']}"),
        ("Method", "{method}, preset {preset}, strength {strength:g}".format(**report)),
        *(("Noise", line) for line in noise.describe().splitlines()),
        *[("Result", "There is no noise to remove, so no pixel changed.")] * report["passed_through"],
        ("Time", "{seconds:.1f} s, {megapixels_per_second:.3g} MP/s".format(**report)),
        ("Tiles", "{tiles_total}, of which an earlier attempt did {tiles_reused}".format(**report)),
        *(("Warning", warning) for warning in report["warnings"]),
    ]
    # A plate has thousands of images, and the output holds their details.
    details = json.dumps({key: value for key, value in report.items() if key != "images"}, indent=2)
    text = f"{_table(('Report', ''), facts)}\n\n```json\n{details}\n```"
    create_markdown_artifact(text, key="denoise-report", description=_plain(report["input"]))


def _publish_preview(image: Place, job: Job) -> None:
    # In the URL itself, the picture needs no file that the viewer's browser can reach.
    with plain_errors(image):
        picture = base64.b64encode(preview_png(image, [job])).decode()
    create_image_artifact(f"data:image/png;base64,{picture}", key=_PREVIEW, description=_plain(image))
    previews = ArtifactFilter(key=ArtifactFilterKey(any_=[_PREVIEW]))
    with get_client(sync_client=True) as client:
        older = client.read_artifacts(
            artifact_filter=previews, sort=ArtifactSort.CREATED_DESC, offset=_MOST_PREVIEWS
        )
        for artifact in older:
            with suppress(ObjectNotFound):  # Another run was quicker.
                client.delete_artifact(artifact.id)


def publish_summary(results: Sequence[Result], announcements: Iterable[str]) -> None:
    counts = Counter(result.outcome for result in results)
    names = [
        (result.name, f"denoised; the earlier result is now {result.kept}")
        for result in results
        if result.kept
    ]
    for outcome in ("failed", "denoised", "copying", "claimed", "ignored"):
        named = [result for result in results if result.outcome == outcome and not result.kept][:_MOST_NAMES]
        names += [(result.name, f"failed: {result.error}" if result.error else outcome) for result in named]
    totals = _table(
        ("Outcome", "Count"), ((each.replace("_", " "), counts[each]) for each in get_args(Outcome))
    )
    parts = [*map(_plain, announcements), totals, *[_table(("Name", ""), names)] * bool(names)]
    create_markdown_artifact("\n\n".join(parts), key="denoise-summary")


def _table(header: tuple[str, str], rows: Iterable[tuple[object, object]]) -> str:
    lines = [f"| {_plain(left)} | {_plain(right)} |" for left, right in (header, *rows)]
    return "\n".join([lines[0], "|---|---|", *lines[1:]])


def _plain(value: object) -> str:
    """A file's name stays text, whatever it means in Markdown and whatever its encoding."""
    text = " ".join(redact(str(value)).split())
    return re.sub(r"[\\`*_\[\]<>|&~]", r"\\\g<0>", text)
