"""Run jobs on a crop. These are the run's own steps on a smaller box, so the pixels are the run's too."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from engine.noise import NoiseModel
from pipeline.commands.preview.crop import Crop
from pipeline.commands.preview.panels import Values
from pipeline.image import Image
from pipeline.image.planes import read_planes, to_planes
from pipeline.job.settings import Job
from pipeline.run.inputs import measure_noise, plan_for
from pipeline.schedule.plan import make_plan
from pipeline.schedule.regions import denoise_box
from pipeline.schedule.treatment import Treatment


@dataclass(frozen=True)
class Trial:
    job: Job
    noise: NoiseModel
    """Of the channels shown."""
    denoised: Values
    removed_rms: float


def try_jobs(image: Image, crop: Crop, jobs: Sequence[Job]) -> tuple[Values, list[Trial]]:
    """The noisy crop, and each job's result there."""
    shown = [crop.group.index(channel) for channel in crop.shown]

    def values(planes: np.ndarray) -> Values:
        return np.moveaxis(planes[0, shown], 0, -1).astype(np.float64)

    noisy, trials = values(read_planes(image, crop.box)), []
    valid = ~np.isnan(noisy)
    noises: dict[str, NoiseModel] = {}
    for job in jobs:
        repaired = plan_for(image, job).image
        if (
            told := repr((job.sigma, job.noise, job.across, bool(job.denoiser.stack_stages(2))))
        ) not in noises:
            noises[told] = measure_noise(repaired, job)
        noise = noises[told]
        result = denoise_box(make_plan(repaired, job, noise), Treatment(image, noise, job.strength), crop.box)
        denoised = np.where(valid, values(to_planes(image, result)), np.nan)
        rms = float(np.sqrt(np.mean((noisy - denoised)[valid] ** 2))) if valid.any() else 0.0
        trials.append(Trial(job, NoiseModel(tuple(noise.channels[c] for c in crop.shown)), denoised, rms))
    return noisy, trials
