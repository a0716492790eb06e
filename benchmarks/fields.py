"""Other fields than fluorescence, and what must not be harmed: python -m benchmarks.fields IMAGES PAIRS

IMAGES holds set12/ and fmd/. PAIRS holds noisy images and references, listed in INDEX.tsv with the columns
file, reference, kind, peak and frames_in_noisy_reference. The exit status is 1 if a target is missed.
"""

import argparse
import csv
import warnings
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile
from scipy import ndimage, special, stats

import pipeline
from benchmarks.datasets import add_noise, load_folder, psnr
from benchmarks.noise import Pixels, Row, report

denoise = partial(pipeline.denoise, dtype="float32", workers=1)

LEAST_DB = {
    "camera-cc": 38.35,
    "camera-polyu": 35.9,
    "camera-sidd": 24.39,
    "ct": 31.95,
    "sar": 22.76,
    "mri": 41.09,
    "oct": 26.2,
    "tem": 10.15,
    "scmos": 30.95,
    "astro": 16.4,
}


def read(path: Path) -> Pixels:
    return np.asarray((tifffile if path.suffix == ".tif" else imagecodecs).imread(path))


def pair_score(pixels: Pixels, noisy: Pixels, reference: Pixels, entry: dict[str, str]) -> float:
    """PSNR over what a viewer of the field shows, less the noise of a reference of a few frames."""
    kind, peak, frames = entry["kind"], float(entry["peak"]), int(entry["frames_in_noisy_reference"])
    planes = np.array([pixels, noisy, reference], float)
    if kind == "sar":
        peak = np.sqrt(np.quantile(reference, 0.99))
        planes = np.sqrt(planes.clip(0, peak**2))
    elif kind == "ct" or noisy.dtype == np.uint8:
        planes = planes.clip(*((-160, 240) if kind == "ct" else (0, 255)))
    left, before = (np.mean((plane - planes[2]) ** 2) for plane in planes[:2])
    own = before / (frames + 1) if frames >= 4 and kind != "astro" else 0
    return float(10 * np.log10(peak**2 / (left - own)))


def real_pairs(_: Path, pairs: Path) -> Iterator[Row]:
    scores = defaultdict(list)
    for entry in csv.DictReader((pairs / "INDEX.tsv").read_text().splitlines(), delimiter="\t"):
        noisy, reference = (read(pairs / entry[key]) for key in ("file", "reference"))
        scores[entry["kind"]].append(
            [pair_score(x, noisy, reference, entry) for x in (noisy, denoise(noisy))]
        )
    for kind, rows in scores.items():
        before, after = np.mean(rows, axis=0)
        yield Row(f"{kind}, {len(rows)} images of {before:.2f} dB", after, LEAST_DB.get(kind, before))


def speckle(clean: Pixels, rng: np.random.Generator, looks: int) -> list[Pixels]:
    """Like the next two: the truth, our result and the recipe's. Intensity is scored as amplitude."""
    noisy = clean.clip(1) ** 2 * rng.gamma(looks, 1 / looks, clean.shape)
    logs = denoise(np.log(noisy), sigma=np.sqrt(special.polygamma(1, looks)))
    return [clean, np.sqrt(denoise(noisy).clip(0)), np.sqrt(looks * np.exp(logs - special.digamma(looks)))]


def flat_field(clean: Pixels, rng: np.random.Generator) -> list[Pixels]:
    light = (1 + squared_radius(clean)) ** -2
    raw = 2.55 * rng.poisson(clean * light / 2.55) + rng.normal(0, 4, clean.shape)
    return [clean, denoise(raw / light), denoise(raw) / light]


def rician(clean: Pixels, rng: np.random.Generator) -> list[Pixels]:
    head, sigma, signals = clean * (squared_radius(clean) < 0.8), 0.09 * 255, np.linspace(0, 15, 300)
    noisy = np.hypot(rng.normal(head, sigma), rng.normal(0, sigma, head.shape))
    recipe = np.interp(denoise(noisy, sigma=sigma), stats.rice.mean(signals, scale=sigma), sigma * signals)
    return [head, denoise(noisy, noise="rician"), recipe]


def squared_radius(plane: Pixels) -> Pixels:
    return np.add.outer(*(np.linspace(-1, 1, length) ** 2 for length in plane.shape))


def simulated(images: Path, _: Path) -> Iterator[Row]:
    simulations = {
        "speckle of 1 look": partial(speckle, looks=1),
        "speckle of 4 looks": partial(speckle, looks=4),
        "flat-fielded, corners at 11%": partial(flat_field),
        "Rician, 9%": partial(rician),
    }
    for name, simulate in simulations.items():
        runs = (
            simulate(clean, np.random.default_rng(i)) for i, clean in enumerate(load_folder(images / "set12"))
        )
        ours, recipe = np.mean([[psnr(truth, x) for x in results] for truth, *results in runs], axis=0)
        yield Row(f"{name}: {recipe:.2f} dB by the recipe", ours, lowest=recipe - 0.5)


def spots(*_: Path) -> Iterator[Row]:
    """On a sky of 100 photons with a read noise of 5. The aperture's radius is 1.5 widths."""
    rng, points = np.random.default_rng(0), np.zeros((768, 768))
    points[16::32, 16::32] = 1
    for width, (snr, lowest, highest) in ((w, aim) for w in (2, 4) for aim in ((5, 85, 110), (10, 93, 105))):
        aperture = ndimage.distance_transform_edt(points == 0) <= 1.5 * width
        flux = np.roots([1, -(snr**2), -(snr**2) * 125 * aperture.sum() / points.sum()]).max()
        light = flux * ndimage.gaussian_filter(points, width / 2.355)
        result = denoise(rng.normal(rng.poisson(100 + light), 5))
        kept = (result[aperture] - np.median(result)).sum() / light[aperture].sum()
        yield Row(f"spots {width} px wide at an SNR of {snr}, % of flux kept", 100 * kept, lowest, highest)
    empty = denoise(rng.normal(rng.poisson(100, (2048, 2048)), 5))
    yield Row(
        "an empty field of 2048², highest peak in σ of its noise", (empty.max() - 100) / 125**0.5, highest=2
    )


def false_alarms(images: Path, _: Path) -> Iterator[Row]:
    set12 = load_folder(images / "set12")
    noisy = [add_noise(clean, sigma, seed) for sigma in (5, 15, 25, 50) for seed, clean in enumerate(set12)]
    with warnings.catch_warnings(record=True, action="always") as caught:
        for plane in [*noisy, *load_folder(images / "fmd")[::2]]:
            denoise(plane, preset="fast")
    yield Row("warnings on noisy Set12 and on the real frames", len(caught or ()), highest=0)


def main() -> int:
    parts = {part.__name__: part for part in (real_pairs, simulated, spots, false_alarms)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path)
    parser.add_argument("pairs", type=Path)
    parser.add_argument("--only", choices=parts, nargs="+", default=list(parts))
    arguments = parser.parse_args()
    return int(
        not report(row for part in arguments.only for row in parts[part](arguments.images, arguments.pairs))
    )


if __name__ == "__main__":
    raise SystemExit(main())
