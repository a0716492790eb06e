"""GDAL says what georeferencing, sidecars and the codecs of GIS mean.

It is shown excerpts in memory, and never opens the input. Its own windows are slower than ours, most of all
in wide strips (`benchmarks/reading.py`), and it takes a sidecar that it cannot reach for one that is absent.
It takes a while to load, so `excerpt`, `georeference` and `segment` are imported only where they are needed.
"""
