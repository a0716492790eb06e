"""What a job would do, and how long it would take, without doing it."""

import math
import time
from typing import Any

import numpy as np
from tqdm import tqdm

from engine.jit import on_compile
from engine.noise import NoiseModel
from engine.noise.model import describe_checks
from engine.stage import Stage, Tile
from pipeline.formats import check_output
from pipeline.image.planes import megapixels, whole
from pipeline.job.inputs import measure_noise, open_and_guess, plan_for
from pipeline.job.progress import Progress
from pipeline.job.report import describe_job
from pipeline.job.settings import Job
from pipeline.run import COMPILING, target_for
from pipeline.schedule.machine import core_count
from pipeline.storage.credentials import plain_errors, redact

_TRIAL_SIDE = 384


def inspect_job(path: str, job: Job, progress: Progress) -> dict[str, Any]:
    source = open_and_guess(path, job)
    plans = [plan_for(image, job) for image in source.images]
    target = target_for(source, job, plans[0])
    with plain_errors(path), on_compile(lambda: progress.note(COMPILING)):
        warnings = check_output(source, target)
        noises = [measure_noise(plan.image, job) for plan in plans]
        cost = {
            colour: _seconds_per_megapixel(plans[0].stages, 3 if colour else 1)
            for colour in {image.colour for image in source.images}
        }
    seconds = sum(
        cost[plan.image.colour]
        * megapixels(plan.image, whole(plan.image))
        / min(plan.workers, plan.tile_count, core_count())
        for plan in plans
    )
    description = describe_job(source, job, plans, noises, target.path, list(map(redact, warnings)))
    return description | {"expected_seconds": float(f"{seconds:.2g}")}


def format_info(info: dict[str, Any]) -> str:
    rows = [("Input", info["input"])]
    for image in info.get("images", [info]):
        plan, model = image["plan"], NoiseModel.from_dict(image["noise"])
        rows += [
            (
                "Image",
                f"{image['name']} {_by(image['shape'])} ({image['axes']}) {image['input_dtype']}".lstrip(),
            ),
            (
                "Noise",
                "none, so the image would pass through unchanged"
                if image["passed_through"]
                else model.describe(),
            ),
            *(("Check", text) for text in [describe_checks(model)] if text),
            ("Regions", f"{plan['regions']} of {_by(plan['region'])}, with a halo of {plan['halo']} px"),
            ("Tiles", f"up to {plan['tile']} px a side, {plan['workers']} at a time"),
        ]
    parameters = ", ".join(f"{name}={value}" for name, value in info["parameters"].items())
    rows += [
        ("Method", f"{info['method']}, preset {info['preset']}: {parameters}"),
        ("Output", f"{info['output']} ({info['dtype']})"),
        ("Memory", f"up to {info['projected_memory_bytes'] / 1e6:.0f} MB"),
        (
            "Time",
            f"about {tqdm.format_interval(math.ceil(info['expected_seconds']))}, without reading and writing",
        ),
        *(("Warning", warning) for warning in info["warnings"]),
    ]
    return "\n".join(f"{label:9}" + text.replace("\n", "\n" + " " * 9) for label, text in rows)


def _by(shape: list[int]) -> str:
    return " × ".join(map(str, shape))


def _seconds_per_megapixel(stages: tuple[Stage, ...], channels: int) -> float:
    """Time the stages on noise, since any one crop of the image may be blank."""
    seconds = 0.0
    for number, stage in enumerate(stages):
        for side in (8, _TRIAL_SIDE):  # The first call loads the kernels.
            padded = side + 2 * stage.halo
            noisy = np.random.default_rng(0).standard_normal((channels, padded, padded), np.float32)
            tile = Tile(range(side), range(side), (side, side))
            previous = noisy / np.float32(8) if number else None
            started = time.perf_counter()
            stage(noisy, previous, tile, np.ones((channels, 1, 1)))
        seconds += time.perf_counter() - started
    return seconds / (_TRIAL_SIDE**2 / 1e6)
