"""Stars and galaxies on a smooth sky."""
