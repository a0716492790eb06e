"""Zeiss CZI. czifile finds and decodes the subblocks. Scenes are series, and a mosaic is stitched."""
