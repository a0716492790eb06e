"""Images and folders as Prefect flows. Only the names in `__all__` are public."""

from flows.folder import denoise_folder
from flows.image import denoise_image

__all__ = ["denoise_folder", "denoise_image"]
