"""What the noise is, how to measure it, and how to turn it into what the stages expect."""

from engine.noise.estimate import estimate_model, white_model
from engine.noise.layout import Layout
from engine.noise.model import NoiseModel
from engine.noise.stabiliser import Stabiliser

__all__ = ["Layout", "NoiseModel", "Stabiliser", "estimate_model", "white_model"]
