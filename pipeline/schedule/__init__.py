"""How an image is cut into regions and tiles, and run on threads or a cluster. It never changes a pixel."""
