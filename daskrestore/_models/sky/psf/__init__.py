"""Correct the stated PSF from a frame's own bright stars."""
