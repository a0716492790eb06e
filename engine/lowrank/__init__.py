"""Low-rank denoising: each group of patches is shrunk in a basis of its own, for several rounds."""
