"""GDAL says what georeferencing, sidecars and the codecs of GIS mean.

It is shown excerpts in memory, and never opens the input. In flat memory it decodes wide strips again for
each region (`benchmarks/reading.py`), and it takes a sidecar that it cannot reach for one that is absent.
It takes a while to load, so `excerpt`, `georeference` and `segment` are imported only where they are needed.
"""
