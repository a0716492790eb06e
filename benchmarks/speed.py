"""Quality and one-thread speed of our presets and of the peers, side by side.

Speed is the median of five turns on a large picture, after a call that compiles. All take a turn in each
round, so a change in the machine's pace meets all alike.
"""

import argparse
import statistics
import time
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import pipeline
from benchmarks.datasets import add_noise, load_folder, psnr
from benchmarks.peers import AUTHORS, PEERS, YARDSTICKS, Denoiser, Picture

SIGMAS = (15, 25, 50)
PRESETS = ("fast", "default", "best")
_SHRUNK = {
    "lowrank": 4,
    AUTHORS.name: 4,
    "bm3d best": 2,
    "bm3dcpu, step 3, radius 19": 2,
    "scikit-image, 7×7 / 21×21": 2,
}
"""The slowest are timed on a corner of the picture, whose side is so many times shorter."""


@dataclass
class Row:
    denoiser: Denoiser
    ours: bool
    side: int
    scores: dict[int, float] = field(default_factory=dict)
    colour_score: float | None = None
    seconds: list[float] = field(default_factory=list)
    colour_seconds: list[float] = field(default_factory=list)

    @property
    def speed(self) -> float:
        return self.side**2 / 1e6 / statistics.median(self.seconds)


def ours(name: str, method: str, **settings: Any) -> Denoiser:
    def run(noisy: Picture, sigma: float) -> Picture:
        return pipeline.denoise(noisy, method, sigma=sigma, workers=1, **settings)

    return Denoiser(name, method, run, colour=True)


def mean_psnr(denoiser: Denoiser, pictures: list[Picture], sigma: float) -> float:
    return statistics.fmean(
        psnr(clean, denoiser.run(add_noise(clean, sigma, seed), sigma)) for seed, clean in enumerate(pictures)
    )


def seconds(denoiser: Denoiser, noisy: Picture) -> float:
    start = time.perf_counter()
    denoiser.run(noisy, 25)
    return time.perf_counter() - start


def runs(denoiser: Denoiser, pictures: list[Picture]) -> bool:
    try:
        for picture in pictures[: 1 + denoiser.colour]:
            denoiser.run(picture[:64, :64], 25)
    except ImportError as error:
        print(f"Left out, as it is not installed: {denoiser.name} ({error})")
        return False
    return True


def table(rows: list[Row]) -> str:
    yardsticks = {row.denoiser.family: row.speed for row in rows if row.denoiser in YARDSTICKS.values()}
    lines = [
        "| Denoiser | σ 15 | σ 25 | σ 50 | Colour, σ 25 | MP/s | × yardstick | Colour pixel, in grey ones |",
        "|---" * 8 + "|",
    ]
    for row in rows:
        yardstick = yardsticks.get(row.denoiser.family)
        figures = [
            *map(row.scores.get, SIGMAS),
            row.colour_score,
            row.speed,
            yardstick and row.speed / yardstick,
            statistics.median(row.colour_seconds) / statistics.median(row.seconds)
            if row.colour_seconds
            else None,
        ]
        name = f"**{row.denoiser.name}**" if row.ours else row.denoiser.name
        lines.append("| " + " | ".join([name, *(f"{x:.2f}" if x else "" for x in figures)]) + " |")
    return "\n".join(lines)


def outdone(rows: list[Row]) -> list[str]:
    """Each case of a peer that is both faster and better than a row of ours, at σ = 25."""
    return [
        f"{peer.denoiser.name} is faster and better than {row.denoiser.name}."
        for row, peer in product(rows, rows)
        if row.ours and not peer.ours and peer.speed > row.speed and peer.scores[25] > row.scores[25]
    ]


def plot(rows: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    for row in rows:
        colour, point = "C3" if row.ours else "dimgrey", (row.speed, row.scores[25])
        axes.plot(*point, "o" if row.denoiser.family == "bm3d" else "s", color=colour)
        # The peers' names go to the left, but for the NLM yardstick's, which has no room there.
        gap, side = (6, "left") if row.ours or row.denoiser == YARDSTICKS["nlm"] else (-6, "right")
        name = row.denoiser.name
        axes.annotate(name, point, (gap, -2), textcoords="offset points", ha=side, size=7, color=colour)
    axes.set(xscale="log", xlabel="megapixels a second, one thread", ylabel="PSNR in dB, Set12, σ = 25")
    axes.margins(0.33, 0.08)
    axes.grid(alpha=0.3)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path, help="a folder that holds set12/ and kodak/, as PNG files")
    parser.add_argument(
        "--authors", action="store_true", help="also the `bm3d` package: slow, non-commercial"
    )
    parser.add_argument("--speed-only", action="store_true", help="leave out the PSNRs and the slower peers")
    parser.add_argument("--side", type=int, default=2048, help="of the picture that is timed")
    parser.add_argument("--plot", type=Path, help="where to draw PSNR against speed")
    arguments = parser.parse_args()
    if arguments.plot and arguments.speed_only:
        parser.error("--plot needs the PSNRs, which --speed-only leaves out")

    grey, colour = (load_folder(arguments.images / name) for name in ("set12", "kodak"))
    side = arguments.side
    large = [
        add_noise(np.pad(p, [(0, side)] * 2 + [(0, 0)] * (p.ndim - 2), "symmetric")[:side, :side], 25, 0)
        for p in (grey[-1], colour[-1])
    ]
    mine = [ours(f"{method} {preset}", method, preset=preset) for method in YARDSTICKS for preset in PRESETS]
    mine.append(ours("nlm 7×7 / 21×21", "nlm", patch_size=7, search_radius=10, h=0.5))
    mine.append(replace(ours("lowrank", "lowrank"), family="bm3d"))
    peers = [*(YARDSTICKS.values() if arguments.speed_only else PEERS), *[AUTHORS] * arguments.authors]
    rows = [
        Row(denoiser, denoiser in mine, side // _SHRUNK.get(denoiser.name, 1))
        for denoiser in mine + peers
        if runs(denoiser, large)
    ]
    for _ in range(5):
        for row in rows:
            part = np.s_[: row.side, : row.side]
            row.seconds.append(seconds(row.denoiser, large[0][part]))
            if row.ours:
                row.colour_seconds.append(seconds(row.denoiser, large[1][part]))
    for row in [] if arguments.speed_only else rows:
        row.scores = {sigma: mean_psnr(row.denoiser, grey, sigma) for sigma in SIGMAS}
        row.colour_score = mean_psnr(row.denoiser, colour, 25) if row.denoiser.colour else None
    print(table(rows))
    if not arguments.speed_only:
        print("\n".join(outdone(rows)) or "No peer is both faster and better than a row of ours.")
    if arguments.plot:
        plot(rows, arguments.plot)


if __name__ == "__main__":
    main()
