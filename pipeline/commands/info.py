"""What a job would do, and how long it would take, without doing it."""

import math
import time
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from tqdm import tqdm

from engine.jit import on_compile
from engine.noise import NoiseModel
from engine.noise.model import describe_checks
from engine.stage import StackNoise, StackStage, Stage, Tile, for_stacks
from pipeline.formats import check_output
from pipeline.image.planes import megapixels, whole
from pipeline.job.progress import Progress
from pipeline.job.settings import Job
from pipeline.run import COMPILING, target_for
from pipeline.run.inputs import measure_noise, open_and_guess, plan_for
from pipeline.run.report import describe_job
from pipeline.schedule.machine import core_count
from pipeline.schedule.plan import make_plan
from pipeline.storage.credentials import plain_errors, redact

_TRIAL_SIDE = 384


def inspect_job(path: str, job: Job, progress: Progress) -> dict[str, Any]:
    source = open_and_guess(path, job)
    plans = [plan_for(image, job) for image in source.images]
    target = target_for(source, job, plans[0])
    with plain_errors(path), on_compile(lambda: progress.note(COMPILING)):
        warnings = check_output(source, target)
        noises = [measure_noise(plan.image, job) for plan in plans]
        plans = [make_plan(plan.image, job, noise) for plan, noise in zip(plans, noises, strict=True)]
        timed: Callable[..., float] = cache(_seconds_per_megapixel)
        seconds = sum(
            timed(plan.stages, 3 if plan.image.colour else 1)
            * megapixels(plan.image, whole(plan.image))
            * plan.waste**0.5  # The first stage goes over the whole rim, and the last over none of it.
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
            *(
                ("Across", "{axes}: {reason}".format(**across))
                for across in [image["across"]]
                if across["reason"]
            ),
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


def _seconds_per_megapixel(stages: tuple[Stage | StackStage, ...], channels: int) -> float:
    """Time the stages on noise, since any one crop of the image may be blank."""
    seconds, noise = 0.0, StackNoise(np.ones((channels, 1, 1)))
    for number, stage in enumerate(map(for_stacks, stages)):
        # The first call loads the kernels.
        for depth, side in (
            ((4, 8), (16, _TRIAL_SIDE // 2)) if stage.depth_halo else ((1, 8), (1, _TRIAL_SIDE))
        ):
            tile = Tile(range(side), range(side), (side, side), range(depth, 2 * depth), 3 * depth)
            shape = channels, len(tile.planes_within(stage.depth_halo)), *[side + 2 * stage.halo] * 2
            noisy = np.random.default_rng(0).standard_normal(shape, np.float32)
            previous = noisy / np.float32(8) if number else None
            started = time.perf_counter()
            stage.on_stack(noisy, previous, tile, noise)
        seconds += (time.perf_counter() - started) / (depth * side**2 / 1e6)
    return seconds
