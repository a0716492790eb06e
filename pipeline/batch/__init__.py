"""Many images, each to its own output: what the `batch` command and the folder flow share."""
