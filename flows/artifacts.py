"""What a run leaves in Prefect's UI: an image's report and preview, and a folder's summary."""

import base64
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from prefect.artifacts import create_image_artifact, create_markdown_artifact

from engine.noise import NoiseModel
from pipeline.commands.preview import preview_png
from pipeline.run import Run
from pipeline.storage.credentials import plain_errors

_MOST_NAMES = 200


def publish_report(run: Run, noises: Sequence[NoiseModel], report: Mapping[str, Any]) -> None:
    facts = [
        ("Input", report["input"]),
        ("Output", report["output"]),
        ("Image", f"{' × '.join(map(str, report['shape']))} ({report['axes']}) {report['dtype']}"),
        ("Method", "{method}, preset {preset}, strength {strength:g}".format(**report)),
        *(("Noise", line) for line in noises[0].describe().splitlines()),
        *[("Result", "There is no noise to remove, so no pixel changed.")] * report["passed_through"],
        ("Time", "{seconds:.1f} s, {megapixels_per_second:.3g} MP/s".format(**report)),
        ("Tiles", "{tiles_total}, of which an earlier attempt did {tiles_reused}".format(**report)),
        *(("Warning", warning) for warning in report["warnings"]),
    ]
    # A plate has thousands of images, and the output holds their details.
    details = json.dumps({key: value for key, value in report.items() if key != "images"}, indent=2)
    text = f"{_table(('Report', ''), facts)}\n\n```json\n{details}\n```"
    create_markdown_artifact(text, key="denoise-report", description=_plain(report["input"]))
    job = run.job.model_copy(update={"noise": noises[0], "sigma": None}) if len(noises) == 1 else run.job
    # In the URL itself, the picture needs no file that the viewer's browser can reach.
    with plain_errors(run.source.path):
        picture = base64.b64encode(preview_png(run.source.path, [job])).decode()
    create_image_artifact(
        f"data:image/png;base64,{picture}", key="denoise-preview", description=_plain(report["input"])
    )


def publish_summary(outcomes: Mapping[str, Sequence[str]], failures: Mapping[str, str]) -> None:
    counts = [(outcome.replace("_", " "), len(names)) for outcome, names in outcomes.items()]
    names = [(name, f"failed: {cause}") for name, cause in failures.items()]
    for outcome in ("denoised", "copying", "claimed", "ignored"):
        names += [(name, outcome) for name in outcomes[outcome][:_MOST_NAMES]]
    tables = _table(("Outcome", "Count"), [*counts, ("failed", len(failures))]), _table(("Name", ""), names)
    create_markdown_artifact("\n\n".join(tables), key="denoise-summary")


def _table(header: tuple[str, str], rows: Iterable[tuple[object, object]]) -> str:
    lines = [f"| {_plain(left)} | {_plain(right)} |" for left, right in (header, *rows)]
    return "\n".join([lines[0], "|---|---|", *lines[1:]])


def _plain(value: object) -> str:
    """A file's name stays text, whatever it means in Markdown and whatever its encoding."""
    text = " ".join(str(value).split()).encode(errors="replace").decode()
    return re.sub(r"[\\`*_\[\]<>|&~]", r"\\\g<0>", text)
