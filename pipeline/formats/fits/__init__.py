"""FITS images and cubes, plain or in compressed tiles. astropy reads and makes the headers."""
