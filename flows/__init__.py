"""Images and folders as Prefect flows. Only the names in `__all__` are public."""

from flows.folder import denoise_folder
from flows.image import denoise_image
from flows.server import end_with_service

__all__ = ["denoise_folder", "denoise_image"]

# Prefect starts the process of a run, and this import is the first code of ours in it.
end_with_service()
