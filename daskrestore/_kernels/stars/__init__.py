"""Points at free places: their images, and their fits. A table of stars has a row for each, of y, x and flux."""
