"""How well noise that nobody describes is found and removed: python -m benchmarks.noise IMAGES

IMAGES holds set12/ (clean photographs) and fmd/ (NAME_noisy.png and NAME_ref.png from real microscopes).
The exit status is 1 if a target is missed.
"""

import argparse
import statistics
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

import pipeline
from benchmarks.datasets import add_noise, load_folder, psnr

Pixels = NDArray[Any]
Denoise = Callable[..., Pixels]
Simulation = Callable[[Pixels, int], tuple[Pixels, dict[str, Any]]]
"""From a clean image and a seed to a noisy image, and the settings that tell the truth about it."""

BEST_SINGLE_SIGMA = {
    "confocal_bpae_g": 31.42,
    "confocal_bpae_r": 37.86,
    "confocal_mice": 37.56,
    "twophoton_bpae_b": 32.84,
    "twophoton_bpae_r": 37.60,
    "widefield_bpae_g": 32.55,
}
"""dB from BM3D for white noise, with σ chosen by looking at the reference."""


class Row(NamedTuple):
    name: str
    value: float
    lowest: float = -np.inf
    highest: float = np.inf


def told(**channel: Any) -> dict[str, Any]:
    return {"noise": {"format_version": 1, "channels": [channel]}}


def white(sigma: float) -> Simulation:
    return lambda clean, seed: (add_noise(clean, sigma, seed), {"sigma": sigma})


def photons(peak: float, read_noise: float = 0, multiplied: bool = False) -> Simulation:
    """`peak` photons at 255. The read noise is in photons. An EMCCD multiplies each by a random amount."""

    def simulate(clean: Pixels, seed: int) -> tuple[Pixels, dict[str, Any]]:
        rng, gain = np.random.default_rng(seed), 255 / peak
        counts = rng.poisson(clean / gain)
        noisy = gain * (
            (rng.gamma(counts) if multiplied else counts) + rng.normal(0, read_noise, clean.shape)
        )
        return noisy, told(gain=gain * (1 + multiplied), read_noise=gain * read_noise)

    return simulate


def blurred(sigma: float, along_y: float, along_x: float) -> Simulation:
    point = np.zeros((17, 17))
    point[8, 8] = 1
    kernel = ndimage.gaussian_filter(point, (along_y, along_x))
    kernel /= np.linalg.norm(kernel)
    correlation = signal.correlate2d(kernel, kernel)[16:24, 16:24].round(9).tolist()

    def simulate(clean: Pixels, seed: int) -> tuple[Pixels, dict[str, Any]]:
        noise = ndimage.convolve(add_noise(0 * clean, sigma, seed), kernel, mode="wrap")
        return clean + noise, told(sigma=sigma, correlation=correlation)

    return simulate


SIMULATIONS = {
    **{f"white, σ {sigma}": (white(sigma), 0.15) for sigma in (15, 25, 50)},
    **{f"Poisson-Gaussian, peak {peak}": (photons(peak, 0.5), 0.3) for peak in (5, 30, 200, 1000)},
    "EMCCD, peak 30": (photons(30, 0.1, multiplied=True), 0.3),
    "σ 20, blurred by 0.6 px": (blurred(20, 0.6, 0.6), 0.3),
    "σ 20, blurred by 1 px": (blurred(20, 1, 1), 0.3),
    "σ 20, blurred by 1.2 px along x": (blurred(20, 0, 1.2), 0.3),
}


def drift(noisy: Pixels, denoised: Pixels) -> float:
    """The change of the mean, in percent."""
    return float(abs(100 * (denoised.mean(dtype=float) / noisy.mean(dtype=float) - 1)))


def real_frames(images: Path, denoise: Denoise) -> Iterator[Row]:
    files = sorted((images / "fmd").glob("*.png"))
    frames = dict(zip((file.stem for file in files), load_folder(images / "fmd"), strict=True))
    scores, drifts = [], []
    for name, best in BEST_SINGLE_SIGMA.items():
        denoised = denoise(frames[f"{name}_noisy"])
        scores.append(psnr(frames[f"{name}_ref"], denoised))
        drifts.append(drift(frames[f"{name}_noisy"], denoised))
        yield Row(f"{name}, dB", scores[-1], lowest=best - 1)
    yield Row("real frames, mean dB", statistics.mean(scores), lowest=34.7)
    yield Row("real frames, largest change of the mean, %", max(drifts), highest=0.5)


def simulated(images: Path, denoise: Denoise) -> Iterator[Row]:
    set12, drifts = load_folder(images / "set12"), []
    for name, (simulate, allowed) in SIMULATIONS.items():
        scores = []
        for seed, clean in enumerate(set12):
            noisy, truth = simulate(clean, seed)
            denoised = denoise(noisy)
            scores.append([psnr(clean, denoise(noisy, **truth)), psnr(clean, denoised)])
            drifts.append(drift(noisy, denoised))
        informed, blind = np.mean(scores, axis=0)
        yield Row(f"{name}: {informed:.2f} dB when told, dB lost", informed - blind, highest=allowed)
    yield Row("all of these, largest change of the mean, %", max(drifts), highest=0.5)
    # An image that passes through scores infinity, which would hide the others.
    yield Row(
        "clean Set12, dB",
        float(np.mean([min(psnr(clean, denoise(clean)), 60) for clean in set12])),
        lowest=40,
    )


def dim_regions(_: Path, denoise: Denoise) -> Iterator[Row]:
    """A dim half beside one of 100 photons. The 16 columns next to the edge are left out."""
    for count in (0.2, 1, 3, 10):
        clean = np.where(np.arange(1024) < 512, count, 100) * np.ones((512, 1))
        changes = []
        for simulate in (photons(255), photons(255, 0.3), photons(255, 0.1, multiplied=True)):
            noisy = simulate(clean, 0)[0]
            changes.append(drift(noisy[:, :496], denoise(noisy)[:, :496]))
        yield Row(f"region of {count} photons, largest change of the mean, %", max(changes), highest=0.5)


def cost(images: Path, denoise: Denoise) -> Iterator[Row]:
    """One thread, 2048² pixels, the median of five."""
    grey = np.tile(load_folder(images / "set12")[-1], (4, 4))

    def seconds(work: Callable[..., Any], *arguments: Any, **settings: Any) -> float:
        start = time.process_time()
        work(*arguments, **settings)
        return time.process_time() - start

    for name, clean, most in ("grey", grey, 20), ("RGB", np.dstack([grey, 0.9 * grey, 0.8 * grey]), np.inf):
        noisy = photons(100, 1)(clean, 0)[0].astype(np.float32)
        model, settings = pipeline.estimate_noise(noisy), {"workers": 1}
        turns = [
            (
                seconds(pipeline.estimate_noise, noisy),
                seconds(denoise, noisy, noise=model, **settings),
                seconds(denoise, noisy, sigma=10, **settings),
            )
            for _ in range(5)
        ]
        finding, using = (statistics.median(turn[k] / turn[k + 1] for turn in turns) for k in (0, 1))
        yield Row(f"{name}: finding and checking the noise, % more time", 100 * finding, highest=20)
        yield Row(
            f"{name}: denoising with it, % more time than with a given σ", 100 * (using - 1), highest=most
        )


def report(rows: Iterable[Row]) -> bool:
    """Print each as it comes, and return whether all met their targets."""
    all_met = True
    for name, value, lowest, highest in rows:
        met = lowest <= value <= highest
        bounds = [f"{sign} {end:.2f}" for sign, end in (("≥", lowest), ("≤", highest)) if np.isfinite(end)]
        print(f"{name:64}{value:z7.2f}  {', '.join(bounds):8} {'met' if met else 'MISSED'}", flush=True)
        all_met &= met
    return all_met


def main() -> int:
    parts = {part.__name__: part for part in (real_frames, simulated, dim_regions, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path)
    parser.add_argument("--method", default="bm3d", help="the targets are those of bm3d")
    parser.add_argument("--only", choices=parts, nargs="+", default=list(parts))
    arguments = parser.parse_args()
    denoise = partial(pipeline.denoise, method=arguments.method, dtype="float32")
    return int(not report(row for part in arguments.only for row in parts[part](arguments.images, denoise)))


if __name__ == "__main__":
    raise SystemExit(main())
