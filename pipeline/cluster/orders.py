"""What a cluster's workers are sent: paths and settings, never pixels. They open the files themselves."""

import pickle
import socket
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import engine
from engine.bm3d.learned import WEIGHTS_FILE
from engine.noise import NoiseModel
from pipeline.errors import InputError
from pipeline.formats import open_source
from pipeline.image import Box, Source
from pipeline.image.metadata import Metadata
from pipeline.job.settings import Job
from pipeline.repair import repaired
from pipeline.schedule.regions import denoise_region
from pipeline.schedule.staging import Staged
from pipeline.schedule.treatment import Treatment
from pipeline.storage import Place
from pipeline.storage.credentials import plain_errors
from pipeline.storage.digests import digest, files_glance

_SHARE = "Every worker must reach it at the same path, on a shared file system or in an object store."


@dataclass(frozen=True)
class _Order:
    source: bytes
    """What `_open` takes."""
    index: int
    plan: Any
    """Its image has no pixels, and of the metadata only what changes them."""
    noise: NoiseModel
    strength: float
    repair: tuple[str, ...]
    staged: Place


class Orders:
    """An order is bytes, so that a worker can check its own version before it reads one."""

    def __init__(self, source: Source, job: Job) -> None:
        options = {"series": job.series, "axes": job.axes, "nodata": job.nodata}
        self._source = source.path, options, files_glance(source.files)
        self._settings = job.strength, job.repair

    def for_image(self, index: int, staged: Staged, noise: NoiseModel) -> bytes:
        path, options, glance = self._source
        # The staging folder is new for each version of the input, so no worker keeps a stale one open.
        source = pickle.dumps((path.absolute(), options, glance, staged.path.parent))
        image = staged.plan.image
        bits = Metadata(significant_bits=image.metadata.significant_bits)
        image = replace(image, pixels=None, valid=None, metadata=bits)  # type: ignore[arg-type]
        plan = replace(staged.plan, image=image)
        return pickle.dumps(_Order(source, index, plan, noise, *self._settings, staged.path.absolute()))


@cache
def program_digest() -> str:
    """For a cluster to agree on. It is of the code itself, which changes without a new version number."""
    folders = Path(engine.__file__).parent, Path(__file__).parents[1]
    files = [*(file for folder in folders for file in sorted(folder.rglob("*.py"))), WEIGHTS_FILE]
    return digest(file.read_text("utf-8") for file in files)


def carry_out(program: str, order: bytes, box: Box) -> None:
    """Read, denoise and write a region, in the calling thread alone."""
    if program != program_digest():
        raise InputError(
            f"The worker on {socket.gethostname()} has another version of tiledenoise. "
            "Install the same one everywhere, and restart the workers."
        )
    unpacked = pickle.loads(order)
    with plain_errors(pickle.loads(unpacked.source)[0], unpacked.staged):
        staged, treatment = _prepare(order)
        denoise_region(staged.plan, treatment, staged, box)


@lru_cache(maxsize=4)
def _prepare(packed: bytes) -> tuple[Staged, Treatment]:
    order = pickle.loads(packed)
    opened = _open(order.source).images[order.index]
    image = replace(order.plan.image, pixels=opened.pixels, valid=opened.valid, dtype=opened.dtype)
    image = repaired(image, order.repair, order.plan.dtype.name)
    if not (order.staged / "zarr.json").exists():
        folder = order.staged.parent.parent
        raise InputError(f"The worker on {socket.gethostname()} cannot see {folder}. {_SHARE}")
    staged = Staged(order.staged, replace(order.plan, image=image))
    return staged, Treatment(image, order.noise, order.strength)


@lru_cache(maxsize=2)
def _open(packed: bytes) -> Source:
    path, options, glance, _ = pickle.loads(packed)
    worker = f"The worker on {socket.gethostname()}"
    try:
        source = open_source(path, **options)
    except InputError as error:
        raise InputError(f"{worker} cannot open the input: {error} {_SHARE}") from None
    if files_glance(source.files) != glance:
        raise InputError(f"{worker} finds another image at {path}. {_SHARE}")
    return source
