"""The kinds of run that are killed, with their inputs and the servers that they need."""

import logging
import os
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from unittest.mock import patch

import numpy as np
import tifffile

from benchmarks import mosaic
from pipeline.storage import Place, parse


@dataclass(frozen=True)
class Case:
    subject: str
    """"plane", "stack", or a batch of "few" or of "many" images."""
    suffix: str
    where: str = "disk"
    """Or "cluster", or "store"."""
    flags: tuple[str, ...] = ()

    def __str__(self) -> str:
        subject = f"batch of {self.subject}" if self.is_batch else self.subject
        return " ".join([f"{self.where}: {subject} to {self.suffix}", *self.flags])

    @property
    def is_batch(self) -> bool:
        return self.subject in ("few", "many")

    @property
    def small_units(self) -> bool:
        """Many images are shared with processes that the command starts itself, which have the usual ones."""
        return self.subject != "many"

    def write_input(self, folder: Path, draw: int) -> None:
        """Another draw is another image under the same name."""
        folder.mkdir(exist_ok=True)
        tiles = (mosaic.noisy_tile(2 * draw, column) for column in range(100))
        less = self.where == "store"  # Its many requests take longer than the denoising.
        if self.subject == "plane":
            plane = np.hstack([next(tiles)[:300] for _ in range(3)])
            tifffile.imwrite(
                folder / "in.tif", plane[:250, :700] if less else plane[:, :1400], tile=(256, 256)
            )
        elif self.subject == "stack":
            scene = np.hstack([mosaic.clean_tile(0, 0), mosaic.clean_tile(0, 1)])[100:190, :600]
            stack = np.random.default_rng(draw).normal(scene, 3000, (10, *scene.shape)).astype(np.uint16)
            tifffile.imwrite(folder / "in.tif", stack, imagej=True, metadata={"axes": "ZYX"})
        else:
            for number in range(3 - less if self.subject == "few" else 40):
                tifffile.imwrite(folder / f"{number}.tif", next(tiles)[:128, :300])

    def command(self, inputs: Path, outputs: Place) -> list[str]:
        words = ["denoise", inputs / "in.tif", "-o", outputs / f"out{self.suffix}"]
        if self.is_batch:
            words = ["batch", inputs, "-o", outputs, "--suffix", self.suffix]
        return [*map(str, words), "--preset", "fast", *self.flags]


CASES = (
    *(Case("plane", suffix) for suffix in (".zarr", ".ome.zarr", ".tif", ".ome.tif")),
    Case("plane", ".ome.zarr", flags=("--zarr-format", "2")),
    Case("plane", ".fits"),
    *(Case("stack", suffix) for suffix in (".zarr", ".ome.zarr", ".tif", ".ome.tif", ".mrc", ".nii.gz")),
    *(Case("few", suffix) for suffix in (".ome.zarr", ".tif")),
    Case("many", ".zarr"),
    *(Case("plane", suffix, "cluster") for suffix in (".ome.zarr", ".tif")),
    Case("stack", ".ome.tif", "cluster"),
    Case("few", ".ome.zarr", "cluster"),
    *(Case("plane", suffix, "store") for suffix in (".zarr", ".ome.zarr", ".ome.tif")),
    Case("stack", ".tif", "store"),
    *(Case("few", suffix, "store") for suffix in (".zarr", ".tif")),
)


@contextmanager
def object_store() -> Iterator[Place]:
    """A bucket of a moto server on this machine."""
    import s3fs
    from moto.server import create_backend_app
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    # moto's own server takes ten times as long to find out which service a request is for.
    server = make_server("127.0.0.1", 0, create_backend_app("s3"), threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    url = f"http://127.0.0.1:{server.port}"
    environment = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")} | {
        "AWS_ENDPOINT_URL": url,
        "AWS_ACCESS_KEY_ID": "dummy-key-id",
        "AWS_SECRET_ACCESS_KEY": "dummy-secret",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "no_proxy": "127.0.0.1",
    }
    try:
        with patch.dict(os.environ, environment, clear=True):
            s3fs.S3FileSystem.clear_instance_cache()
            s3fs.S3FileSystem().mkdir(bucket := uuid.uuid4().hex)
            yield parse(f"s3://{bucket}")
    finally:
        s3fs.S3FileSystem.clear_instance_cache()
        server.shutdown()
