"""What `denoise` works out for itself: the noise, its treatment and the amount of smoothing."""
