"""The napari plug-in. It uses only what `pipeline` makes public. `work` and `layers` need no napari or Qt."""
