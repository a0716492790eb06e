"""How an image is cut into regions and tiles, and run on threads. It never changes a pixel."""
