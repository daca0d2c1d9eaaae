"""An archive of measured images: its index, each image's entry, and their chunks."""
