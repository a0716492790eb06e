"""What a preview says about itself: in the picture, and as JSON."""

from collections.abc import Sequence
from typing import Any

from pipeline.commands.preview.crop import Crop
from pipeline.commands.preview.trial import Trial
from pipeline.image import Source
from pipeline.image.planes import channel_count, stack_axes
from pipeline.storage.credentials import redact


def list_facts(source: Source, crop: Crop, trials: Sequence[Trial]) -> dict[str, Any]:
    axes = source.images[crop.series].axes
    spans = dict(zip(axes, crop.box, strict=True))
    return {
        "summary": _whereabouts(source, crop),
        "series": trials[0].job.series or crop.series,
        "plane": {axes[axis]: crop.box[axis].start for axis in stack_axes(source.images[crop.series])},
        "channels": list(crop.shown),
        "y": [spans["Y"].start, spans["Y"].stop],
        "x": [spans["X"].start, spans["X"].stop],
        "rows": [
            trial.job.model_dump(include={"method", "preset", "strength", "parameters"})
            | {"removed_rms": trial.removed_rms}
            for trial in trials
        ],
    }


def header(source: Source, crop: Crop, trials: Sequence[Trial], has_gaps: bool) -> list[str]:
    image = source.images[crop.series]
    # Only the name: the picture gets shared, and the rest of a URL may hold a password.
    name = redact(source.path.name)
    lines = [f"{name}: {' × '.join(map(str, image.shape))} ({image.axes}) {image.dtype}"]
    lines.append(_whereabouts(source, crop) + ". Invalid pixels are magenta" * has_gaps)
    for noise in dict.fromkeys(trial.noise.describe() for trial in trials):
        lines += [f"Noise: {line}" for line in noise.splitlines()]
    return lines


def row_label(trial: Trial) -> str:
    job = trial.job
    settings = [job.method, f"preset {job.preset}", f"strength {job.strength:g}"]
    settings += [f"{name}={value}" for name, value in job.parameters.items()]
    effect = f"removes {trial.removed_rms:.4g} RMS" if trial.removed_rms else "changes nothing here"
    return f"{', '.join(settings)}: {effect}"


def _whereabouts(source: Source, crop: Crop) -> str:
    image = source.images[crop.series]
    spans = dict(zip(image.axes, crop.box, strict=True))
    parts = [f"{axis} {spans[axis].start} to {spans[axis].stop - 1}" for axis in "YX"]
    if plane := [f"{image.axes[a]}={crop.box[a].start}" for a in stack_axes(image) if image.shape[a] > 1]:
        parts.append(f"plane {','.join(plane)}")
    if (count := channel_count(image)) > len(crop.shown):
        parts.append(f"channel {','.join(map(str, crop.shown))} (of 0 to {count - 1})")
    if len(source.images) > 1:
        parts.append(f"series {crop.series} (of 0 to {len(source.images) - 1}) {image.name}".rstrip())
    return ", ".join(parts)
