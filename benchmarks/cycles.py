"""Where the time of `bm3d` goes, on one thread, against this CPU's peak rate of vector arithmetic."""

import cProfile
import pstats
import time

import numpy as np

import pipeline
from benchmarks import mosaic
from engine.bm3d.matching import BUCKETS
from engine.bm3d.method import Bm3d
from engine.jit import kernel
from engine.simd import LANES, Array, Buffer, aligned_zeros, unrolled
from engine.stage import Tile

SIDE = 1024
_CHAINS, _STEPS, _TURNS = 6, 32, 20_000


@unrolled
def _arithmetic(values: Buffer) -> None:
    """Independent chains of additions and of multiply-adds, which many CPUs run on separate units."""
    step = values.load(0)
    for chain in range(1, _CHAINS + 1):
        added, fused = values.load(2 * chain * LANES), values.load((2 * chain + 1) * LANES)
        for _ in range(_STEPS):
            added, fused = added + step, fused * step + step
        values.store(2 * chain * LANES, added)
        values.store((2 * chain + 1) * LANES, fused)


@kernel
def _spin(values: Array) -> None:
    for _ in range(_TURNS):
        _arithmetic(values)


def peak_rate() -> float:
    """Operations a second, counting each lane, and a multiply-add as one."""
    values, seconds = aligned_zeros((2 * _CHAINS + 2, LANES)), []
    for _ in range(20):
        start = time.perf_counter()
        _spin(values)
        seconds.append(time.perf_counter() - start)
    return 2 * _CHAINS * _STEPS * _TURNS * LANES / min(seconds)


def operations(method: Bm3d) -> dict[str, float]:
    """What a pixel needs over both stages, with no halo, idle lane, load or store counted."""
    references, offsets = 1 / method.step**2, sum((2 * s.search_radius + 1) ** 2 for s in method.one_scale())
    # A 4×4 cell's differences and squares, two to a lane, joining four cells into a key, and its bucket.
    # Then a sorting network for each 16 buckets.
    matching = references * (offsets * (16 + 7) + 2 * BUCKETS * method.group_size * 13)
    # For each coefficient: the horizontal passes, the passes across the group, and shrinkage with its curves.
    first, second = 6 + 4 + 9 + 3, 11.5 + 6 + 14 + 7
    patches = references * 64 * (method.group_size * first / 2 + method.wiener_group_size * second)
    # Five vertical passes with their transpositions.
    return {"match": matching, "filter_groups": patches + 5 * 8 * 6.5}


def main() -> None:
    method, pixels = Bm3d.from_preset("default", {}), np.vstack(list(mosaic.noisy_bands(SIDE, SIDE)))
    noise = pipeline.estimate_noise(pixels)
    planes = (pixels[None] / np.float32(noise.to_dict()["channels"][0]["sigma"])).astype(np.float32)
    hard, wiener = method.stages()
    pipeline.denoise(pixels, noise=noise)  # Loading the kernels calls other functions that are named `match`.

    def padded(planes: Array, halo: int) -> Array:
        return np.pad(planes, [(0, 0), (halo, halo), (halo, halo)], "symmetric")

    steps: dict[str, list[float]] = {"match": [], "filter_groups": [], "whole call": []}
    for _ in range(20):
        tile, white = Tile(range(SIDE), range(SIDE), (SIDE, SIDE)), np.ones((1, 1, 1))
        with cProfile.Profile() as profile:
            pilot = hard(padded(planes, hard.halo), None, tile, white)
            wiener(padded(planes, wiener.halo), padded(pilot, wiener.halo), tile, white)
        profiles = pstats.Stats(profile).get_stats_profile().func_profiles
        for name in ("match", "filter_groups"):
            steps[name].append(profiles[name].cumtime)
        start = time.perf_counter()
        pipeline.denoise(pixels, noise=noise, workers=1)
        steps["whole call"].append(time.perf_counter() - start)

    peak, needed = peak_rate(), operations(method)
    # The best turn of each, since the rest is a small difference between them.
    times = {name: min(seconds) / SIDE**2 for name, seconds in steps.items()}
    whole = times.pop("whole call")
    print(f"Peak: {peak / 1e9:.0f} billion operations a second, on {LANES} lanes")
    for name, seconds in times.items():
        print(
            f"{name}: {seconds * 1e9:.0f} ns a pixel, {seconds / whole:.0%} of the call, "
            f"{needed[name]:.0f} operations a pixel, {needed[name] / seconds / peak:.0%} of the peak"
        )
    rest = whole - sum(times.values())
    print(f"the rest: {rest * 1e9:.0f} ns a pixel, {rest / whole:.0%} of the call")


if __name__ == "__main__":
    main()
