"""Other CPU denoisers, each on one thread and at the settings that score best at σ = 25.

They are never dependencies. Each is imported when first called, and raises ImportError if it is missing.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

Picture = NDArray[np.float32]


@dataclass(frozen=True)
class Denoiser:
    name: str
    family: str
    """Whose yardstick it is held against: "bm3d" or "nlm"."""
    run: Callable[[Picture, float], Picture]
    """From a picture on 0–255 and its σ."""
    colour: bool = False


def _through_vapoursynth(noisy: Picture, build: Callable[[Any, Any], Any]) -> Picture:
    """A plane, or a stack as a clip."""
    import vapoursynth

    frames, core = noisy.reshape(-1, *noisy.shape[-2:]), vapoursynth.core

    def fill(n: int, f: Any) -> Any:
        frame = f.copy()
        np.multiply(frames[n], 1 / 255, out=np.asarray(frame[0]))
        return frame

    core.num_threads = 1
    length, height, width = frames.shape
    blank = core.std.BlankClip(width=width, height=height, format=vapoursynth.GRAYS, length=length)
    try:
        clip = build(core, core.std.ModifyFrame(blank, blank, fill))
    except AttributeError as missing_plug_in:
        raise ImportError(missing_plug_in) from None
    result = np.empty_like(frames)
    for n, plane in enumerate(result):
        with clip.get_frame(n) as frame:
            np.multiply(frame[0], 255, out=plane)
    return result.reshape(noisy.shape)


def video_bm3d(noisy: Picture, sigma: float) -> Picture:
    def both_stages(core: Any, clip: Any) -> Any:
        stage = partial(core.bm3dcpu.BM3Dv2, clip, radius=3, ps_num=1, block_step=4, bm_range=9)
        return stage(ref=stage(sigma=1.52 * sigma), sigma=1.4 * sigma)

    return _through_vapoursynth(noisy, both_stages)


def bm4d(noisy: Picture, sigma: float) -> Picture:
    """Without its exact variances, it is six times as fast, within 0.03 dB. For non-commercial use only."""
    import bm4d

    profile = bm4d.BM4DProfile()
    profile.num_threads, profile.nf = 1, (0, 0, 0)
    return 255 * np.moveaxis(bm4d.bm4d(np.moveaxis(noisy, 0, -1) / 255, sigma / 255, profile), -1, 0)


def _bm3dcpu(noisy: Picture, sigma: float, step: int, radius: int) -> Picture:
    def both_stages(core: Any, clip: Any) -> Any:
        stage = partial(core.bm3dcpu.BM3D, clip, sigma=1.4 * sigma, block_step=step, bm_range=radius)
        return stage(ref=stage())

    return _through_vapoursynth(noisy, both_stages)


def _nlm_ispc(noisy: Picture, sigma: float) -> Picture:
    return _through_vapoursynth(
        noisy, lambda core, clip: core.nlm_ispc.NLMeans(clip, d=0, a=10, s=3, h=18 * sigma / 25)
    )


def _opencv(noisy: Picture, sigma: float) -> Picture:
    import cv2

    cv2.setNumThreads(1)
    return cv2.fastNlMeansDenoising(noisy.round().clip(0, 255).astype(np.uint8), None, 0.95 * sigma, 7, 21)


def _scikit_image(noisy: Picture, sigma: float) -> Picture:
    from skimage.restoration import denoise_nl_means

    return denoise_nl_means(noisy, patch_size=7, patch_distance=10, h=0.6 * sigma, sigma=sigma)


def _authors(noisy: Picture, sigma: float) -> Picture:
    import bm3d

    profile = bm3d.BM3DProfile()
    profile.num_threads = 1
    return 255 * (bm3d.bm3d_rgb if noisy.ndim == 3 else bm3d.bm3d)(noisy / 255, sigma / 255, profile)


YARDSTICKS = {
    "bm3d": Denoiser("bm3dcpu, step 4, radius 9 (yardstick)", "bm3d", partial(_bm3dcpu, step=4, radius=9)),
    "nlm": Denoiser("nlm-ispc, 7×7 / 21×21 (yardstick)", "nlm", _nlm_ispc),
}
PEERS = [
    *YARDSTICKS.values(),
    Denoiser("bm3dcpu, step 3, radius 19", "bm3d", partial(_bm3dcpu, step=3, radius=19)),
    Denoiser("bm3dcpu, step 5, radius 7", "bm3d", partial(_bm3dcpu, step=5, radius=7)),
    Denoiser("bm3dcpu, step 6, radius 9", "bm3d", partial(_bm3dcpu, step=6, radius=9)),
    Denoiser("bm3dcpu, step 8, radius 9", "bm3d", partial(_bm3dcpu, step=8, radius=9)),
    Denoiser("OpenCV, 7×7 / 21×21", "nlm", _opencv),
    Denoiser("scikit-image, 7×7 / 21×21", "nlm", _scikit_image),
]
AUTHORS = Denoiser("bm3d, by its authors", "bm3d", _authors, colour=True)
"""Licensed for non-commercial use only, so it runs only when asked for."""
