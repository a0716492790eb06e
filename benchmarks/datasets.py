"""Clean images, seeded noise, and the score."""

from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from numpy.typing import NDArray


def load_folder(folder: Path) -> list[NDArray[np.float32]]:
    """The folder's PNGs, sorted by name, on 0–255."""
    files = sorted(Path(folder).glob("*.png"))
    if not files:
        raise SystemExit(f"{folder} holds no PNG files")
    return [imagecodecs.png_decode(file.read_bytes()).astype(np.float32) for file in files]


def add_noise(clean: NDArray[Any], sigma: float, seed: int) -> NDArray[np.float32]:
    """White Gaussian noise, not clipped. The i-th file of a folder takes seed i."""
    return (clean + np.random.default_rng(seed).normal(0, sigma, clean.shape)).astype(np.float32)


def psnr(clean: NDArray[Any], estimate: NDArray[Any]) -> float:
    """In dB, with the estimate clipped to 0–255."""
    error = np.mean(np.square(np.clip(estimate, 0, 255) - clean, dtype=np.float64))
    return float(10 * np.log10(255**2 / error)) if error else float("inf")
