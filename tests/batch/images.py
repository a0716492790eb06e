from pathlib import Path

import tifffile

import pipeline
from tests.pipeline.scenes import noisy_scene

QUICK = {"method": "nlm", "preset": "fast", "sigma": 10}


def write_image(path, seed=0, shape=(48, 56)):
    """Returns the pixels that denoising it should give."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(path, noisy := noisy_scene(shape, "uint8", seed=seed))
    return pipeline.denoise(noisy, **QUICK)


def outcomes(images):
    return {name: image["outcome"] for name, image in images.items()}
