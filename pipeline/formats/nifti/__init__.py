"""NIfTI-1 and 2, as one file or a pair, gzipped or not. nibabel reads and makes the header."""
