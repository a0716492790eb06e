"""What each process is forked with, so that a kill costs no start of Python and no loading of kernels."""

import distributed  # noqa: F401
import s3fs  # noqa: F401

import pipeline.commands.batch
from benchmarks import mosaic

pipeline.denoise(mosaic.noisy_tile(0, 0), preset="fast", workers=1)
