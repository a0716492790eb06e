"""Measurements of quality, speed and memory. Each module runs with `python -m benchmarks.NAME`."""
