"""Rules that choose the strength of a prior or of a denoiser."""
